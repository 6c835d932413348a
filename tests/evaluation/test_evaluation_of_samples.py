"""`evaluate` on subcarriers, subbands and the hardening bound."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.evaluation import entries, measurement
from unfolded_ncjt.evaluation.sharding import Group

from common import SAMPLINGS, defined_rates, gaussian, sampled


def mean_wsr(problem, precoders, receiver="sic"):
    return (problem.weights.numpy() * defined_rates(problem, precoders, receiver)).sum(1).mean()


class Matched(torch.nn.Module):
    """Matched filters for the first sample of each subband."""

    def forward(self, problem):
        return ncjt.make_feasible(problem, problem.channels[:, :: problem.subband].mH)


@pytest.mark.parametrize("receiver", ["sic", "linear"])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_every_form_of_a_method_is_scored_by_the_definition(sampling, receiver):
    problem = sampled(sampling, "sites and antennas")
    solution, matched = ncjt.solve(problem, "rzf"), Matched()(problem)
    methods = {"name": "rzf", "solution": solution, "array": solution.precoders.numpy()}
    methods |= {"module": Matched(), "function": lambda given: Matched()(given).numpy()}
    report = ncjt.evaluate(problem, methods, receiver=receiver, pilot_share=0.25)
    for row, precoders in zip(report.rows, 3 * [solution.precoders] + 2 * [matched], strict=True):
        assert row["wsr"] == pytest.approx(0.75 * mean_wsr(problem, precoders, receiver))
        assert (row["feasible"], row["networks"]) == (1, 2)


def test_a_power_is_a_mean_in_which_a_short_subband_counts_less():
    problem = ncjt.Problem(np.ones((2, 5, 1, 1, 1, 1)), 1.0, subband=2)
    last, first, broken = np.zeros((3, 2, 3, 1, 1, 1, 1))
    last[:, 2] = first[:, 0] = broken[:, 2] = np.sqrt(5)
    broken[1, 0] = np.nan
    rows = ncjt.evaluate(problem, {"last": last, "first": first, "broken": broken}).rows
    assert [row["violations"] for row in rows] == ["", "power", "not finite"]
    expected = [np.log2(6) / 5, np.log2(3.5) * 2 / 5, np.log2(6) / 10]
    assert [row["wsr_feasible"] for row in rows] == pytest.approx(expected)
    limited = problem.replace(max_antenna_power=1.5, max_power=3)
    rows = ncjt.evaluate(limited, {"last": last, "first": first}).rows
    assert [row["violations"] for row in rows] == ["", "antenna power"]


@pytest.mark.parametrize("bound, broken", [("instantaneous", ""), ("hardening", "streams")])
def test_aps_may_take_turns_except_under_hardening(bound, broken):
    problem = ncjt.Problem(np.ones((1, 2, 2, 1, 1, 1)), 1.0, bound=bound)
    in_turns = {"in turns": np.eye(2).reshape(1, 2, 2, 1, 1, 1)}
    assert ncjt.evaluate(problem, in_turns).rows[0]["violations"] == broken
    assert ncjt.evaluate(problem.replace(serving=[[1], [0]]), in_turns).rows[0]["feasible"] == 0


def test_a_sweep_on_estimates_keeps_the_samples():
    exact = sampled("hardening in subbands", "coherent", ue_antennas=1)
    errors = 0.1 * gaussian(np.random.default_rng(5), *exact.channels.shape)
    problem = exact.replace(true_channels=exact.channels.numpy() + errors, error_power=0.01)
    seen = []

    def mine(given):
        seen.append(given)
        return Matched()(given)

    report = ncjt.evaluate(problem, {"mine": mine, "Perfect knowledge": "mrt"}, snr_db=[0, 20])
    gains = problem.true_channels.abs().square().mean((1, 4, 5)) * problem.serving
    received = (gains * problem.max_power[..., None]).sum(1).log().mean(1, keepdim=True).exp()
    for row, given in zip(report.rows[::2], seen, strict=True):
        assert (given.samples, given.subband, given.bound) == (5, 2, "hardening")
        assert given.true_channels is None
        swept = problem.replace(noise_power=received / 10 ** (row["snr_db"] / 10))
        assert row["wsr"] == pytest.approx(mean_wsr(swept.truth, Matched()(problem)))
        assert row["wsr_promised"] == pytest.approx(mean_wsr(swept, Matched()(problem)))


def test_time_and_fronthaul_are_of_a_network_with_all_its_samples(monkeypatch):
    monkeypatch.setattr(measurement, "time", SimpleNamespace(perf_counter=iter([0, 1]).__next__))
    problem = sampled("subbands")
    (row,) = ncjt.evaluate(problem, ["mmse"]).rows
    complex_numbers = problem.channels.numel() + 3 * int(ncjt.solve(problem, "mmse").streams.sum())
    assert row["ms_per_network"] == 500
    assert row["fronthaul_reals"] == row["fronthaul_reals_raw"] == 2 * complex_numbers / 2


def test_one_sample_is_reported_as_without_the_axis():
    one = sampled("subcarriers", samples=1)
    flat = one.replace(channels=one.channels[:, 0])
    first, second = (ncjt.evaluate(problem, ["mmse"]).rows[0] for problem in (one, flat))
    assert first | {"ms_per_network": 0} == second | {"ms_per_network": 0}


@pytest.mark.parametrize("stored", [True, False])
def test_each_shard_has_whole_networks(stored):
    class Alone(Group):
        def gather(self, values):
            return Group().gather(values)

    problem = sampled("hardening in subbands", networks=3)
    entry = entries.Entry("mine", Matched()(problem) if stored else Matched(), {})
    parts = [measurement.measure(problem, entry, Alone(rank, 2)).rates for rank in range(2)]
    np.testing.assert_allclose(torch.cat(parts), defined_rates(problem, Matched()(problem)), 1e-9)


def test_what_does_not_fit_the_samples_is_refused_before_any_method_has_run():
    problem, called = sampled("subbands"), []
    with pytest.raises(ncjt.InputError, match="method fp is for one sample"):
        ncjt.evaluate(problem, {"mine": called.append, "fp": "fp"})
    for precoders in (problem.channels.mH, problem.channels[:, 0].mH):
        with pytest.raises(ncjt.InputError, match=r"needs \[B, subbands, I, K, M, N\] = \[2, 3,"):
            ncjt.evaluate(problem, {"mine": called.append, "stored": precoders})
    assert not called


def test_the_table_the_plots_and_the_settings_state_the_bound(tmp_path, monkeypatch):
    titles = []

    def savefig(figure, path, **_):
        titles.append(figure.get_suptitle())
        path.touch()

    monkeypatch.setattr(Figure, "savefig", savefig)
    report = ncjt.evaluate(sampled("hardening in subbands"), ["mmse"], out=tmp_path)
    assert "the hardening bound over 5 samples in subbands of 2" in str(report)
    assert "protocol does not apply to several samples" in str(report)
    assert titles == 10 * ["Hardening bound over 5 samples in subbands of 2"]
    setting = json.loads((tmp_path / "results.json").read_text())["setting"]
    assert [setting[name] for name in ("samples", "subband", "bound")] == [5, 2, "hardening"]


@pytest.mark.slow
def test_the_command_scores_precoders_from_a_file_in_subbands(tmp_path, capsys):
    problem, out = sampled("subbands"), tmp_path / "out"
    solution = ncjt.solve(problem, "mmse")
    files = [str(tmp_path / name) for name in ("problem.npz", "solution.npz", "array.npy")]
    ncjt.save_problem(problem, files[0])
    ncjt.save_solution(solution, files[1])
    np.save(files[2], solution.precoders.numpy())
    stored = ["--precoders", files[1], "--precoders", files[2]]
    assert not main(["evaluate", files[0], *stored, "--methods", "mmse", "--out", str(out)])
    assert "over 5 samples in subbands of 2" in capsys.readouterr().out
    rows = json.loads((out / "results.json").read_text())["summary"]
    expected = mean_wsr(problem, solution.precoders)
    assert [row["wsr"] for row in rows] == pytest.approx(3 * [expected])


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["sum", "proportional", "max-min"])
@pytest.mark.parametrize("sampling", ["subbands", "hardening"])
def test_the_default_comparison(sampling, objective):
    problem = sampled(sampling, weights=1)
    problem = problem.replace(true_channels=problem.channels)
    report = ncjt.evaluate(problem, objective=objective)
    rows = {row["method"]: row for row in report.rows}
    found = ncjt.solve(problem, objective=objective).precoders
    assert all(row["feasible"] == 1 for row in report.rows)
    assert rows[report.reference]["wsr"] == pytest.approx(mean_wsr(problem, found))
    assert rows["Perfect knowledge"]["share"] == pytest.approx(1)
    curve = [row[report._metric] for row in report._by_iteration if row["method"] == "RWMMSE"]
    assert curve[-1] == pytest.approx(rows["RWMMSE"][report._metric])
