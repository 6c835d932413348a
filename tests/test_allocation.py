"""Stream allocation against the textbook, fixed streams and enumeration."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

import textbook
from support import arrays, assert_feasible, small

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
