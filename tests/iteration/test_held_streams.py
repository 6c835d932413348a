"""Derivatives through a stream that has faded, and is held at a tiny power."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.network.links import Links
from unfolded_ncjt.network.powers import fit_budget

from common import FIXTURES, gaussian


def test_a_held_stream_keeps_its_direction_and_loses_its_amplitude():
    links = Links.of(torch.ones(1, 1, 1, dtype=torch.bool))
    beams = torch.tensor(gaussian(np.random.default_rng(0), 1, 1, 1, 3, 2), requires_grad=True)
    fading, reviving = torch.tensor([[1, 1e-20], [1, 1e15]], dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda x: fit_budget(links, x * fading) * reviving, [beams])


@pytest.mark.slow
def test_the_slope_is_that_of_differences_where_a_model_revives_one():
    with np.load(FIXTURES / "held-stream.npz") as stored:
        arguments = {name: x.item() if x.ndim == 0 else x for name, x in stored.items()}
    direction = torch.tensor(arguments.pop("direction"))
    problem, model = ncjt.Problem(**arguments), ncjt.load_model("default")

    def sum_rate(step):
        moved = problem.replace(noise_power=problem.noise_power * (1 + step * direction))
        return ncjt.rates(moved, model(moved)).sum()

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(sum_rate(zero), zero)
    with torch.no_grad():
        difference = (sum_rate(1e-5) - sum_rate(-1e-5)) / 2e-5
    torch.testing.assert_close(slope, difference, rtol=1e-3, atol=0)
