"""Stream allocation against the textbook, fixed streams and enumeration."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from benchmarks.allocation import best_of_all

import textbook
from common import arrays, assert_feasible, small

PAPER = {"accelerate": False, "moves": False, "tolerance": 0}


@pytest.mark.parametrize("ap_antennas", [4, 12])
def test_the_plain_schedule_matches_the_textbook(ap_antennas):
    problem = small(1, ap_antennas=ap_antennas)[0]
    channels, noise, power, weights, serving = arrays(problem)
    expected = textbook.lsa(channels, noise, serving, power, weights, iterations=12, warmup=5)
    solution = ncjt.solve(problem, start="eigenbeams", warmup=5, max_iterations=12, **PAPER)
    np.testing.assert_allclose(solution.rates, textbook.rates(channels, expected, noise), atol=1e-6)


def test_the_papers_literal_schedule_never_changes_a_feasible_allocation():
    problem = small()
    start = ncjt.solve(problem, "ezf")
    literal = ncjt.solve(problem, start=start.precoders, warmup=0, max_iterations=15, **PAPER)
    fixed = ncjt.solve(problem, "rwmmse", max_iterations=15, tolerance=0)
    assert torch.equal(literal.streams, start.streams)
    torch.testing.assert_close(literal.history, fixed.history)


@pytest.mark.parametrize("snr_db", [0, 20])
def test_default_reaches_the_reference_and_orders_the_methods(snr_db):
    problem = small(6, seed=5, snr_db=snr_db)
    reference = 0
    for index in range(len(problem)):
        channels, noise, power, weights, serving = arrays(problem[index])
        precoders = textbook.lsa(channels, noise, serving, power, weights)
        reference += weights @ textbook.rates(channels, precoders, noise)
    fixed, lsa, lus = (ncjt.solve(problem, m) for m in ("rwmmse", "rwmmse-lsa", "rwmmse-lus"))
    assert lsa.wsr.sum() >= 0.999 * reference
    assert lsa.wsr.sum() >= fixed.wsr.sum()
    assert (lus.wsr >= lsa.wsr - 1e-9).all()
    assert_feasible(problem, lsa)
    assert_feasible(problem, lus)


@pytest.mark.parametrize("method", ["rwmmse-lsa", "rwmmse-lus"])
@pytest.mark.parametrize("iterations", [0, 1, 2, 7, 26, 63])
def test_any_number_of_iterations_is_run_exactly_and_ends_feasible(method, iterations):
    problem = small()
    solution = ncjt.solve(problem, method, max_iterations=iterations, tolerance=0)
    assert_feasible(problem, solution)
    assert solution.iterations.tolist() == [iterations] * 3
    assert solution.history.shape == (3, iterations + 1)
    torch.testing.assert_close(solution.history[:, -1], solution.wsr)


def test_moves_close_most_of_the_gap_to_the_best_pair_of_aps():
    generator = np.random.default_rng(0)
    gains = generator.exponential(size=(40, 60, 2)) * 100
    problem = ncjt.Problem(np.sqrt(gains)[..., None, None], 1.0)
    # With two links, the best powers are each zero or full.
    first, second = gains[:, :, None], gains[:, None]
    pairs = np.log2(1 + first[..., 0] / (1 + second[..., 0])) + np.log2(
        1 + second[..., 1] / (1 + first[..., 1])
    )
    best = np.maximum((pairs * (1 - np.eye(60))).max((1, 2)), np.log2(1 + gains.max((1, 2))))
    pruned, moved = ncjt.solve(problem, moves=False), ncjt.solve(problem)
    assert_feasible(problem, moved)
    assert (moved.wsr >= pruned.wsr).all()
    assert (moved.wsr.numpy() <= best + 1e-9).all()
    assert best.mean() - moved.wsr.mean() < (best.mean() - pruned.wsr.mean()) / 3


@pytest.mark.parametrize("ap_antennas", [2, 8])
def test_default_matches_the_best_of_all_allocations(ap_antennas):
    problem = ncjt.Scenario(2, 3, ap_antennas, 2).sample(6, seed=31)
    assert ncjt.solve(problem).wsr.mean() >= 0.998 * best_of_all(problem).mean()


def test_restarts_only_help_and_repeat():
    problem = small(8, ues=8, ap_antennas=4, snr_db=20)
    once, more = ncjt.solve(problem), ncjt.solve(problem, restarts=3)
    assert_feasible(problem, more)
    assert (more.wsr >= once.wsr).all()
    assert more.wsr.sum() > once.wsr.sum()
    torch.testing.assert_close(ncjt.solve(problem[5], restarts=3).wsr, more.wsr[5])
