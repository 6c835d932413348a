"""The tests run in two processes, whose idle threads would otherwise spin in each other's way."""

import os

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
