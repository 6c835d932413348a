"""Every method shows in every plot, at the right height."""

import csv

import numpy as np
import pytest
from scipy.stats import gmean

import unfolded_ncjt as ncjt

from common import Steered, small

PROBLEM = small(3, ap_antennas=4, spread=1)
BRIEF = ("rwmmse", {"max_iterations": 3})


def matched(problem):
    return ncjt.solve(problem, "mrt").precoders


def lines_of(figure, panel=0):
    """The line that each name in the legend stands for, found by its colour and marker."""
    (legend,) = figure.legends
    drawn = {(line.get_color(), line.get_marker()): line for line in figure.axes[panel].lines}
    return {
        text.get_text(): drawn[handle.get_color(), handle.get_marker()]
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }


def heights(axes, values):
    """Where values lie in a panel, from 0 at its bottom to 1 at its top."""
    bottom, top = axes.yaxis.get_transform().transform(np.array(axes.get_ylim()))
    return (axes.yaxis.get_transform().transform(np.array(values)) - bottom) / (top - bottom)


@pytest.mark.parametrize(
    ("objective", "key", "score"),
    [("sum", "wsr", np.sum), ("proportional", "geometric_mean", gmean)],
)
def test_a_method_without_iterations_is_level_at_its_score(
    objective, key, score, figures, tmp_path
):
    module, stored = Steered(), ncjt.solve(PROBLEM, "rzf")
    methods = {"module": module, "function": matched, "stored": stored, "mrt": "mrt", "ours": BRIEF}
    ncjt.evaluate(PROBLEM, methods, objective=objective, out=tmp_path)
    lines = lines_of(figures["wsr_vs_iteration"])
    assert list(lines) == list(lines_of(figures["wsr_vs_time"])) == list(methods)
    assert list(lines["ours"].get_xdata()) == [0, 1, 2, 3]
    with (tmp_path / "wsr_vs_iteration.csv").open() as stream:
        written = {row["method"]: float(row[key]) for row in csv.DictReader(stream)}
    answers = [module(PROBLEM).detach(), matched(PROBLEM), stored.precoders, matched(PROBLEM)]
    for label, precoders in zip(methods, answers, strict=False):
        expected = score(ncjt.rates(PROBLEM, precoders).numpy(), axis=1).mean()
        np.testing.assert_allclose([written[label], *lines[label].get_ydata()], expected, 1e-6)
        assert 0 < heights(figures["wsr_vs_iteration"].axes[0], [expected]) < 1


def test_a_level_is_scored_as_the_curves_beside_it(figures, tmp_path):
    def last_iterate(problem):
        return ncjt.solve(problem, BRIEF[0], **BRIEF[1]).precoders

    methods = {"curve": BRIEF, "level": last_iterate, "Perfect knowledge": "mrt"}
    options = {"receiver": "linear", "pilot_share": 0.25, "out": tmp_path}
    report = ncjt.evaluate(small(3, nmse=0.3), methods, **options)
    lines = lines_of(figures["wsr_vs_iteration"])
    assert lines["level"].get_ydata()[0] == pytest.approx(lines["curve"].get_ydata()[-1])
    assert lines["level"].get_ydata()[0] != pytest.approx(report.rows[1]["wsr"], rel=0.01)


@pytest.mark.parametrize("reference", ["full", "faint"])
def test_the_panel_of_shares_has_every_method(reference, figures, tmp_path):
    powers = {"full": 1, "close": 0.98, "closer": 0.99, "faint": 1e-4, "silent": 0}
    methods = {
        name: lambda p, power=power: power**0.5 * matched(p) for name, power in powers.items()
    }
    report = ncjt.evaluate(PROBLEM, methods, reference=reference, snr_db=[-20, -10], out=tmp_path)
    axes, lines = figures["wsr_vs_snr"].axes[1], lines_of(figures["wsr_vs_snr"], 1)
    assert list(lines) == list(methods)
    places = {}
    for label, line in lines.items():
        shares = [row["share"] for row in report.rows if row["method"] == label]
        assert list(line.get_ydata()) == shares
        places[label] = heights(axes, shares)
        assert ((places[label] > 0) & (places[label] < 1)).all()
    if reference == "full":  # one per cent apart, and so on an even scale within a marker's width
        assert (places["full"] - places["closer"] > 0.05).all()
        assert (places["closer"] - places["close"] > 0.05).all()
        assert np.diff(heights(axes, axes.get_yticks())).min() > 0.05
