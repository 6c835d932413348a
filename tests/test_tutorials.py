"""Each tutorial runs quietly, leaves no files, draws one figure and bears out its own text."""

import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a tutorial in an empty folder, and return its variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.extend(plt.get_fignums()))
    plt.switch_backend("agg")

    def run(name):
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert shown == [names["figure"].number]
        assert names["axes"].has_data()
        assert capfd.readouterr().err == ""
        # torch makes this cache folder in the temporary directory when an optimiser is first used.
        assert [p for p in tmp_path.iterdir() if not p.name.startswith("torchinductor")] == []
        return names

    yield run
    plt.close("all")


def test_the_first_solve_is_feasible_and_the_model_is_within_one_percent(run):
    names = run("plot_1_first_solve")
    solution, wsr = names["solution"], names["wsr"]
    assert solution.precoders.abs().square().sum((2, 3, 4)).max() <= 1 + 1e-9
    assert solution.streams.sum(1).max() <= 2
    assert wsr["unfolded"] == pytest.approx(wsr["rwmmse-lsa"], rel=0.01)


def test_own_channels_are_read_in_the_right_order(run):
    names = run("plot_2_own_channels")
    problem, solution = names["problem"], names["solution"]
    np.testing.assert_array_equal(problem.channels, np.einsum("nmikb->biknm", names["H"]))
    np.testing.assert_array_equal(names["saved"]["precoders"], solution.precoders)
    assert 0 < (solution.rates < 1e-3).double().mean() < 0.1
    for method in ("mrt", "rzf"):
        assert solution.rates.median() > 1.5 * ncjt.solve(problem, method).rates.median()


def test_three_trained_layers_beat_eight_untrained_ones(run):
    names = run("plot_3_what_unfolding_learns")
    trained, untrained, classic = names["shares"].values()
    assert 100 > trained[7] > trained[2] > max(untrained[7], classic[7])
    for method in names["methods"].values():
        for depth in names["depths"]:
            assert method(depth).streams.sum(1).max() <= 2


def test_auto_goes_deeper_as_the_network_fills_and_keeps_its_rate(run):
    names = run("plot_3b_choosing_the_depth")
    depths, shares = names["depths"], names["shares"]
    assert depths[0] < 4 and depths[-1] > 20
    assert min(shares["auto"]) > 97
    assert shares["auto"][-1] > shares[8][-1] > shares[2][-1]


def test_a_short_training_helps_at_every_snr(run):
    report = run("plot_4_train_and_evaluate")["report"]
    for snr_db in (0, 10, 20):
        gain, interval = report.difference("Trained here", "Untrained", snr_db=snr_db)
        assert gain > interval


def test_the_own_layer_and_controller_learn_and_are_feasible(run, tmp_path):
    names = run("plot_5_own_layer")
    for name in ("Own layer", "Own controller"):
        gain, interval = names["report"].difference(f"{name}, trained", f"{name}, untrained")
        assert gain > interval
    problem = ncjt.Scenario(**names["sizes"]).sample(100, seed=1)
    report = ncjt.evaluate(problem, names["methods"], snr_db=[10, 20, 30], out=tmp_path)
    assert all(row["feasible"] == 1 for row in report.rows)
    assert (tmp_path / "wsr_vs_snr.png").read_bytes().startswith(b"\x89PNG")


def test_every_fair_design_trades_sum_rate_for_the_weak_ues(run):
    names = run("plot_6_estimates_and_fairness")
    rates = names["rates"]
    unfair = rates.pop("Sum rate")
    perfect = ncjt.solve(names["problem"].truth)
    assert names["sum_rate"].wsr.mean() < unfair.sum(-1).mean() < perfect.wsr.mean()
    assert (unfair < 1e-3).double().mean() > 0.25

    def geometric_mean(rate):
        return torch.log(rate + 0.01).mean().exp()

    assert list(rates) == ["Proportional", "Max-min", "Own loss", "Own layers"]
    for fair in rates.values():
        assert geometric_mean(fair) > 1.2 * geometric_mean(unfair)
        assert fair.quantile(0.05) > unfair.quantile(0.05)
        assert fair.sum() < unfair.sum()


def test_larger_groups_give_more_rate_and_close_the_gap_to_linear_receivers(run):
    names = run("plot_7_synchronisation")
    sic, linear, scattered = (np.array(curve) for curve in names["curves"].values())
    assert (np.diff(sic) > 0).all()
    assert sic[-1] > 1.3 * sic[0]
    assert (scattered[1:-1] < sic[1:-1]).all()
    assert linear[0] < sic[0]
    assert linear[-1] == pytest.approx(sic[-1], rel=1e-6)


def test_ues_take_turns_across_a_band(run):
    names = run("plot_8_subbands")
    greedy, fair = (solution.rates[0] for solution in names["solutions"].values())
    assert greedy.min() < 1e-3
    assert greedy.sum() > fair.sum() > 1.5 * names["rates_apart"].sum()
    assert fair.min() > names["rates_apart"].min()
    served = names["powers"]["Proportional fairness"] > 1e-3
    assert served.any(1).all()
    assert served.mean() < 0.5


def test_designs_for_the_hardening_bound_beat_the_books_schemes(run):
    local, central, proportional, max_min = run("plot_9_cell_free_book")["rates"].values()
    assert proportional.mean() > 1.05 * central.mean() > 1.05 * local.mean()
    assert proportional.quantile(0.05) > 0.95 * central.quantile(0.05)
    assert max_min.quantile(0.05) > central.quantile(0.05)


def test_the_model_delivers_more_bits_than_tuned_rzf_except_at_low_snr(run):
    pytest.importorskip("sionna")
    names = run("plot_10_sionna_link")
    ours, theirs = (throughput.mean(1) for throughput in names["throughputs"].values())
    assert 0.9 < ours[0] / theirs[0] < 1.1
    assert (ours[2:] > 1.1 * theirs[2:]).all()
    assert all(0 < share < 0.07 for share in names["lost"].values())
    sinrs = 10 ** (torch.tensor([-torch.inf, -9, -3, 0, 40]) / 10)
    _, fits = names["choose_mcs"](sinrs.view(-1, 1, 1, 1).expand(-1, 1, 1, names["SUBBAND"]))
    assert fits.tolist() == [False, False, False, True, True]
    for name, precode in names["precoders"].items():
        for snr_db, delivered in zip(names["SNRS_DB"], names["throughputs"][name], strict=True):
            no = 10 ** (-snr_db / 10)
            shannon = (1 + names["sinr_of"](precode(no), no)).log2().sum(1).mean((1, 2))
            assert (delivered < shannon).all()
            assert delivered.mean() > 0.6 * shannon.mean()


@pytest.mark.filterwarnings("ignore:.*(torch.jit|LeafSpec).*")  # from inside torch
def test_the_mapped_slopes_and_the_exported_program_are_right(run):
    names = run("plot_11_vmap_and_export")
    mean_wsr, level = names["mean_wsr"], names["levels"][3]
    assert float(names["wsr"][3]) == pytest.approx(float(mean_wsr(level)))
    slope = (mean_wsr(level + 1e-5) - mean_wsr(level - 1e-5)) / 2e-5
    assert float(names["slopes"][3]) == pytest.approx(float(slope), rel=1e-4)
    assert names["difference"] < 1e-6


def test_one_iteration_falls_behind_as_the_ues_grow(run):
    names = run("plot_4b_any_axis")
    report = names["report"]
    gaps = [report.difference("Unfolded", "Mine", at=ues)[0] for ues in names["series"]]
    assert (np.diff(gaps) > 0).all()
    assert all(row["share"] > 0.98 for row in report.rows if row["method"] == "Unfolded")


def test_a_learned_w_lies_between_the_classic_iteration_and_the_shipped_model(run):
    shipped, learned, classic = map(np.array, run("plot_5b_learning_w")["shares"].values())
    assert (shipped > learned).all() and (learned > classic + 1).all()


def test_trained_gradient_steps_beat_the_classic_inverse(run):
    shares = run("plot_5c_without_an_inverse")["shares"]
    shipped, trained, classic, untrained = map(np.array, shares.values())
    assert (shipped > trained).all() and (trained > classic).all() and (classic > untrained).all()


def test_a_higher_minimum_rate_costs_sum_rate_and_is_met_less_often(run):
    names = run("plot_6b_minimum_rates")
    assert (names["free"].rates < 0.01).double().mean() > 0.1
    for found in names["solutions"].values():
        met = [float(solution.feasible.double().mean()) for solution in found]
        assert met[:5] == [1] * 5 and met[-1] < 0.5
        assert found[4].rates.min() >= 2 - 1e-3
        assert found[0].wsr.mean() > found[2].wsr.mean() > found[4].wsr.mean()


def test_the_efficient_design_levels_off_where_the_sum_rate_falls(run):
    solver, unfolded, greedy = map(np.array, run("plot_6c_energy_efficiency")["curves"].values())
    assert greedy[0] == pytest.approx(solver[0], rel=0.01)
    assert solver[-1] == pytest.approx(solver.max(), rel=0.01) and solver[-1] > 3 * greedy[-1]
    assert (unfolded > 0.98 * solver).all()


def test_designing_for_the_fronthaul_beats_scaling(run):
    names = run("plot_6d_own_constraint")
    for found in names["solutions"].values():
        for capacity, solution in zip(names["capacities"], found, strict=True):
            assert names["loads"](solution.rates).max() <= capacity + 1e-3
    solver, unfolded, scaled = map(np.array, names["curves"].values())
    assert (solver[:4] > 1.1 * scaled[:4]).all() and (unfolded > 0.95 * solver).all()
