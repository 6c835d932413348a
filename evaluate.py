"""The same as `ncjt evaluate`."""

import sys

from unfolded_ncjt.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["evaluate", *sys.argv[1:]]))
