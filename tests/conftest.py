"""Settings that make the tests independent of how they were started."""

import os
import signal

# A shell's background job inherits an ignored SIGINT, and so would the processes that tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The idle threads of two test processes would spin in each other's way.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
