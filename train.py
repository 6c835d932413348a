"""The same as `ncjt train`."""

import sys

from unfolded_ncjt.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
