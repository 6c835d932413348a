"""The commands, as a user runs them."""

import csv
import importlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import COMMANDS, Parser, main
from unfolded_ncjt.evaluation.tables import write_csv

from common import small

SMALL = "--aps 2 --ues 3 --ap-antennas 4 --ue-antennas 2 --networks 4"


@pytest.fixture
def ncjt_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        status = main([*line.split(), *more])
        return status, *capsys.readouterr()

    return run


def test_generate_then_solve_equals_the_python_api(ncjt_command):
    assert ncjt_command(f"generate --out p.npz {SMALL} --seed 3 --snr-db -5")[0] == 0
    status, out, err = ncjt_command("solve p.npz --method rwmmse --streams 1 --out s.npz")
    expected = ncjt.solve(ncjt.Scenario(2, 3, 4, 2, snr_db=-5).sample(4, seed=3), "rwmmse")
    assert (status, err) == (0, "")
    assert "B=4 networks, I=2 APs, K=3 UEs, N=2 UE antennas, M=4 AP antennas" in out
    assert "mean SNR -5.0 dB" in out
    assert f"mean WSR {expected.wsr.mean():.3f}" in out
    with np.load("s.npz", allow_pickle=False) as saved:
        np.testing.assert_allclose(saved["precoders"], expected.precoders, atol=1e-12)
    assert ncjt_command("solve p.npz --start s.npz --out t.npz")[0] == 0
    assert (ncjt.load_solution("t.npz").wsr >= expected.wsr - 1e-9).all()


def test_solve_reads_a_layout_and_dbm(ncjt_command):
    channels = small().channels[:, :1, :, :1]
    np.save("h.npy", channels[:, 0, :, 0].permute(2, 1, 0))
    line = "solve h.npy --method ezf --noise-power-dbm -9e1 --max-power-dbm 20 --out s.mat"
    assert ncjt_command(line, "--layout", "ap_ant ue batch")[0] == 0
    expected = ncjt.solve(ncjt.Problem(channels, 1e-12, 0.1), "ezf")
    torch.testing.assert_close(ncjt.load_solution("s.mat").rates, expected.rates)


@pytest.mark.slow
def test_evaluate_by_itself_shows_an_easy_and_a_hard_network(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("unfolded_ncjt.evaluation.default_comparison.NETWORK_COUNT", 4)
    monkeypatch.setattr("unfolded_ncjt.cli.evaluate.DEFAULT_SNRS_DB", [0.0])
    assert main(["evaluate", "--out", str(tmp_path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    shares = {line.split("|")[1].strip(): line.split("|")[6] for line in lines[2:12]}
    assert next(iter(shares)) == "Unfolded, auto"
    trained, before = (
        float(shares[f"{n}, 8 layers"].strip(" %")) for n in ("Unfolded", "Untrained")
    )
    assert trained > before + 5
    assert len(lines) < 17
    assert {"quality_vs_time.png", "results.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_evaluate_reports_what_solve_gives(ncjt_command, tmp_path):
    status, out, _ = ncjt_command(f"evaluate {SMALL} --snr-db -5 5 --checkpoint fast --out e")
    assert status == 0
    assert "RWMMSE-LSA, 3 iterations" in out
    with (tmp_path / "e" / "results.csv").open() as stream:
        rows = {(float(row["snr_db"]), row["method"]): row for row in csv.DictReader(stream)}
    problem = ncjt.Scenario(2, 3, 4, 2, snr_db=5).sample(4, seed=0)
    wsr = ncjt.solve(problem, "unfolded", checkpoint="fast").wsr.numpy()
    row = rows[5, "Unfolded, 3 layers"]
    low, high = stats.ttest_1samp(wsr, 0).confidence_interval(0.95)
    assert len(rows) == 16
    assert float(row["wsr"]) == pytest.approx(wsr.mean())
    assert float(row["wsr_ci95"]) == pytest.approx((high - low) / 2)
    assert float(row["share"]) == pytest.approx(wsr.mean() / ncjt.solve(problem).wsr.mean().item())
    assert 2 * 6**2 < float(row["fronthaul_reals"]) <= 2 * 6**2 + 2 * 6 * 6
    tuned = ncjt.solve(problem, "tuned-mmse").wsr.mean().item()
    assert float(rows[5, "Tuned MMSE"]["wsr"]) == pytest.approx(tuned)
    assert float(rows[5, "Local EZF"]["fronthaul_reals"]) == 0
    for plot in ("snr", "iteration", "time"):
        assert (tmp_path / "e" / f"wsr_vs_{plot}.png").read_bytes().startswith(b"\x89PNG")


def test_evaluate_takes_a_file_of_one_network_and_a_checkpoint(ncjt_command, tmp_path):
    ncjt.save_problem(small()[0], "one.npz")
    ncjt.save_model(ncjt.UnfoldedModel(2), "two.pt")
    assert ncjt_command("evaluate one.npz --checkpoint two.pt --out e")[0] == 0
    summary = json.loads((tmp_path / "e" / "results.json").read_text())["summary"]
    assert summary[-1]["method"] == "Unfolded, 2 layers"
    assert summary[-1]["wsr_ci95"] is None


def test_train_reads_a_file_with_the_flags_of_solve(ncjt_command):
    np.save("h.npy", small(5).channels[:, :, :, 0].transpose(1, 2).flatten(2))
    line = "train --channels h.npy --aps 3 --snr-db 7 --cluster-size 1 --layers 1 --steps 2 --out r"
    status, _, err = ncjt_command(f"{line} --validate-every 2", "--layout", "batch ue (ap ap_ant)")
    assert status == 0
    assert "B=4 networks, I=3 APs, K=4 UEs" in err
    assert "serving APs per UE 1, mean SNR 7.0 dB" in err
    assert len(ncjt.load_model("r/model.pt").layers) == 1


def test_text_in_a_csv_stays_text(tmp_path):
    write_csv(tmp_path / "t.csv", [{"name": "=1+1", "value": -1.5}])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == "'=1+1,-1.5"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("slove", "did you mean 'solve'"),
        ("solve --method rwmse", "did you mean 'rwmmse'"),
        ("solve --metod ezf", "did you mean '--method'"),
        ("solve --method ezf --tolerance 1", "unknown ezf option 'tolerance'"),
        ("solve --aps two", "invalid int value"),
        ("solve --networks 0", "--networks must be at least 1"),
        ("solve missing.npz", "does not exist"),
        ("solve --layout sionna", "is for a file"),
        ("solve h.npy --seed 1", "is for a drawn scenario"),
        ("solve h.npy", "shape [3, 4], and its axis order is never guessed. Name the axes in"),
        ("solve h.npy --layout ue --noise-power 1 --snr-db 3", "only one of"),
        ("solve h.npy --out h.npy", "is the input file"),
        ("solve --out nowhere/s.npz", "the folder nowhere does not exist"),
        ("solve --out s.csv", "must end in .npz or .mat"),
        ("solve --device cuda:99", "no such GPU"),
        ("solve --method unfolded --checkpoint fats", "did you mean 'fast'"),
        ("evaluate --out h.npy", "cannot create the folder"),
        ("train --layer 3", "did you mean '--layers'"),
        ("train --steps -1", "steps is '-1'"),
        ("train --trainer devices", "NAME=VALUE"),
        ("train --resume", "resume needs out"),
        ("reproduce alocation", "did you mean 'allocation'"),
        ("generate", "required: --out"),
    ],
)
def test_a_mistake_exits_2_with_one_line(ncjt_command, line, message):
    np.save("h.npy", np.ones((3, 4)))
    status, out, err = ncjt_command(line)
    assert (status, out) == (2, "")
    assert message in err
    assert len(err.splitlines()) == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_of_every_flag_gives_its_default(command):
    parser = Parser(add_help=False)
    importlib.import_module(f"unfolded_ncjt.cli.{command}").add_arguments(parser)
    assert "(default:" in parser.format_help()
    lacking = [a.dest for a in parser._actions if not re.search(r"\((default:|required)", a.help)]
    assert lacking == []


def test_matlab_prints_only_the_folder_of_the_function(ncjt_command):
    status, out, err = ncjt_command("matlab")
    assert (status, err) == (0, "")
    assert Path(out.removesuffix("\n"), "ncjt_solve.m").is_file()
