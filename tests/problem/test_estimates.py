"""Estimated channels: the error in the iteration, the estimators, and scoring on the truth."""

import numpy as np
import pytest
import scipy.io
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt import protocol
from unfolded_ncjt.cli import main
from unfolded_ncjt.scenarios.estimation import assign_pilots
from unfolded_ncjt.training import train
from unfolded_ncjt.training.scoring import rates_by_layer

import textbook
from common import TINY_TRAINING, Steered, arrays, assert_feasible, random_model, small
from hard_cases import cases

PILOTED = small(pilots=2, snr_db=20)


def promised(problem, precoders):
    channels, noise, *_ = arrays(problem)
    return textbook.rates(channels, precoders.numpy(), noise, problem.error_power.numpy())


@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("method", ["wmmse", "rwmmse"])
def test_plain_iterations_are_the_textbooks(method, backend):
    one = PILOTED[0]
    channels, noise, power, weights, _ = arrays(one)
    start = ncjt.solve(one, "mrt").precoders
    expected, layered = start.numpy(), start
    for _ in range(3):
        error = one.error_power.numpy()
        expected, _ = textbook.iterate(channels, expected, noise, power, weights, error)
        layered = ncjt.iterate(one, layered)
    found = ncjt.solve(one, method, start=start, max_iterations=3, tolerance=0, backend=backend)
    np.testing.assert_allclose(found.precoders, expected, atol=1e-7)
    np.testing.assert_allclose(layered, expected, atol=1e-7)


@pytest.mark.parametrize("method", ["ezf", "l-mmse", "rwmmse-lsa", "rwmmse-lus", "unfolded"])
def test_reported_rates_count_the_error_as_noise(method):
    solution = ncjt.solve(PILOTED, method)
    assert_feasible(PILOTED, solution)
    np.testing.assert_allclose(
        solution.rates[1], promised(PILOTED[1], solution.precoders[1]), atol=1e-9
    )
    torch.testing.assert_close(ncjt.rates(PILOTED, solution.precoders), solution.rates)
    torch.testing.assert_close(solution.history[:, -1], solution.wsr)


def test_it_delivers_what_the_textbook_does_and_more_than_trusting_the_estimates():
    problem = ncjt.Scenario(6, 6, 4, 1, 3, 25, pilots=2).sample(6, seed=0)
    delivered = 0
    for one in problem:
        channels, noise, power, _, serving = arrays(one)
        error = one.error_power.numpy()
        precoders = textbook.lsa(channels, noise, serving, power, iterations=60, error=error)
        delivered += textbook.rates(one.true_channels.numpy(), precoders, noise).sum()

    def share(designed_for, method):
        return (
            ncjt.rates(problem.truth, ncjt.solve(designed_for, method).precoders).sum() / delivered
        )

    assert share(problem, "rwmmse-lsa") > 0.99
    assert share(problem, "unfolded") > 0.97
    assert share(problem.replace(error_power=0), "rwmmse-lsa") < 0.95


def test_fractional_programming_agrees_with_wmmse():
    problem = small(ue_antennas=1, nmse=0.2)
    fp, wmmse = (ncjt.solve(problem, m, max_iterations=4, tolerance=0) for m in ("fp", "wmmse"))
    torch.testing.assert_close(fp.history, wmmse.history)


def test_coherent_transmission_with_one_ap_agrees_with_wmmse():
    problem = small(aps=1, nmse=0.1)
    coherent, plain = (
        ncjt.solve(problem, m, start="rzf", tolerance=1e-6) for m in ("cjt", "rwmmse")
    )
    torch.testing.assert_close(coherent.wsr, plain.wsr, rtol=2e-3, atol=0)


@pytest.mark.parametrize("method", ["sca", "sdr", "brnb", "inap-admm"])
def test_the_other_methods_refuse_by_name(method):
    options = {"objective": "max-min"} if method == "sdr" else {}
    with pytest.raises(ncjt.InputError, match=f"method {method} takes the channels as known"):
        ncjt.solve(small(ue_antennas=1, nmse=0.1), method, **options)


def test_the_protocol_takes_the_error():
    local = PILOTED.channels.unbind(1)
    known = (PILOTED.noise_power, PILOTED.max_power, PILOTED.weights, PILOTED.serving)
    messages = [protocol.make_message(channels) for channels in local]
    decision = protocol.decide(
        messages, 2, *known, method="unfolded", error_power=PILOTED.error_power
    )
    precoders = torch.stack(
        [protocol.lift(*p) for p in zip(local, decision.replies, strict=True)], 1
    )
    torch.testing.assert_close(
        precoders, ncjt.solve(PILOTED, "unfolded").precoders, atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("case", cases())
def test_the_hard_cases_with_an_error_on_both_backends(case):
    known = cases()[case]
    problem = known.replace(
        error_power=0.05 * known.channels.abs().square().mean((2, 3)) + 0.1 * known.noise_power
    )
    for method, options in (
        ("rwmmse-lsa", {"max_iterations": 6, "start": "rzf"}),
        ("unfolded", {"checkpoint": random_model()}),
    ):
        native, defined = (
            ncjt.solve(problem, method, backend=b, **options) for b in ("native", "torch")
        )
        assert_feasible(problem, native)
        torch.testing.assert_close(native.history, defined.history, rtol=1e-5, atol=1e-9)


def test_gradients_reach_the_error():
    problem = small(1, aps=2, ues=2, ap_antennas=3, nmse=0.1)
    model, start = random_model(2), ncjt.solve(problem, "mrt").precoders

    def both(factor):
        changed = problem.replace(error_power=problem.error_power * factor)
        return ncjt.rates(changed, ncjt.iterate(changed, start)) + ncjt.rates(
            changed, model(changed)
        )

    factor = torch.ones(2, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(both, factor, atol=1e-5, eps=1e-5)


@pytest.mark.parametrize("kind", [ncjt.Scenario, ncjt.SquareScenario])
@pytest.mark.parametrize("how", [{"pilots": 2}, {"pilots": 9, "pilot_power": 1e-3}, {"nmse": 0.3}])
def test_errors_have_the_stated_power_and_are_orthogonal_to_the_estimates(kind, how):
    problem = kind(3, 5, 4, 2, **how).sample(300, seed=0)
    assert torch.equal(problem.true_channels, kind(3, 5, 4, 2).sample(300, seed=0).channels)
    assert torch.equal(problem.channels[:2], kind(3, 5, 4, 2, **how).sample(2, seed=0).channels)
    errors = problem.true_channels - problem.channels
    power = errors.abs().square().mean((3, 4))
    assert (power / problem.error_power).mean().item() == pytest.approx(1, abs=0.03)
    sizes = problem.channels.abs().square().mean((3, 4)) * problem.error_power
    correlation = (errors * problem.channels.conj()).mean((3, 4)) / sizes.sqrt()
    assert correlation.mean().abs() < 0.06


def test_ues_on_one_pilot_get_parallel_estimates():
    rows = ncjt.Scenario(1, 3, 8, 1, pilots=1).sample(1, seed=0).channels[0, 0, :, 0]
    assert torch.linalg.matrix_rank(rows, rtol=1e-9) == 1


def test_a_ue_takes_the_pilot_that_its_strongest_ap_receives_least():
    gains = np.array([[9.0, 1, 8, 1], [1, 9, 1, 8]])
    assert assign_pilots(gains, 2).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small().replace(error_power=-1), "error_power is -1.0"),
        (lambda: small().replace(error_power=[1, 2]), r"error_power has shape \[2\]"),
        (lambda: small().replace(error_power=1e30), "SNR in dB of link"),
        (lambda: small().replace(error_power=1e-12).truth, "true_channels was not given"),
        (lambda: small().replace(true_channels=np.ones(3)), "true_channels has shape"),
        (lambda: PILOTED.replace(true_channels=PILOTED.channels * np.nan), "in true_channels"),
        (lambda: ncjt.Scenario(nmse=-10), "not dB"),
        (lambda: ncjt.Scenario(pilots=2, nmse=0.1), "only one of pilots and nmse"),
        (lambda: ncjt.Scenario(pilots=2, pilot_power=0), "pilot_power must be positive"),
        (lambda: ncjt.evaluate(PILOTED, ["ezf"], pilot_share=5), "must be below 1"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ncjt.InputError, match=message):
        make()


def test_evaluate_hides_the_truth_and_scores_on_it():
    def mine(problem):
        assert problem.true_channels is None
        return ncjt.solve(problem, "mrt").precoders

    mine_row, ceiling = ncjt.evaluate(PILOTED, {"mine": mine}, pilot_share=0.25).rows
    precoders = ncjt.solve(PILOTED, "mrt").precoders
    for key, problem in (("wsr", PILOTED.truth), ("wsr_promised", PILOTED)):
        expected = (problem.weights * ncjt.rates(problem, precoders)).sum(1).mean()
        assert mine_row[key] == pytest.approx(0.75 * expected.item())
    assert ceiling["method"] == "Perfect knowledge"
    assert ceiling["wsr"] == pytest.approx(0.75 * ncjt.solve(PILOTED.truth).wsr.mean().item())


@pytest.mark.parametrize("model", [random_model(), Steered()])
def test_training_scores_on_the_truth(model):
    found = rates_by_layer(model, PILOTED, "double")[-1]
    torch.testing.assert_close(found, ncjt.rates(PILOTED.truth, model(PILOTED)))


def test_training_on_pilots_raises_what_is_delivered(tmp_path):
    path = train(**TINY_TRAINING, pilots=2, out=tmp_path)
    problem = ncjt.Scenario(3, 4, 4, 2, snr_db=15, pilots=2).sample(100, seed=5)
    trained, untrained = (
        ncjt.rates(problem.truth, model(problem)).sum()
        for model in (ncjt.load_model(path), ncjt.UnfoldedModel(2, "nothing"))
    )
    assert trained > untrained


def test_a_users_file_with_estimates_truth_and_errors(tmp_path, capsys):
    problem = small(3, ues=3, ue_antennas=1, pilots=2, spread=1, cluster_size=None).replace(
        noise_power=1e-12
    )
    estimates, truth = (
        x[:, :, :, 0].permute(3, 1, 2, 0).conj().numpy(force=True)
        for x in (problem.channels, problem.true_channels)
    )
    errors = problem.error_power.permute(1, 2, 0).numpy()
    scipy.io.savemat(tmp_path / "h.mat", {"Hhat": estimates, "H": truth, "C": errors})
    flags = ["--true-channels", "H", "--error-power", "C", "--noise-power", "1e-12", "--conjugate"]
    layout = ["--layout", "ap_ant ap ue batch"]
    assert main(["solve", str(tmp_path / "h.mat"), *layout, *flags, "--method", "l-mmse"]) == 0
    solution, said = ncjt.solve(problem, "l-mmse"), capsys.readouterr().out
    delivered = ncjt.rates(problem.truth, solution.precoders).sum(1).mean()
    assert f"l-mmse: mean WSR {solution.wsr.mean():.3f}" in said
    assert f"true channels: mean WSR {delivered:.3f}" in said
