"""What holds on every network, and not only on the named families."""

import numpy as np
import pytest

import unfolded_ncjt as ncjt
from benchmarks.any_network import any_network
from benchmarks.quality import AUTO, scores, solved_scores
from benchmarks.tail import BEST_KNOWN

from common import FIXTURES, gaussian

BOTH = pytest.mark.parametrize("options", [{}, AUTO], ids=["solver", "auto"])
SEEDS = [pytest.param(s, marks=() if s < 20 else pytest.mark.slow) for s in range(150)]


def case(name):
    with np.load(FIXTURES / "cases" / f"{name}.npz") as stored:
        return ncjt.Problem(**{k: v.item() if v.ndim == 0 else v for k, v in stored.items()})


@BOTH
@pytest.mark.parametrize("seed", SEEDS)
def test_no_answer_is_below_the_tuned_mmse_or_gains_by_more_power(seed, options):
    problem, objective = any_network(seed)
    solution = ncjt.solve(problem, objective=objective, **options)
    found = scores(problem, solution.precoders, objective)
    assert found >= 0.99 * solved_scores(problem, objective, method="tuned-mmse")
    for gain in (1.2, 2, 100):
        louder = ncjt.make_feasible(problem, gain * solution.precoders)
        assert scores(problem, louder, objective) <= 1.01 * found


@pytest.mark.parametrize("options", [{}, AUTO, {"method": "unfolded"}], ids=str)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_is_the_best_iterate_where_all_are_feasible(seed, options):
    """With one link for each UE, no iterate has too many streams."""
    problem, objective = any_network(seed)
    first = problem.serving & (problem.serving.cumsum(1) == 1)
    solution = ncjt.solve(problem.replace(serving=first), objective=objective, **options)
    best = solution.history.max()
    assert solution.value >= best - 1e-5 * best.abs() - 1e-9


@pytest.mark.parametrize("seed", [5372, 5435])
def test_the_solver_goes_back_to_a_warm_up_that_needed_no_selection(seed):
    problem, objective = any_network(seed)
    solution = ncjt.solve(problem, objective=objective)
    assert solution.value >= (1 - 1e-6) * solution.history.max()


def test_max_min_is_not_left_where_all_closed_forms_end():
    problem, objective = any_network(21058)
    assert solved_scores(problem, objective) >= 0.99 * solved_scores(problem, objective, **AUTO)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "mean", "below", "worst"), [({}, 0.999, 0.005, 0.92), (AUTO, 0.995, 0.02, 0.85)]
)
def test_the_tail_stays_near_the_best_known(options, mean, below, worst):
    known = BEST_KNOWN["tuning"]
    found = [float(solved_scores(*any_network(int(seed)), **options)) for seed in known]
    shares = np.minimum(np.array(found) / list(known.values()), 1)
    assert shares.mean() >= mean and np.mean(shares < 0.95) <= below and shares.min() >= worst


@BOTH
@pytest.mark.parametrize("backend", ["native", "torch"])
def test_of_two_ues_with_the_same_channel_one_is_served_and_always_the_same(backend, options):
    row = gaussian(np.random.default_rng(0), 8)
    problem = ncjt.Problem(np.stack([row, row])[None, :, None], 0.01)
    first, again = (ncjt.solve(problem, backend=backend, **options) for _ in range(2))
    assert first.wsr == pytest.approx(np.log2(1 + 100 * np.sum(abs(row) ** 2)), rel=1e-3)
    assert first.precoders.equal(again.precoders)


@pytest.mark.parametrize("options", [{}, AUTO, {"method": "unfolded"}], ids=str)
@pytest.mark.parametrize("snr_db", [-60, -40, -20])
def test_a_faint_link_takes_all_the_power(snr_db, options):
    row, snr = gaussian(np.random.default_rng(0), 2), 10 ** (snr_db / 10)
    solution = ncjt.solve(ncjt.Problem(row[None, None, None], 1 / snr), **options)
    assert solution.wsr == pytest.approx(np.log2(1 + snr * np.sum(abs(row) ** 2)), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "reachable"),
    [
        ("max-min-subbands", {"objective": "max-min"}, 10.69),
        ("hardening", {}, 13.53),
        ("groups-80-db", AUTO, 382),
        ("twins-max-min", AUTO | {"objective": "max-min"}, 1),
    ],
)
def test_calls_that_release_0_3_answered_poorly(name, options, reachable):
    assert ncjt.solve(case(name), **options).value >= 0.95 * reachable
