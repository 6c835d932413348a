"""What docs/coherence.md says that fully coherent answers lose to linear receivers."""

import re
from pathlib import Path

import pytest

import unfolded_ncjt as ncjt

PAGE = Path(__file__).parents[2] / "docs/coherence.md"
SIZES = {"aps": 4, "ues": 4, "ue_antennas": 2, "ap_antennas": 8, "snr_db": 10, "coherent": True}


def lost(networks=2, method="unfolded", **options):
    problem = ncjt.Scenario(**SIZES | options).sample(networks, seed=0)
    precoders = ncjt.solve(problem, method).precoders
    sic, linear = (ncjt.rates(problem.truth, precoders, receiver=r) for r in ("sic", "linear"))
    return float(1 - linear.sum() / sic.sum())


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 8},
        {"draws": 8, "subband": 4, "bound": "hardening"},
        {"draws": 8, "subband": 4, "ue_antennas": 1},
    ],
)
def test_nothing_is_lost_where_one_turn_suits_all_that_a_ue_knows(options):
    assert lost(**options) == pytest.approx(0, abs=1e-6)


def test_subbands_lose_the_more_their_channels_differ():
    smooth, rough = lost(tones=8, subband=4), lost(draws=8, subband=4)
    assert 1e-4 < smooth < 0.01 < rough < 0.1


def test_a_turn_for_estimates_loses_on_the_true_channels():
    assert 1e-3 < lost(pilots=8) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("100 ns", {"tones": 16}),
        ("1,000 ns", {"tones": 16, "delay_spread_ns": 1000}),
        ("independently", {"draws": 16}),
    ],
)
def test_the_table_has_the_loss_of_subbands_of_four(row, options):
    (stated,) = re.findall(rf"{row} .*% \| (\S+)% \| \S+% \|$", PAGE.read_text("utf-8"), re.M)
    found = lost(16, "rwmmse-lsa", subband=4, **options)
    assert 100 * found == pytest.approx(float(stated), abs=0.3)
