"""`tuned-mmse`, the closed form whose settings are chosen for each network."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from benchmarks import rivals

from common import (
    KINDS,
    SAMPLINGS,
    assert_feasible,
    assert_meets_constraints,
    gaussian,
    sampled,
    shared,
)


def share(problem):
    return ncjt.solve(problem, "tuned-mmse").wsr.mean() / ncjt.solve(problem).wsr.mean()


@pytest.mark.parametrize(
    ("scenario", "least"),
    [
        (ncjt.Scenario(), 0.935),
        (ncjt.Scenario(4, 12, 8, 2, snr_db=20), 0.665),
        (ncjt.SquareScenario(16, 10, 4, 1, 16, coherent=True), 0.91),
        (ncjt.SquareScenario(16, 10, 4, 1, 4, coherent=True), 0.92),
    ],
)
def test_it_is_no_straw_man(scenario, least):
    assert least <= share(scenario.sample(24, seed=0)) < 1


@pytest.mark.parametrize("sizes", [(4, 8, 16), (8, 12, 2)])
def test_it_matches_an_mmse_in_numpy_with_its_best_settings(sizes):
    problem = ncjt.Scenario(*sizes, 1, sizes[0], 10, coherent=True).sample(8, seed=0)
    theirs = ncjt.rates(problem, rivals.tuned(problem, rivals.numpy_mmse)[0]).sum(1)
    assert ncjt.solve(problem, "tuned-mmse").wsr.mean() >= 0.995 * theirs.mean()


def test_a_faint_link_gets_its_strongest_mode_alone():
    channels = gaussian(np.random.default_rng(0), 1, 1, 3, 4)
    solution = ncjt.solve(ncjt.Problem(channels, 1e3), "tuned-mmse")
    assert solution.streams.sum() == 1
    assert solution.wsr == pytest.approx(np.log2(1 + np.linalg.norm(channels[0, 0], 2) ** 2 / 1e3))


@pytest.mark.parametrize("sampling", [None, *SAMPLINGS])
@pytest.mark.parametrize("kind", ["plain", *KINDS])
def test_every_kind_of_problem_gets_a_feasible_answer_of_its_own(kind, sampling):
    problem = sampled(sampling, kind) if sampling else shared(kind)
    solution = ncjt.solve(problem, "tuned-mmse")
    if sampling:
        assert_meets_constraints(problem, solution.precoders)
    else:
        assert_feasible(problem, solution)
    torch.testing.assert_close(solution.rates, ncjt.rates(problem, solution.precoders))
    torch.testing.assert_close(ncjt.solve(problem[1:], "tuned-mmse").wsr, solution.wsr[1:])


def test_it_is_tuned_for_the_objective_and_keeps_a_limit_on_the_streams():
    problem = ncjt.Scenario(2, 4, 8, 2).sample(8, seed=0)
    plain, fair = (ncjt.solve(problem, "tuned-mmse", objective=o) for o in ("sum", "max-min"))
    assert fair.rates.amin(1).mean() > plain.rates.amin(1).mean()
    assert ncjt.solve(problem, "tuned-mmse", max_streams=1).streams.sum(1).max() == 1
