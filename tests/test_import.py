"""Importing the package."""

import subprocess
import sys

INTERRUPTED_IN_NUMPY = """
import sys

class Interrupter:
    def find_spec(self, name, *_):
        if name.startswith("numpy."):
            sys.meta_path.remove(self)
            raise KeyboardInterrupt

sys.meta_path.insert(0, Interrupter())
try:
    import unfolded_ncjt
except KeyboardInterrupt:
    print("stopped")
"""


def test_ctrl_c_is_not_lost_while_numpy_loads():
    printed = subprocess.check_output([sys.executable, "-c", INTERRUPTED_IN_NUMPY], text=True)
    assert printed.strip() == "stopped"
