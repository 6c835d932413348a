"""`--coherent`, `--group-size` and `--max-antenna-power` in the commands."""

import shlex

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.cli import solve as solve_command
from unfolded_ncjt.evaluation.report import Report

import general
from common import gaussian

RANDOM = np.random.default_rng(0)
H = gaussian(RANDOM, 5, 4, 3, 2, 6)
READ = "--layout 'batch ap ue ue_ant ap_ant' --noise-power 0.1"
SITES = np.array([0, 0, 1, 1])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command, check its status, and give all that it printed."""
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)
    np.savetxt("sites.csv", SITES, "%d")

    def command(line, status=0):
        found = main(shlex.split(line))
        text = "".join(capsys.readouterr())
        assert found == status, text
        return text

    return command


@pytest.mark.parametrize(
    ("flags", "groups"),
    [
        ("--coherent", [0, 0, 0, 0]),
        ("--coherent -1,2,2,-1", [-1, 2, 2, -1]),
        ("--group-size 3", [0, 0, 0, 1]),
        (f"--coherent h.npy {READ}", [0, 0, 0, 0]),
        (f"--coherent h.npy h.npy {READ}", [0, 0, 0, 0]),
        (f"--coherent 'h*.npy' {READ}", [0, 0, 0, 0]),
        (f"--coherent 0,0,1,1 h.npy {READ}", [0, 0, 1, 1]),
        (f"h.npy --coherent sites.csv {READ}", [0, 0, 1, 1]),
        (f"h.npy --group-size 2 {READ}", [0, 0, 1, 1]),
    ],
)
def test_the_groups_and_limits_reach_a_problem_file(run, flags, groups):
    text = run(f"generate {flags} --networks 7 --max-antenna-power-dbm 20 --out p.mat")
    problem = ncjt.load_problem("p.mat")
    assert problem.coherent.tolist() == groups
    assert len(problem) == (5 if flags.count(".npy") == 1 else 7)
    np.testing.assert_allclose(problem.max_antenna_power, 0.1)
    assert "coherent" in text
    assert "max antenna power 0.1" in text
    run("generate p.mat --group-size 1 --max-antenna-power inf --out q.npz")
    plain = ncjt.load_problem("q.npz")
    assert (plain.coherent.tolist(), plain.max_antenna_power) == ([0, 1, 2, 3], None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--coherent 2", "--group-size"),
        ("--coherent 0,0.5,1,1", "one integer per AP"),
        ("--coherent 0,1", "each of the 4 APs"),
        ("--coherent sites", "no file of channels"),
        ("--coherent --group-size 2", "not allowed"),
        ("--group-size 0", "--group-size"),
        ("--max-antenna-power 1,2", "one value"),
        ("--max-antenna-power 1 --max-antenna-power-dbm 1", "only one of"),
        (f"h.npy {READ} --coherent sites.csv --out sites.csv", "is the input file"),
    ],
)
def test_mistakes_are_named(run, flags, message):
    assert message in run(f"solve {flags}", 2)


def test_chunks_give_the_answer_of_the_whole(run, monkeypatch):
    limits = RANDOM.uniform(0.1, 0.3, (5, 4, 6))
    np.save("limits.npy", limits)
    monkeypatch.setattr(solve_command, "free_bytes", lambda: 8 * H[:2].nbytes)
    line = f"solve h.npy {READ} --group-size 2 --max-antenna-power limits.npy"
    text = run(f"{line} --method mmse --uplink-power 0.3 --out s.npz")
    assert "in chunks" in text
    assert "more streams" not in text
    problem = ncjt.Problem(H, 0.1, coherent=SITES, max_antenna_power=limits)
    first = ncjt.load_solution("s.npz")
    torch.testing.assert_close(first.rates, ncjt.solve(problem, "mmse", uplink_power=0.3).rates)
    assert first.mode == "partial"
    run(f"{line} --method rwmmse --max-iterations 2 --start s.npz --out t.npz")
    assert (ncjt.load_solution("t.npz").wsr > first.wsr).all()


def test_a_partly_coherent_solution_needs_its_groups(run):
    run(f"solve h.npy {READ} --method mrt --group-size 2 --out s.npz")
    assert "--group-size" in run(f"evaluate h.npy {READ} --methods mrt --precoders s.npz", 2)


def test_the_summary_counts_the_streams_of_each_group(run):
    line = f"solve h.npy {READ} --method mrt --no-stream-limit"
    assert "more streams" in run(f"{line} --group-size 2")
    assert "more streams" not in run(f"{line} --coherent")


@pytest.mark.parametrize("solved_with", ["", "--group-size 2", "--coherent"])
def test_arrays_are_scored_by_the_problem_and_solutions_by_their_mode(
    run, monkeypatch, solved_with
):
    rows = []
    monkeypatch.setattr(Report, "write", lambda report, _: rows.extend(report.rows))
    run(f"solve h.npy {READ} --method rzf {solved_with} --out s.mat")
    solution = ncjt.load_solution("s.mat")
    np.save("w.npy", precoders := solution.precoders[:2].numpy())
    given = "--precoders s.mat --precoders w.npy"
    run(f"evaluate h.npy {READ} --group-size 2 --networks 2 --methods mrt {given}")
    wsr = [general.rates(H[b, None], precoders[b, None], 0.1, SITES).sum() for b in range(2)]
    expected = [solution.wsr[:2].mean().item(), np.mean(wsr)]
    assert [row["wsr"] for row in rows[1:]] == pytest.approx(expected)
