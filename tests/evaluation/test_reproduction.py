"""`ncjt reproduce`, on networks small enough for a test."""

import csv
import dataclasses

import pytest

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.evaluation import experiments, reproduction


@pytest.fixture(autouse=True)
def shrunk(monkeypatch):
    """Draws few antennas and UEs, while the rows keep the sizes that the plots are sorted by."""
    sample = ncjt.Scenario.sample

    def smaller(scenario, *arguments):
        sizes = {
            "aps": 2,
            "ues": max(2, scenario.ues // 4),
            "ap_antennas": max(2, scenario.ap_antennas // 16),
        }
        return sample(dataclasses.replace(scenario, **sizes), *arguments)

    monkeypatch.setattr(ncjt.Scenario, "sample", smaller)


def rows_of(path):
    with path.open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
def test_every_experiment_writes_its_plots_data_and_claims(tmp_path, capsys):
    assert main(["reproduce", "--networks=1", "--out", str(tmp_path)]) == 0
    for name in (*experiments.EXPERIMENTS, "convergence"):
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert all(float(row["wsr"]) > 0 for row in rows_of(tmp_path / f"{name}.csv"))
    problem = ncjt.Scenario(ues=16, snr_db=6).sample(1, 0)
    expected = ncjt.solve(problem, "rwmmse").wsr / ncjt.solve(problem, "ezf").wsr - 1
    assert f"gain of 48%\n  here:  {expected.item():+.1%}" in capsys.readouterr().out


def test_an_interrupted_run_measures_only_what_is_missing(tmp_path, monkeypatch):
    measure, calls = reproduction.measure, []

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(reproduction, "measure", counted)
    command = ["reproduce", "antennas", "--networks=2", "--out", str(tmp_path)]
    assert main(command) == 130
    assert main(command) == 0
    assert len(calls) == 1 + len(rows_of(tmp_path / "antennas.csv")) == 16
