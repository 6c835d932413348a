"""`evaluate` with coherent groups, antenna limits and linear receivers."""

import csv
import json

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.evaluation import entries
from unfolded_ncjt.evaluation.measurement import measure
from unfolded_ncjt.evaluation.sharding import Group

from common import small

PLAIN = small(3, ap_antennas=3, cluster_size=3)
GROUPS = [7, 2, 7]
GROUPED = PLAIN.replace(coherent=GROUPS)
BRIEF = ("rwmmse", {"max_iterations": 3})


def by_label(report):
    return {row["method"]: row for row in report.rows}


def mean_wsr(problem, precoders, groups, receiver="sic"):
    """The WSR from its definition, stream by stream."""
    total = 0
    for b, k in np.ndindex(*problem.weights.shape):
        at_ue = np.einsum("inm,ilmd->ilnd", problem.channels[b, :, k], precoders[b])
        streams = np.concatenate([at_ue[np.equal(groups, g)].sum(0) for g in set(groups)], 2)
        noise = float(problem.noise_power[b, k]) * np.eye(streams.shape[1])
        covariance = noise + np.einsum("lnd,lmd->nm", streams, streams.conj())
        for s in streams[k].T:
            rest = covariance - np.outer(s, s.conj())
            sinr = (s.conj() @ np.linalg.solve(rest, s)).real
            total += float(problem.weights[b, k]) * np.log2(1 + sinr)
            covariance = rest if receiver == "sic" else covariance
    return total / len(problem)


@pytest.mark.parametrize("receiver", ["sic", "linear"])
def test_arrays_are_scored_by_the_problem_and_solutions_by_their_mode(receiver):
    own, alone, together = (
        ncjt.solve(PLAIN.replace(coherent=groups), "rzf") for groups in (GROUPS, False, True)
    )
    methods = {
        "array": own.precoders.numpy(),
        "function": lambda _: alone.precoders,
        "partial": own,
        "ncjt": alone,
        "cjt": lambda _: together,
    }
    report = ncjt.evaluate(GROUPED, methods, receiver=receiver)
    expected = [(own, GROUPS), (alone, GROUPS), (own, GROUPS), (alone, [0, 1, 2])]
    for row, (solution, groups) in zip(report.rows, [*expected, (together, [0] * 3)], strict=True):
        assert row["wsr"] == pytest.approx(mean_wsr(PLAIN, solution.precoders, groups, receiver))
        assert row["feasible"] == 1
    assert [row["mode"] for row in report.rows] == [*3 * ["partial"], "ncjt", "cjt"]
    assert "cjt is scored with all APs coherent" in str(report)
    assert ("linear receivers" in str(report)) == (receiver == "linear")


def test_a_broken_antenna_limit_is_named_and_repaired():
    limited = PLAIN.replace(max_antenna_power=PLAIN.max_power[..., None] / 3)
    blind = ncjt.solve(PLAIN, "rzf")
    report = ncjt.evaluate(limited, {"blind": blind, "aware": "rzf"}, receiver="linear")
    rows, repaired = by_label(report), ncjt.make_feasible(limited, blind.precoders)
    assert (rows["blind"]["violations"], rows["aware"]["violations"]) == ("antenna power", "")
    expected = mean_wsr(PLAIN, repaired, [0, 1, 2], "linear")
    assert rows["blind"]["wsr_feasible"] == pytest.approx(expected)
    assert "blind is infeasible (antenna power)" in str(report)


def test_a_sweep_on_estimates_keeps_the_groups_and_the_limits():
    def drawn(snr_db):
        options = {"coherent": GROUPS, "max_antenna_power": 0.4, "nmse": 0.1, "spread": 1}
        return small(2, ap_antennas=3, snr_db=snr_db, **options)

    report = ncjt.evaluate(drawn(0), {"short": BRIEF}, snr_db=[5, 15], receiver="linear")
    short, perfect = report.rows[2:]
    problem = drawn(15)
    found = ncjt.solve(problem, BRIEF[0], **BRIEF[1]).precoders
    assert short["wsr"] == pytest.approx(mean_wsr(problem.truth, found, GROUPS, "linear"))
    promised = (problem.weights * ncjt.rates(problem, found, receiver="linear")).sum(1).mean()
    assert short["wsr_promised"] == pytest.approx(float(promised))
    assert (perfect["method"], perfect["mode"]) == ("Perfect knowledge", "partial")
    assert perfect["feasible"] == 1
    assert perfect["wsr"] > short["wsr"]


def test_fronthaul_is_raw_only_in_the_networks_with_antenna_limits():
    problem = small(2, ap_antennas=12, coherent=True)
    limited = problem.replace(max_antenna_power=torch.tensor([np.inf, 0.1]).view(2, 1, 1))
    central = measure(limited, entries.Entry("mmse", "mmse", {})).columns
    sent = ncjt.solve(limited, "mmse").streams.sum((1, 2)).tolist()
    assert central["fronthaul"].tolist() == [3 * 64 + 16 * sent[0], 2 * 12 * (3 * 8 + sent[1])]
    report = ncjt.evaluate(limited, ["l-mmse", "mmse"])
    assert report.rows[0]["fronthaul_reals"] == 0
    assert "protocol does not apply" in str(report)


@pytest.mark.parametrize(
    "changes",
    [{"coherent": True}, {"max_antenna_power": torch.tensor([np.inf, np.inf, 0.1]).view(3, 1, 1)}],
)
def test_a_method_refuses_before_any_has_run(changes, monkeypatch):
    called = []

    def solve(problem, method, **options):
        called.append(method)
        return ncjt.solve(problem, method, **options)

    monkeypatch.setattr(entries, "solve", solve)
    with pytest.raises(ncjt.InputError, match="method fp is for APs"):
        ncjt.evaluate(PLAIN.replace(**changes), {"mine": called.append, "a": "ezf", "b": "fp"})
    assert called == ["fp"]
    with pytest.raises(ncjt.InputError, match="not partly coherent"):
        ncjt.evaluate(PLAIN, {"mine": called.append, "stored": ncjt.solve(GROUPED, "mrt")})
    with pytest.raises(ncjt.InputError, match="receiver"):
        ncjt.evaluate(PLAIN, {"mine": called.append}, receiver="mmse")
    assert called == ["fp"]


def test_each_shard_scores_as_in_the_whole_batch():
    class Alone(Group):
        def gather(self, values):
            return Group().gather(values)

    problem = GROUPED.replace(max_antenna_power=torch.tensor([0.2, np.inf, 0.1]).view(3, 1, 1))
    entry = entries.Entry("short", *BRIEF)
    whole = measure(problem, entry, receiver="linear").columns
    parts = [measure(problem, entry, Alone(rank, 3), receiver="linear") for rank in range(3)]
    for name in ("wsr", "fronthaul", "feasible"):
        torch.testing.assert_close(torch.cat([part.columns[name] for part in parts]), whole[name])


def test_the_command_states_the_receiver_and_marks_the_histories(tmp_path, capsys):
    problem, out = GROUPED.replace(max_antenna_power=0.4), tmp_path / "out"
    ncjt.save_problem(problem, tmp_path / "problem.npz")
    arguments = [str(tmp_path / "problem.npz"), "--receiver", "linear", "--out", str(out)]
    main(["evaluate", *arguments, "--methods", "rwmmse:max_iterations=3"])
    assert "linear receivers" in capsys.readouterr().out
    found = ncjt.solve(problem, BRIEF[0], **BRIEF[1]).precoders
    results = json.loads((out / "results.json").read_text())
    (row,) = results["summary"]
    assert row["wsr"] == pytest.approx(mean_wsr(problem, found, GROUPS, "linear"))
    assert row["receiver"] == results["setting"]["receiver"] == "linear"
    for name, receiver in (("wsr_vs_iteration", "sic"), ("wsr_vs_time", "linear")):
        with (out / f"{name}.csv").open() as stream:
            assert {line["receiver"] for line in csv.DictReader(stream)} == {receiver}
