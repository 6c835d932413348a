"""A stream of a subband is judged by all its samples, and not by the worst."""

import numpy as np
import pytest

import unfolded_ncjt as ncjt


@pytest.mark.parametrize("faded", [0, 0.01, 0.3])
@pytest.mark.parametrize("noise", [1, 0.01])
def test_the_model_keeps_a_link_that_fades_within_a_subband(noise, faded):
    amplitudes = np.array([1, 1, faded])
    problem = ncjt.Problem(amplitudes.reshape(1, 3, 1, 1, 1, 1), noise, subband=3)
    assert ncjt.solve(problem, "unfolded").wsr >= 0.99 * np.log2(1 + amplitudes**2 / noise).mean()
