"""Minimum rates, further objectives, linear receivers and stream limits as flags."""

import json

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main

from common import small

EFFICIENCY = "--objective energy-efficiency --circuit-power 0.1,0.2,0.3 --amplifier-efficiency 0.4"
OF_EFFICIENCY = {"circuit_power": [0.1, 0.2, 0.3], "amplifier_efficiency": 0.4}


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ncjt.save_problem(drawn := small(2), "p.npz")
    return drawn


@pytest.mark.parametrize(
    ("flags", "options", "line"),
    [
        (EFFICIENCY, {"objective": "energy-efficiency", **OF_EFFICIENCY}, "mean energy efficiency"),
        (
            "--method unfolded --layers auto --min-rates 1,2,2,1",
            {"method": "unfolded", "layers": "auto", "min_rates": [1, 2, 2, 1]},
            "the minimum rates are met in 2 of 2 networks",
        ),
        (
            "--receiver linear --max-streams 1,2,1,2",
            {"receiver": "linear", "max_streams": [1, 2, 1, 2]},
            "rates are those of linear receivers",
        ),
    ],
)
def test_solve_gives_what_python_gives(problem, capsys, flags, options, line):
    assert main(["solve", "p.npz", *flags.split(), "--out", "s.mat"]) == 0
    expected, found = ncjt.solve(problem, **options), ncjt.load_solution("s.mat")
    torch.testing.assert_close(found.precoders, expected.precoders)
    torch.testing.assert_close(found.value, expected.value)
    assert line in capsys.readouterr().out


def test_evaluate_reports_the_objective(problem, tmp_path):
    flags = f"p.npz --methods ezf rwmmse-lsa {EFFICIENCY} --min-rates 1 --out here"
    assert main(["evaluate", *flags.split()]) == 0
    row = json.loads((tmp_path / "here" / "results.json").read_text("utf-8"))["summary"][1]
    expected = ncjt.solve(problem, objective="energy-efficiency", min_rates=1, **OF_EFFICIENCY)
    assert (row["met"], row["value"]) == (1, pytest.approx(float(expected.value.mean())))


@pytest.mark.parametrize("command", ["solve", "evaluate", "train"])
def test_an_objective_without_its_option_is_refused(problem, capsys, command):
    assert main([command, "--objective", "energy-efficiency"]) == 2
    assert "needs circuit" in capsys.readouterr().err
