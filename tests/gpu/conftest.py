"""Each test here runs twice: on a real GPU if there is one, and on the stand-in for CUDA."""

import pytest
import torch

from gpus import RealGpu, StandIn

REAL = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")]
# torch says so once, if a backward pass begins with a matrix product.
REAL += [pytest.mark.filterwarnings("ignore:Attempting to run cuBLAS")]


@pytest.fixture(params=[pytest.param(RealGpu, marks=REAL), StandIn], ids=["cuda", "stand-in"])
def gpu(request):
    """Enter it to get the device. What is computed outside of it is on the CPU alone."""
    return request.param()
