"""A comparison along any axis, from Python and from the command line."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import stats

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.evaluation.series import COLUMNS

from common import small

SIZES = {"aps": 2, "ues": 3, "ap_antennas": 4, "ue_antennas": 1}
METHODS = ["mrt", "rzf"]
PROBLEM = small(2)


def scenario(**changes):
    return ncjt.Scenario(**(SIZES | changes))


def wsr(problem, method="mrt"):
    """Each network's WSR, on the true channels."""
    rates = ncjt.rates(problem.truth, ncjt.solve(problem, method).precoders)
    return (problem.weights * rates).sum(-1).numpy()


def read(path):
    with Path(path).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_each_case_is_scored_on_its_own_networks():
    problems = {ues: scenario(ues=ues, spread=3).sample(4, seed=7) for ues in (2, 3, 5)}
    series = {np.int64(5): scenario(ues=5, spread=3), 2: problems[2], 3: problems[3][:3]}
    report = ncjt.evaluate(series, METHODS, axis="ues", networks=4, seed=7)
    problems[3] = problems[3][:3]
    assert [row["ues"] for row in json.loads(json.dumps(report.rows))] == [2, 2, 3, 3, 5, 5]
    for row in report.rows:
        problem = problems[row["ues"]]
        own, rates = wsr(problem, row["method"]), ncjt.solve(problem, row["method"]).rates
        assert (row["networks"], row["wsr"]) == (len(own), pytest.approx(own.mean()))
        assert row["share"] == pytest.approx(own.mean() / wsr(problem).mean())
        assert row["fifth_percentile"] == pytest.approx(np.percentile(rates, 5))
    low, high = stats.ttest_rel(wsr(problems[5], "rzf"), wsr(problems[5])).confidence_interval()
    expected = ((low + high) / 2, (high - low) / 2)
    assert report.difference("rzf", "mrt", at=5) == pytest.approx(expected)
    for where in ({}, {"at": 4}, {"snr_db": 5}):
        with pytest.raises(ncjt.InputError, match=r"\bat\b.*\[2, 3, 5\]"):
            report.difference("rzf", "mrt", **where)


def test_a_scenario_is_drawn_at_the_snr_that_is_asked_for():
    along_snr = ncjt.evaluate(scenario(pilots=2), ["mrt"], snr_db=[20, -5], networks=2).rows
    (other, _) = ncjt.evaluate({"a": scenario(pilots=2)}, ["mrt"], snr_db=-5, networks=2).rows
    for row, snr_db in zip([*along_snr[::2], other], (-5, 20, -5), strict=True):
        expected = wsr(scenario(pilots=2, snr_db=snr_db).sample(2, seed=0)).mean()
        assert (row["snr_db"], row["wsr"]) == (snr_db, pytest.approx(expected))
    assert other["case"] == "a"


def test_a_note_names_the_cases_for_which_it_holds(figures, tmp_path):
    series = {"plain": scenario(), "band": scenario(tones=2), None: scenario(coherent=True)}
    report = ncjt.evaluate(series, ["mrt"], axis="kind", networks=2, out=tmp_path)
    assert [row["kind"] for row in report.rows] == ["plain", "band", "None"]
    assert "At kind = band: Rates are the instantaneous bound over 2 samples" in str(report)
    assert "At kind = None: Rates are with all APs coherent" in str(report)
    assert "is scored with" not in str(report)
    assert figures["wsr_vs_kind"].get_suptitle() == ""
    assert "over 2 samples" in figures["rate_cdf"].get_suptitle()


def test_perfect_knowledge_takes_part_if_any_case_has_the_truth():
    series = {0: scenario(), 0.1: scenario(), 0.3: scenario(nmse=0.3)}
    rows = ncjt.evaluate(series, ["mrt"], axis="nmse", networks=2).rows
    expected = wsr(scenario().sample(2, seed=0), "rwmmse-lsa").mean()
    assert [row["wsr"] for row in rows[1::2]] == pytest.approx(3 * [expected])
    series[0] = PROBLEM.replace(error_power=1e-13)
    assert len(ncjt.evaluate(series, ["mrt"], networks=2).rows) == 3


@pytest.mark.parametrize(
    ("axis", "labels", "stem", "scale"),
    [
        ("Number of UEs", [2, 4, 6], "number_of_ues", "linear"),
        ("../Time", [1, 10, 100], "series", "log"),
    ],
)
def test_the_table_the_files_and_the_plots_name_the_axis(
    axis, labels, stem, scale, figures, tmp_path
):
    series = dict.fromkeys(labels, PROBLEM)
    report = ncjt.evaluate(series, ["mrt"], axis=axis, receiver="linear", out=tmp_path)
    assert str(report).split("|")[2].strip() == axis
    tables = {path.name: read(path) for path in tmp_path.glob("*.csv")}
    assert len(tables) == 5
    for name, rows in tables.items():
        expected = labels if name in ("results.csv", "wsr_by_network.csv") else labels[1:2]
        assert sorted({int(row[axis]) for row in rows}) == expected
    assert {key for rows in tables.values() for key in rows[0]} == {axis, "snr_db", *COLUMNS}
    results = json.loads((tmp_path / "results.json").read_text())
    assert (results["axis"], results["focus"]) == (axis, labels[1])
    for axes in figures.pop(f"wsr_vs_{stem}").axes:
        assert (axes.get_xlabel(), axes.get_xscale()) == (axis, scale)
        assert list(axes.lines[0].get_xdata()) == list(axes.get_xticks()) == labels
    assert len(figures) == 4
    assert all(f"{axis} = {labels[1]}" in figure.axes[0].get_title() for figure in figures.values())


def test_the_files_of_a_comparison_along_the_snr_keep_their_columns(figures, tmp_path):
    ncjt.evaluate(PROBLEM, ["mrt"], snr_db=[0, 5], out=tmp_path)
    headers = {path.stem: ",".join(read(path)[0]) for path in tmp_path.glob("*.csv")}
    assert headers.pop("results").startswith("snr_db,method,wsr,wsr_ci95,share,")
    assert headers == {
        "wsr_by_network": "snr_db,method,network,wsr",
        "wsr_vs_iteration": "method,iteration,wsr",
        "wsr_vs_time": "method,iterations,ms_per_network,wsr",
        "rates_by_ue": "method,network,ue,rate",
    }
    assert json.loads((tmp_path / "results.json").read_text())["focus_snr_db"] == 5
    assert figures["wsr_vs_snr"].axes[0].get_xlabel() == "SNR (dB)"


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ({}, {}, "the series is empty"),
        ([PROBLEM, PROBLEM], {}, "a series is a dict"),
        (PROBLEM, {"axis": "ues"}, "a series is a dict"),
        (PROBLEM, {"networks": 1}, "are for scenarios"),
        ({1: scenario()}, {"networks": 0}, "networks must be"),
        ({1: PROBLEM, 2: PROBLEM.channels}, {}, "at case = 2: problem must be a Problem"),
        ({1: PROBLEM, "1": PROBLEM}, {}, "the label '1' twice"),
        ({"a\nb": PROBLEM}, {}, "one line of text"),
        ({1: PROBLEM}, {"axis": ""}, "axis must be one line"),
        ({1: PROBLEM}, {"axis": "wsr"}, "already have a column"),
        ({"low": PROBLEM}, {"axis": "snr_db"}, "must be a finite number"),
        ({1: PROBLEM}, {"snr_db": [0, 5]}, "one axis"),
        ({1: PROBLEM}, {"snr_db": 0, "axis": "snr_db"}, "one axis"),
        ({1: scenario(), 2: scenario(ue_antennas=2)}, {}, "at case = 2: method fp needs"),
    ],
)
def test_a_bad_series_is_refused_before_any_method_has_run(series, options, message):
    called = []
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.evaluate(series, {"mine": called.append, "fp": "fp"}, **options)
    assert not called


def test_stored_precoders_are_for_one_case():
    with pytest.raises(ncjt.InputError, match="for one case, not 2"):
        ncjt.evaluate({1: PROBLEM, 2: PROBLEM}, {"stored": ncjt.solve(PROBLEM, "mrt")})


@pytest.fixture
def command(figures, tmp_path, monkeypatch):
    """Run `ncjt evaluate`, and return the name of its axis and the WSR at each label."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        assert main(["evaluate", *line.split(), *more, "--methods", "mrt", "--out", "out"]) == 0
        rows = read("out/results.csv")
        axis = next(iter(rows[0]))
        return axis, [(row[axis], pytest.approx(float(row["wsr"]))) for row in rows]

    return run


@pytest.mark.parametrize(
    ("flags", "axis", "cases"),
    [
        ("ap-antennas 10 2", "ap_antennas", {"2": {"ap_antennas": 2}, "10": {"ap_antennas": 10}}),
        ("snr-db -5 5", "snr_db", {"-5.0": {"snr_db": -5}, "5.0": {"snr_db": 5}}),
        (
            "coherent Off=false On=0,0 --axis Phase --snr-db 3",
            "Phase",
            {"Off": {"snr_db": 3}, "On": {"snr_db": 3, "coherent": True}},
        ),
    ],
)
def test_the_command_sweeps_a_flag(flags, axis, cases, command):
    drawn = {"ap_antennas": 64}
    expected = [(k, wsr(scenario(**drawn | v).sample(2, seed=4)).mean()) for k, v in cases.items()]
    line = f"--aps 2 --ues 3 --ue-antennas 1 --networks 2 --seed 4 --sweep {flags}"
    assert command(line) == (axis, expected)


def test_the_command_sweeps_files_and_their_variables(command):
    few, many = (scenario(ues=ues, cluster_size=None).sample(2, seed=0) for ues in (2, 5))
    Path("other").mkdir()
    for problem, name in ((few, "a.npz"), (many, "K=5.npz"), (many, "other/a.npz")):
        ncjt.save_problem(problem, name)
    low, high = wsr(few).mean(), wsr(many).mean()
    assert command("--sweep file K=5.npz a.npz") == ("file", [("K=5", high), ("a", low)])
    assert command("--sweep file a.npz other/a.npz")[1] == [("a.npz", low), ("other/a.npz", high)]
    scipy.io.savemat("H.mat", {"A": few.channels.numpy(), "B": many.channels.numpy()})
    line = "H.mat --snr-db 10 --sweep variable 5=B 2=A --axis ues --layout"
    assert command(line, "batch ap ue ue_ant ap_ant") == ("ues", [("2", low), ("5", high)])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sweep uess 2 3", "did you mean 'ues'"),
        ("--sweep ues 2,3", "two or more values, with spaces"),
        ("--sweep ues 2 x", "at ues = x: .*invalid int"),
        ("--sweep ues a=2 a=3", "the label 'a' twice"),
        ("--sweep ues 2 3 --ues 4", "cannot go with --ues"),
        ("--sweep group-size 1 2 --coherent", "cannot go with --coherent"),
        ("a.npz --sweep file b.npz c.npz", "cannot go with another file"),
        ("--sweep file b.npz c.npz", "b.npz does not exist"),
        ("--sweep ues 2 3 --sweep aps 2 3", "one axis"),
        ("--sweep ues 2 3 --snr-db 0 5", "one axis"),
        ("--sweep ues 2 3 --precoders w.mat", "cannot go with --sweep"),
        ("--axis ues", "--axis needs --sweep"),
    ],
)
def test_the_command_refuses_a_bad_sweep(flags, message, capsys, tmp_path):
    assert main(["evaluate", *flags.split(), "--out", str(tmp_path / "out")]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_examples_of_the_manual_run(figures, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "evaluation.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["mean"] < -names["half_width"]
    assert {"wsr_vs_snr", "wsr_vs_ues"} <= set(figures)
