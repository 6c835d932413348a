"""The native path against the torch path, for coherent groups and antenna limits."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.engine.backend import advance
from unfolded_ncjt.iteration.policies import FULL_POWER_SCREENING, SCREENING
from unfolded_ncjt.iteration.starts import eigenbeams, random_start
from unfolded_ncjt.iteration.state import State
from unfolded_ncjt.native import threads
from unfolded_ncjt.problem.reduction import reduce

from both_paths import assert_both_paths_agree
from common import random_model, small

GRAPH = random_model(4, "graph", width=19, tied=True, general=True)
RUNS = {
    "plain": ("wmmse", {"max_iterations": 7}),
    "accelerated": ("rwmmse", {"max_iterations": 12, "accelerate": True}),
    "selection": ("rwmmse-lsa", {"max_iterations": 8, "start": "rzf", "objective": "proportional"}),
    "max-min": ("rwmmse-lus", {"max_iterations": 8, "start": "rzf", "objective": "max-min"}),
    "fast": ("unfolded", {"checkpoint": "fast", "refine": 1}),
    "exact": ("unfolded", {"checkpoint": random_model(2, multiplier="exact")}),
    "several starts": ("unfolded", {"checkpoint": GRAPH, "layers": 21, "starts": 3}),
    "fair starts": ("unfolded", {"checkpoint": GRAPH, "starts": 2, "objective": "max-min"}),
}


def limited(problem, share):
    shape = problem.shape[1], problem.shape[4]
    uneven = np.random.default_rng(0).uniform(0.5, 1.5, shape) * share / shape[1]
    return problem.replace(max_antenna_power=problem.max_power[..., None] * torch.tensor(uneven))


PROBLEMS = {
    "wide transmitters": small(2, nmse=0.02).replace(coherent=True),
    "sites": small(2, aps=7, ues=9, ap_antennas=2, cluster_size=4, pilots=5).replace(
        coherent=[5, 1, 5, 1, 2, 5, 0]
    ),
    "both limits": limited(small(2, ap_antennas=7, ue_antennas=3), 1.3),
    "coherent antennas": limited(small(2, ap_antennas=5, ue_antennas=1, nmse=0.1), 0.8).replace(
        coherent=True
    ),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_paths_take_the_same_steps(name, run):
    assert_both_paths_agree(PROBLEMS[name], *RUNS[run])


@pytest.mark.parametrize("name", PROBLEMS)
def test_and_from_a_given_start(name):
    start = ncjt.solve(PROBLEMS[name], "mmse").precoders
    assert_both_paths_agree(PROBLEMS[name], "unfolded", {"start": start, "layers": 2})


@pytest.mark.parametrize("policy", [SCREENING, FULL_POWER_SCREENING])
@pytest.mark.parametrize("name", PROBLEMS)
def test_and_in_the_search(name, policy):
    network, _ = reduce(PROBLEMS[name])
    beams = random_start(network, eigenbeams(network), torch.Generator().manual_seed(0))
    (native, found), (defined, expected) = (
        advance(policy, network._replace(backend=b), State.at(network, beams), 4)
        for b in ("native", "torch")
    )
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-9)
    torch.testing.assert_close(native.budget_prices, defined.budget_prices, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", PROBLEMS)
def test_single_precision_is_close_to_double(name):
    single, double = (
        ncjt.solve(PROBLEMS[name], "unfolded", precision=p) for p in ("single", "double")
    )
    torch.testing.assert_close(single.wsr, double.wsr, rtol=2e-3, atol=0)


def test_threads_that_share_one_network_give_the_same(monkeypatch):
    problem, calls = PROBLEMS["sites"][0], (RUNS["accelerated"], RUNS["several starts"])
    before = torch.get_num_threads()
    alone = [ncjt.solve(problem, method, **options).precoders for method, options in calls]
    monkeypatch.setattr(threads, "SHARING_THRESHOLD", 0)
    torch.set_num_threads(2)
    try:
        shared = [ncjt.solve(problem, method, **options).precoders for method, options in calls]
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(shared, alone)
