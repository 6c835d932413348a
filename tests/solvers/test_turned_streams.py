"""The iterative methods turn each link's streams for linear receivers."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

import general
from common import gaussian, small

GENERATOR = np.random.default_rng(0)
CELLS = np.repeat(np.eye(2, dtype=bool), 2, 1)
ONE_AP_EACH = {
    "cells": ncjt.Problem(gaussian(GENERATOR, 2, 2, 4, 3, 6), 0.01, serving=CELLS),
    "one coherent AP": ncjt.Problem(gaussian(GENERATOR, 2, 1, 3, 4, 12), 0.01, coherent=True),
}


@pytest.mark.parametrize("kind", ONE_AP_EACH)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("wmmse", {}),
        ("rwmmse", {"backend": "torch"}),
        ("rwmmse", {"objective": "proportional"}),
        ("rwmmse-lsa", {"accelerate": False, "moves": False}),
    ],
)
def test_a_ue_with_one_ap_loses_nothing_to_a_linear_receiver(kind, method, options):
    problem = ONE_AP_EACH[kind]
    solution = ncjt.solve(problem, method, max_iterations=20, **options)
    fields = problem.channels, solution.precoders, problem.noise_power, solution.rates
    for channels, precoders, noise, rates in zip(*map(np.asarray, fields), strict=True):
        groups, error = np.arange(len(channels)), np.zeros(channels.shape[:2])
        linear = general.linear_rates(
            channels[None], precoders[None], noise, groups, 1, error, False
        )
        np.testing.assert_allclose(linear, rates, 1e-7, 1e-7)


@pytest.mark.parametrize("antennas", [2, 3, 5])
def test_both_paths_turn_alike(antennas):
    problem, options = small(ue_antennas=antennas), {"max_iterations": 4, "tolerance": 0}
    found, expected = (
        ncjt.solve(problem, "rwmmse", backend=x, **options) for x in ("auto", "torch")
    )
    for field in ("precoders", "streams", "rates"):
        torch.testing.assert_close(getattr(found, field), getattr(expected, field))


@pytest.mark.parametrize("problem", [ONE_AP_EACH["cells"], small(ue_antennas=4)], ids=repr)
def test_each_link_sends_the_covariance_of_the_papers_iterate(problem):
    start = iterate = ncjt.solve(problem, "ezf").precoders
    for _ in range(5):
        iterate = ncjt.iterate(problem, iterate)
    found = ncjt.solve(problem, "rwmmse", start=start, max_iterations=5, tolerance=0).precoders
    torch.testing.assert_close(found @ found.mH, iterate @ iterate.mH, rtol=0, atol=1e-8)
    turned, unturned = (ncjt.rates(problem, x, receiver="linear").sum() for x in (found, iterate))
    assert turned > 1.01 * unturned
