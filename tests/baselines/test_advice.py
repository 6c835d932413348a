"""A method that refuses a problem names a call that works."""

import pytest

import unfolded_ncjt as ncjt

from common import small

KINDS = [{"coherent": True}, {"max_antenna_power": 0.15}, {"tones": 2}]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_advice_for_min_rates_meets_them(kind):
    pytest.importorskip("clarabel")
    problem = small(2, ue_antennas=1, **kind)
    with pytest.raises(ncjt.InputError, match=r'unfolded with the objective "least-power"$'):
        ncjt.solve(problem, "sdr", min_rates=2.0)
    with pytest.raises(ncjt.InputError, match=r'unfolded with the objective "max-min"$'):
        ncjt.solve(problem, "sdr", objective="max-min")
    for method in ("rwmmse-lsa", "unfolded"):
        solution = ncjt.solve(problem, method, objective="least-power", min_rates=2.0)
        assert (ncjt.rates(problem, solution.precoders) >= 2 - 1e-3).all()
        fair = ncjt.solve(problem.replace(weights=2.0), method, objective="max-min")
        assert (fair.rates >= 2).all()


def test_the_truth_is_advised_only_where_there_is_one():
    pytest.importorskip("clarabel")
    estimated = small(1, ue_antennas=1, nmse=0.1)
    with pytest.raises(ncjt.InputError, match=r"or problem\.truth$"):
        ncjt.solve(estimated, "sdr", min_rates=1.0)
    with pytest.raises(ncjt.InputError, match=r"to trust the estimates$"):
        ncjt.solve(estimated.replace(true_channels=None), "sdr", min_rates=1.0)
