"""The exact iteration as a differentiable layer, against finite differences."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from common import gaussian


def leaves(channels):
    aps, ues = channels.shape[:2]
    noise, power, weights = (np.linspace(0.6, 1.3, size) for size in (ues, aps, ues))
    return [torch.tensor(x).requires_grad_() for x in (channels + 0j, noise, power, weights)]


@pytest.mark.parametrize("ap_antennas", [2, 5])
def test_gradcheck_of_one_layer(ap_antennas):
    generator = np.random.default_rng(0)
    start = torch.tensor(0.3 * gaussian(generator, 2, 2, ap_antennas, 2), requires_grad=True)
    inputs = leaves(gaussian(generator, 2, 2, 2, ap_antennas))

    def layer(precoders, *arguments):
        return ncjt.iterate(ncjt.Problem(*arguments), precoders)

    assert torch.autograd.gradcheck(layer, [start, *inputs], fast_mode=True)


@pytest.mark.parametrize("ap_antennas", [1, 3])
def test_gradcheck_where_the_power_constraint_is_slack(ap_antennas):
    generator = np.random.default_rng(1)
    start = torch.tensor(0.1 * gaussian(generator, 2, 2, ap_antennas, 1))
    inputs = leaves(10 * gaussian(generator, 2, 2, 1, ap_antennas))

    def layer(*arguments):
        return ncjt.iterate(ncjt.Problem(*arguments), start)

    assert (layer(*inputs).abs().square().sum((1, 2, 3)) < 0.5).all()
    assert torch.autograd.gradcheck(layer, inputs)


@pytest.mark.parametrize("method", ["ezf", "rwmmse", "rwmmse-lsa", "unfolded"])
@pytest.mark.parametrize("through_channels", [pytest.param(True, marks=pytest.mark.slow), False])
def test_gradcheck_through_solve(method, through_channels):
    inputs = leaves(gaussian(np.random.default_rng(2), 2, 2, 2, 5))
    inputs[0].requires_grad_(through_channels)
    options = {"max_iterations": 3, "tolerance": 0} if "wmmse" in method else {}

    def solved(*arguments):
        solution = ncjt.solve(ncjt.Problem(*arguments), method, **options)
        return solution.precoders, solution.wsr

    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True)


def degenerate_channels():
    orthogonal = np.eye(4).reshape(1, 2, 2, 4).repeat(2, 0)
    holes = gaussian(np.random.default_rng(3), 2, 2, 2, 6)
    holes[0, 1] = 0
    return [np.tile(np.eye(2), (2, 2, 1, 1)), orthogonal, holes, 0 * holes]


@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "unfolded"])
@pytest.mark.parametrize("channels", degenerate_channels())
def test_gradients_stay_finite_on_repeated_eigenvalues_and_zeros(method, channels):
    inputs = leaves(channels)
    options = {} if method == "unfolded" else {"max_iterations": 4}
    solution = ncjt.solve(ncjt.Problem(*inputs), method, **options)
    (solution.wsr + solution.precoders.real.sum()).backward()
    assert all(leaf.grad.isfinite().all() for leaf in inputs)
