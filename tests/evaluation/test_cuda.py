"""The GPU against the CPU. Skipped where there is no GPU."""

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.training import train

from common import small

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("method", ["ezf", "rwmmse", "rwmmse-lsa", "unfolded"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_cuda_agrees_with_the_cpu(method, dtype):
    problem = small().to(dtype=dtype)
    solution = ncjt.solve(problem.to("cuda"), method)
    assert solution.precoders.is_cuda
    assert solution.precoders.dtype == dtype
    expected = ncjt.solve(problem, method).wsr
    torch.testing.assert_close(solution.wsr.cpu(), expected, rtol=1e-3, atol=0)


def test_a_model_trained_on_cuda_runs_on_the_cpu(tmp_path):
    trainer = {"accelerator": "cuda", "devices": 1}
    path = train(out=tmp_path, layers=2, steps=4, validation_size=4, trainer=trainer)
    assert ncjt.solve(small(), "unfolded", checkpoint=path).wsr.isfinite().all()


def test_the_benchmark_command_agrees_with_the_cpu():
    assert main(["benchmark", "--device=cuda", "--networks=64"]) == 0
