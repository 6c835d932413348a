"""Fair objectives over a band, where the optimum is to serve the UEs in turns."""

import numpy as np
import pytest

import unfolded_ncjt as ncjt


@pytest.mark.parametrize("objective", ["proportional", "max-min"])
@pytest.mark.parametrize("samples, gains", [(2, [1, 1]), (6, [0.25, 1, 1])])
def test_ues_behind_one_antenna_take_turns(samples, gains, objective):
    channels = np.ones((1, samples, 1, 1, 1, 1)) * np.sqrt(gains)[:, None, None]
    solution = ncjt.solve(ncjt.Problem(channels, 1e-3), objective=objective)
    assert solution.rates.min() >= 0.99 * np.log2(1 + 1e3 * min(gains)) / len(gains)
