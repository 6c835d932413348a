"""`layers="auto"` in the commands and in comparisons."""

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main


@pytest.fixture
def mixed(tmp_path, monkeypatch):
    """Two networks that noise limits and one that interference does, also saved as mixed.npz."""
    monkeypatch.chdir(tmp_path)
    problem = ncjt.Scenario(3, 12, 96, 2, 2, snr_db=0, spread=1).sample(3, seed=1)
    channels = problem.channels.clone()
    channels[1, ..., :4] *= 50
    channels[1, ..., 4:] = 0
    problem = problem.replace(channels=channels)
    ncjt.save_problem(problem, "mixed.npz")
    return problem


def test_the_summary_counts_the_networks_of_each_depth(mixed, capsys):
    assert (
        main(["solve", "mixed.npz", "--method", "unfolded", "--layers", "auto", "--out", "s.npz"])
        == 0
    )
    expected = ncjt.solve(mixed, "unfolded", layers="auto")
    torch.testing.assert_close(ncjt.load_solution("s.npz").precoders, expected.precoders)
    easy, hard, _ = expected.iterations.tolist()
    assert (
        f"\n2 networks got {easy} layers, 1 network got {hard} layers\n" in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method unfolded --layers deep", "a whole number or auto, not 'deep'"),
        ("--method unfolded --layers auto --starts 2", "leave out starts"),
        ("--layers auto", "layers"),
    ],
)
def test_a_depth_that_cannot_run_is_refused(flags, message, capsys):
    assert main(["solve", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_network_that_ends_early_keeps_its_last_rate_in_the_curve(mixed):
    report = ncjt.evaluate(mixed, {"auto": {"method": "unfolded", "layers": "auto"}})
    alone = [ncjt.solve(mixed[n], "unfolded", layers="auto").history.tolist() for n in range(3)]
    longest = max(map(len, alone))
    assert min(map(len, alone)) < longest
    expected = [sum(h[min(t, len(h) - 1)] for h in alone) / 3 for t in range(longest)]
    assert [row["wsr"] for row in report._by_iteration] == pytest.approx(expected, rel=1e-4)
    assert expected[-1] == pytest.approx(report.rows[0]["wsr"], rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "label"),
    [("--methods unfolded:layers=auto", "unfolded:layers=auto"), ("", "Unfolded, auto")],
)
def test_evaluate_runs_auto_by_name_and_first_by_default(flags, label, mixed, monkeypatch):
    reports = []
    monkeypatch.setattr(ncjt.Report, "write", lambda report, _: reports.append(report))
    assert main(f"evaluate mixed.npz --out e {flags}".split()) == 0
    row, expected = reports[0].rows[0], ncjt.solve(mixed, "unfolded", layers="auto")
    assert row["method"] == label
    assert row["wsr"] == pytest.approx(float(expected.wsr.mean()))
    assert row["iterations"] == pytest.approx(float(expected.iterations.double().mean()))
