"""Settings that make the tests independent of how they were started."""

import os
import signal

import pytest

# A shell's background job inherits an ignored SIGINT, and so would the processes that tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The idle threads of two test processes would spin in each other's way.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"

import torch  # noqa: E402, since it reads OMP_NUM_THREADS as it loads

# Without a GPU the kernels are tested in Triton's interpreter, which is chosen as Triton loads.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_configure(config):
    config.addinivalue_line("markers", "this_processor: cannot run on the emulated ARM build")


@pytest.fixture(autouse=True)
def readable_default_device():
    """In torch 2.6, `get_default_device` fails after `set_default_device(None)`."""
    yield
    state = vars(torch._GLOBAL_DEVICE_CONTEXT)
    if state.get("device_context", True) is None:
        del state["device_context"]
