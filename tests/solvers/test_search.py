"""The default solver's search, against enumeration and against the solver without it."""

import itertools

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.solvers import phases

from common import assert_feasible, pairs

CROWDED = ncjt.Scenario(3, 10, 4, 2, snr_db=25).sample(6, seed=4)


def best_on_or_off(gains):
    """The best sum rate [B] with each AP off or at full power: at most the optimum."""
    powers = np.array(list(itertools.product([0, 1], repeat=gains.shape[1])))
    received = gains[:, None] * powers[:, None]
    wanted = received.diagonal(axis1=2, axis2=3)
    return np.log2(1 + wanted / (0.01 + received.sum(3) - wanted)).sum(2).max(1)


@pytest.mark.parametrize(
    "options", [{}, {"backend": "torch"}, {"start": "rzf"}, {"moves": False, "restarts": 3}]
)
def test_two_rival_links_leave_the_saddle(options):
    solution = ncjt.solve(pairs(np.array([[[1, 0.5], [0.5, 1]]])), **options)
    assert solution.wsr.item() == pytest.approx(np.log2(101), rel=1e-4)
    assert solution.converged.all()


@pytest.mark.parametrize("links", [2, 5, 10])
def test_power_control_reaches_the_best_choice_of_links(links):
    gains = np.random.default_rng(links).exponential(size=(20, links, links))
    assert ncjt.solve(pairs(gains)).wsr.mean() >= 0.998 * best_on_or_off(gains).mean()


def test_the_search_pays_in_crowded_networks_whatever_their_neighbours():
    searched = ncjt.solve(CROWDED)
    assert_feasible(CROWDED, searched)
    assert searched.wsr.mean() > 1.02 * ncjt.solve(CROWDED, moves=False).wsr.mean()
    torch.testing.assert_close(searched.history[:, -1], searched.wsr)
    assert torch.equal(ncjt.solve(CROWDED).precoders, searched.precoders)
    torch.testing.assert_close(ncjt.solve(CROWDED[4]).wsr, searched.wsr[4])


def test_the_papers_network_is_not_searched(monkeypatch):
    monkeypatch.setattr(phases, "search", None)
    for snr_db in (0, 10, 20):
        assert ncjt.solve(ncjt.Scenario(snr_db=snr_db).sample(4, seed=0)).converged.all()


def test_gradients_pass_through_a_search():
    noise = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
    problem = pairs(np.array([[[1, 0.5], [0.5, 1]]])).replace(noise_power=noise)
    ncjt.solve(problem).wsr.sum().backward()
    assert noise.grad.item() == pytest.approx(-1 / (0.01 * 1.01 * np.log(2)), rel=1e-3)
