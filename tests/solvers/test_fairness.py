"""The fair objectives, against closed forms, the certified optimum and the textbook."""

import csv
import warnings

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.training import train

import textbook
from common import TINY_TRAINING, arrays, assert_feasible, random_model, small
from hard_cases import cases

FAIR = ("proportional", "max-min")
LOADED = small(ues=7, ap_antennas=3, snr_db=15)


def value(objective, weights, rates):
    if objective == "proportional":
        return (weights * rates.log()).sum(-1)
    return (rates / weights).amin(-1)


@pytest.mark.parametrize("objective", FAIR)
@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "rwmmse-lus", "unfolded"])
def test_the_value_and_the_history_are_the_objective(method, objective):
    solution = ncjt.solve(LOADED, method, objective=objective)
    assert_feasible(LOADED, solution)
    expected = value(objective, LOADED.weights, ncjt.rates(LOADED, solution.precoders))
    torch.testing.assert_close(solution.value, expected)
    torch.testing.assert_close(solution.history[:, -1], expected)
    torch.testing.assert_close(solution.wsr, (LOADED.weights * solution.rates).sum(1))
    assert (expected > value(objective, LOADED.weights, ncjt.solve(LOADED, method).rates)).all()
    if method == "rwmmse":
        assert (solution.history.diff() >= -1e-9).all()


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("objective", FAIR)
def test_orthogonal_ues_get_the_best_split_of_the_power(objective, accelerate):
    gains, weights = torch.tensor([30.0, 2.0]).double(), torch.tensor([1.0, 3.0]).double()
    problem = ncjt.Problem(gains.sqrt().diag()[None, :, None], 1, weights=weights)
    split = torch.linspace(1e-5, 1 - 1e-5, 100_001, dtype=torch.float64)
    rates = (1 + torch.stack([split, 1 - split], 1) * gains).log2()
    found = ncjt.solve(
        problem, "rwmmse", objective=objective, accelerate=accelerate, tolerance=1e-6
    )
    assert found.value.item() == pytest.approx(
        value(objective, weights, rates).max().item(), abs=1e-4
    )


@pytest.mark.parametrize("snr_db", [-15, 5, 25])
def test_max_min_reaches_the_certified_optimum(snr_db):
    problem = small(2, ues=5, ap_antennas=3, ue_antennas=1, cluster_size=1, snr_db=snr_db)
    found, certified = (ncjt.solve(problem, m, objective="max-min") for m in ("rwmmse-lsa", "sdr"))
    torch.testing.assert_close(found.value, certified.value, rtol=5e-3, atol=0)


@pytest.mark.parametrize(("objective", "share"), [("proportional", 0.995), ("max-min", 0.99)])
def test_it_matches_the_textbook(objective, share):
    problem = small(1, aps=2, ues=5, ap_antennas=3, spread=1)[0]
    channels, noise, _, _, serving = arrays(problem)
    theirs = textbook.rates(channels, textbook.fair(channels, noise, serving, objective), noise)
    ours = ncjt.solve(problem, objective=objective).rates.numpy()
    measure = np.min if objective == "max-min" else lambda rates: np.exp(np.log(rates).mean())
    assert measure(ours) >= share * measure(theirs)


@pytest.mark.parametrize("objective", FAIR)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rwmmse", {"max_iterations": 12}),
        ("rwmmse", {"max_iterations": 7, "accelerate": False}),
        ("rwmmse-lsa", {"max_iterations": 12, "start": "rzf"}),
        ("unfolded", {"checkpoint": random_model(4), "refine": 2}),
        ("unfolded", {"checkpoint": random_model(2, multiplier="exact")}),
    ],
)
def test_both_backends_agree(method, options, objective):
    problem = small(ues=9, ap_antennas=5, pilots=4)
    native, defined = (
        ncjt.solve(problem, method, objective=objective, backend=backend, **options)
        for backend in ("native", "torch")
    )
    torch.testing.assert_close(native.precoders, defined.precoders, rtol=0, atol=1e-5)
    torch.testing.assert_close(native.history, defined.history, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("objective", FAIR)
@pytest.mark.parametrize("case", cases())
def test_the_hard_cases_serve_everyone_who_can_be_reached(case, objective):
    problem = cases()[case]
    usable = problem.serving & problem.channels.flatten(2).any(2) & (problem.max_power > 0)[:, None]
    wanted, reachable = problem.weights > 0, usable.any(0)
    for method in ("rwmmse-lsa", "unfolded"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = ncjt.solve(problem, method, objective=objective)
        assert_feasible(problem, solution)
        assert solution.value.isfinite()
        assert (solution.rates[wanted & reachable] > 0).all()
        assert ["cannot be reached" in str(w.message) for w in caught] == [True] * bool(
            (wanted & ~reachable).any()
        )


def test_a_ue_out_of_reach_changes_nothing_for_the_others():
    problem = small(1, ue_antennas=1, cluster_size=1, ap_antennas=3)[0]
    with pytest.warns(ncjt.InputWarning, match="UE 3 of network 0"):
        found = ncjt.solve(
            problem.replace(serving=problem.serving & (torch.arange(4) < 3)), objective="max-min"
        )
    channels, noise, power, weights, serving = arrays(problem)
    three = ncjt.Problem(channels[:, :3], noise[:3], power, weights[:3], serving[:, :3])
    assert found.value.item() == pytest.approx(
        ncjt.solve(three, objective="max-min").value.item(), rel=2e-3
    )


def test_a_start_that_left_ues_with_nothing_wakes_them():
    greedy = ncjt.solve(LOADED)
    assert (greedy.rates < 1e-6).any()
    activate_every_ue, fresh = (
        ncjt.solve(LOADED, objective="max-min", start=s) for s in (greedy.precoders, None)
    )
    assert (activate_every_ue.value > 0.9 * fresh.value).all()


@pytest.mark.parametrize("objective", FAIR)
def test_gradients_of_the_layers(objective):
    problem, model = small(1, aps=2, ues=3, ap_antennas=3), random_model(2)

    def rates(factor):
        changed = problem.replace(weights=factor[0], noise_power=problem.noise_power * factor[1])
        return ncjt.rates(changed, model(changed, objective=objective))

    factor = torch.tensor([[1, 0.7, 0.4], [1, 1, 1]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(rates, factor, atol=1e-5, eps=1e-5)


@pytest.mark.parametrize("objective", FAIR)
def test_training_raises_the_objective(objective, tmp_path):
    path = train(**TINY_TRAINING, objective=objective, out=tmp_path)
    problem = ncjt.Scenario(3, 4, 4, 2, snr_db=15).sample(100, seed=5)
    trained, untrained = (
        ncjt.solve(problem, "unfolded", checkpoint=model, objective=objective).value.mean()
        for model in (path, ncjt.UnfoldedModel(2, "nothing"))
    )
    assert trained > untrained


def test_evaluate_reports_the_objective_and_the_weakest_ues(tmp_path):
    methods = {"fair": "rwmmse-lsa", "greedy": ("rwmmse-lsa", {"objective": "sum"})}
    report = ncjt.evaluate(LOADED, methods, objective="max-min", out=tmp_path)
    fair, greedy = ncjt.solve(LOADED, objective="max-min"), ncjt.solve(LOADED)
    assert report.rows[0]["least_rate"] == pytest.approx(fair.value.mean().item())
    assert report.rows[0]["fifth_percentile"] == pytest.approx(np.percentile(fair.rates, 5))
    assert report.rows[1]["share"] < 1e-3
    starved = (greedy.rates < 1e-4).double().mean().item()
    assert [row["with_nothing"] for row in report.rows] == [0, pytest.approx(starved)]
    with (tmp_path / "rates_by_ue.csv").open() as stream:
        written = [float(row["rate"]) for row in csv.DictReader(stream) if row["method"] == "fair"]
    assert written == pytest.approx(fair.rates.flatten().tolist())
    assert (tmp_path / "rate_cdf.png").stat().st_size > 10_000


def test_the_command_names_the_option_that_serves_everyone(capsys):
    words = ["solve", "--networks", "2", "--aps", "2", "--ap-antennas", "2", "--ue-antennas", "1"]
    assert main(words) == 0
    assert "of the UEs get nothing; --objective proportional" in capsys.readouterr().out
    assert main([*words, "--objective", "proportional"]) == 0
    assert "get nothing" not in capsys.readouterr().out


def test_a_misspelt_objective_or_a_method_without_one_is_refused():
    with pytest.raises(ncjt.InputError, match="did you mean 'max-min'"):
        ncjt.solve(LOADED, objective="maxmin")
    with pytest.raises(ncjt.InputError, match="unknown ezf option 'objective'"):
        ncjt.solve(LOADED, "ezf", objective="max-min")
