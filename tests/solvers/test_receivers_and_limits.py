"""Designing for linear receivers, and limits on each UE's streams."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from both_paths import assert_both_paths_agree
from common import (
    KINDS,
    SAMPLINGS,
    assert_meets_constraints,
    assert_within_budgets,
    defined_rates,
    gaussian,
    labels,
    quick_only,
    sampled,
    shared,
    small,
    streams_per_ue,
    water_filling,
)

AUTO = {"method": "unfolded", "layers": "auto"}
EVERY_KIND = [(sampling, kind) for sampling in (None, *SAMPLINGS) for kind in ("plain", *KINDS)]
SOME_KINDS = quick_only(
    EVERY_KIND, (None, "plain"), (None, "sites and antennas"), ("hardening in subbands", "sites")
)


def of_kind(sampling, kind, **changes):
    return sampled(sampling, kind, **changes) if sampling else shared(kind, **changes)


@pytest.mark.parametrize("options", [{"method": "wmmse"}, {}, AUTO], ids=str)
def test_one_link_loses_nothing_to_a_linear_receiver(options):
    channels = 3 * gaussian(np.random.default_rng(0), 1, 1, 3, 4)
    capacity = water_filling(np.linalg.svd(channels[0, 0], compute_uv=False) ** 2, 1.0)
    solution = ncjt.solve(ncjt.Problem(channels, 1.0), receiver="linear", **options)
    assert solution.wsr == pytest.approx(capacity, rel=1e-3)


@pytest.mark.parametrize("options", [{}, AUTO], ids=str)
@pytest.mark.parametrize(("sampling", "kind"), SOME_KINDS)
def test_the_reported_rates_are_linear_and_beat_a_design_for_cancelling(sampling, kind, options):
    problem = of_kind(sampling, kind, error_power=0.003)
    solution = ncjt.solve(problem, receiver="linear", **options)
    if sampling:
        assert_meets_constraints(problem, solution.precoders)
        expected = defined_rates(problem, solution.precoders, "linear")
    else:
        assert_within_budgets(problem, solution.precoders)
        expected = ncjt.rates(problem, solution.precoders, receiver="linear")
    np.testing.assert_allclose(solution.rates, expected, 1e-7, 1e-9)
    assert solution.receiver == "linear"
    usual = ncjt.rates(problem, ncjt.solve(problem, **options).precoders, receiver="linear")
    assert solution.wsr.sum() > 0.999 * (problem.weights * usual).sum()


def test_gradient_ascent_finds_little_beyond_the_design_for_linear_receivers():
    problem = ncjt.Scenario(4, 2, 3, 3, 4, 20).sample(2, seed=0)
    solution = ncjt.solve(problem, receiver="linear", tolerance=1e-6, max_iterations=3000)
    free = torch.view_as_real(solution.precoders).clone().requires_grad_()
    optimiser = torch.optim.LBFGS([free], max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        precoders = torch.view_as_complex(free) * (solution.precoders != 0)
        powers = precoders.abs().square().sum((2, 3, 4), keepdim=True).clamp(min=1)
        value = -ncjt.rates(problem, precoders / powers.sqrt(), receiver="linear").sum()
        value.backward()
        return value

    optimiser.step(loss)
    assert -loss() < 1.002 * solution.wsr.sum()
    usual = ncjt.rates(problem, ncjt.solve(problem).precoders, receiver="linear")
    assert solution.wsr.sum() > 1.02 * usual.sum()


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize(("sampling", "kind"), SOME_KINDS)
def test_both_paths_agree_on_linear_receivers(sampling, kind, accelerate):
    options = {"receiver": "linear", "max_iterations": 10, "accelerate": accelerate}
    assert_both_paths_agree(of_kind(sampling, kind), "rwmmse", options)


@pytest.mark.parametrize("streams", [0, 1, 2])
@pytest.mark.parametrize("options", [{}, {"method": "rwmmse-lus"}, AUTO], ids=str)
def test_a_limited_link_fills_its_strongest_modes(options, streams):
    channels = 10 * gaussian(np.random.default_rng(1), 1, 1, 4, 5)
    gains = np.linalg.svd(channels[0, 0], compute_uv=False)[:streams] ** 2
    solution = ncjt.solve(ncjt.Problem(channels, 1.0), max_streams=streams, **options)
    assert solution.streams.sum() == streams
    assert solution.wsr == pytest.approx(water_filling(gains, 1.0) if streams else 0, rel=2e-3)


@pytest.mark.parametrize("options", [{}, AUTO, {"method": "unfolded", "refine": 3}], ids=str)
@pytest.mark.parametrize(("sampling", "kind"), SOME_KINDS)
def test_each_ue_keeps_its_own_limit(sampling, kind, options):
    problem = of_kind(sampling, kind, ue_antennas=3, ap_antennas=6, noise_power=1e-3)
    limits = torch.tensor([[1, 2, 7], [2, 0, 1]])
    precoders = ncjt.solve(problem, max_streams=limits, **options).precoders
    counts = streams_per_ue(precoders, labels(problem))
    assert torch.equal(counts.amax(1) if sampling else counts, limits.clamp(max=3))


@pytest.mark.parametrize(
    ("method", "options"),
    [("unfolded", {}), ("rwmmse-lsa", {"moves": False, "max_iterations": 20})],
)
@pytest.mark.parametrize(("sampling", "kind"), SOME_KINDS)
def test_both_paths_agree_on_limits(sampling, kind, method, options):
    problem = of_kind(sampling, kind, ue_antennas=3)
    assert_both_paths_agree(problem, method, options | {"max_streams": [1, 2, 1]})


def test_the_model_takes_limits_and_a_limit_of_n_changes_nothing():
    problem, model = small(snr_db=25), ncjt.load_model("default")
    limited = model(problem, max_streams=1)
    assert (streams_per_ue(limited, labels(problem)) == 1).all()
    solution = ncjt.solve(problem, "unfolded", max_streams=1)
    torch.testing.assert_close(ncjt.rates(problem, limited), solution.rates, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(model(problem, max_streams=2), model(problem))


@pytest.mark.parametrize("options", [{}, AUTO], ids=str)
def test_limits_linear_receivers_and_minimum_rates_go_together(options):
    problem = small(ue_antennas=3, snr_db=20)
    solution = ncjt.solve(problem, receiver="linear", max_streams=2, min_rates=6.0, **options)
    assert (solution.streams.sum(1) <= 2).all()
    assert (ncjt.rates(problem, solution.precoders, receiver="linear") >= 6 - 1e-3).all()
