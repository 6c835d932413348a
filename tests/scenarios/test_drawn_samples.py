"""Drawn tones and fading draws, the wrapped square and the book's serving APs."""

import itertools

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.scenarios.estimation import assign_pilots, serving_by_pilot
from unfolded_ncjt.scenarios.square import positions
from unfolded_ncjt.scenarios.varied import PROPAGATION_MODELS

KINDS = [ncjt.Scenario, ncjt.SquareScenario, *PROPAGATION_MODELS.values()]


def powers(channels):
    return channels.abs().square().mean((1, 4, 5))


@pytest.mark.parametrize("kind", KINDS[:2])
def test_tones_have_the_frequency_correlation_of_an_exponential_profile(kind):
    problem = kind(8, 8, 2, 1, tones=9, delay_spread_ns=250, spacing_khz=120).sample(40, seed=0)
    gains = kind(8, 8, 2, 1, nmse=0.5).sample(40, seed=0).error_power / 0.5
    unit = problem.channels / gains.sqrt()[:, None, :, :, None, None]
    found = (unit * unit[:, :1].conj()).mean((0, 2, 3, 4, 5))
    np.testing.assert_allclose(found, 1 / (1 + 2j * np.pi * 0.03 * np.arange(9)), atol=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_are_independent_fading_of_the_narrowband_set_up(kind):
    plain = kind(3, 3, 2, 2, spread=4, nmse=0.5).sample(2, seed=1)
    problem = kind(3, 3, 2, 2, spread=4, draws=600, bound="hardening").sample(2, seed=1)
    assert (problem.channels.shape, problem.bound) == ((2, 600, 3, 3, 2, 2), "hardening")
    for name in ("serving", "weights", "max_power"):
        assert getattr(problem, name).equal(getattr(plain, name))
    gains = plain.error_power / 0.5
    np.testing.assert_allclose(powers(problem.channels), gains, rtol=0.15)
    lagged = (problem.channels[:, 1:] * problem.channels[:, :-1].conj()).mean((1, 4, 5))
    assert (lagged.abs() / gains).max() < 0.15


def test_draws_on_the_square_keep_their_directions():
    channels = ncjt.SquareScenario(1, 1, 8, 1, angular_spread_deg=0, draws=9).sample(1, 0).channels
    assert torch.linalg.matrix_rank(channels.view(9, 8)) == 1


@pytest.mark.parametrize("samples", [{"tones": 5, "subband": 2}, {"draws": 3}])
def test_a_seed_fixes_the_samples_whatever_the_count_and_the_estimates(samples):
    few, many = (ncjt.SquareScenario(pilots=3, **samples).sample(count, 4) for count in (2, 3))
    assert few.channels.equal(many.channels[:2])
    assert few.subband == samples.get("subband", 1)
    exact = ncjt.SquareScenario(snr_db=20, **samples).sample(2, 4)
    assert few.true_channels.equal(exact.channels)
    received = (powers(exact.channels) * exact.serving).sum(1) / exact.noise_power
    np.testing.assert_allclose(10 * received.log10().mean(1), 20)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("estimation", [{"pilots": 2}, {"nmse": 0.3}])
def test_each_links_error_has_its_stated_power_over_the_draws(kind, estimation):
    problem = kind(2, 4, 3, 2, draws=1000, **estimation).sample(1, seed=2)
    errors = problem.true_channels - problem.channels
    np.testing.assert_allclose(powers(errors), problem.error_power, rtol=0.1)
    overlap = (errors * problem.channels.conj()).mean((1, 4, 5)).abs()
    assert (overlap < 0.1 * (powers(errors) * powers(problem.channels)).sqrt()).all()


def test_the_wrapped_square_takes_the_nearest_of_nine_copies():
    scenario = ncjt.SquareScenario(9, 7, 1, 1, shadowing_db=0, nmse=0.5, wrap_around=True)
    generator = np.random.default_rng(3)
    aps, ues = positions(generator, 9, 400), positions(generator, 7, 400)
    shifts = [400 * complex(*xy) for xy in itertools.product((-1, 0, 1), repeat=2)]
    nearest = np.min([abs(aps[:, None] + shift - ues) for shift in shifts], 0)
    assert (nearest < abs(aps[:, None] - ues)).any()
    gains_db = 10 * (scenario.sample(1, 3).error_power[0] / 0.5).log10()
    np.testing.assert_allclose(gains_db, -30.5 - 36.7 * np.log10(np.hypot(nearest, 10)))


@pytest.mark.parametrize("side_m", [0, 5])
def test_a_tiny_wrapped_square_keeps_its_shadowing(side_m):
    scenario = ncjt.SquareScenario(200, 60, 1, 1, side_m=side_m, nmse=0.5, wrap_around=True)
    gains_db = 10 * scenario.sample(1, 0).error_power.log10()
    assert gains_db.std().item() == pytest.approx(4, abs=0.5)


def test_serving_by_pilot_on_a_worked_example():
    # UE 2 joins UE 1, whose pilot is the quieter at AP 0. UE 1 loses both APs to it, but keeps its
    # own strongest.
    gains = np.array([[5.0, 1, 9], [1, 2, 3]])
    assert assign_pilots(gains, 2).tolist() == [0, 1, 1]
    assert serving_by_pilot(gains, 2).tolist() == [[1, 0, 1], [1, 1, 1]]


def test_each_ap_serves_one_ue_on_each_pilot_and_those_it_is_master_of():
    sizes = (12, 10, 1, 1)
    problem = ncjt.SquareScenario(*sizes, pilots=3, serve_by_pilot=True).sample(4, seed=0)
    all_gains = ncjt.SquareScenario(*sizes, nmse=0.5).sample(4, seed=0).error_power.numpy()
    for gains, serving in zip(all_gains, problem.serving, strict=True):
        pilots = assign_pilots(gains, 3)
        for ap, ue in np.ndindex(gains.shape):
            rivals = gains[ap, pilots == pilots[ue]].max(), gains[:, ue].max()
            assert serving[ap, ue] == (gains[ap, ue] in rivals)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tones": 2, "draws": 2}, "only one of tones and draws"),
        ({"tones": 0}, "tones"),
        ({"subband": 2}, "subband needs tones"),
        ({"bound": "hardening"}, "needs draws"),
        ({"draws": 2, "delay_spread_ns": 30}, "delay_spread_ns needs tones"),
        ({"tones": 2, "delay_spread_ns": -1}, "delay_spread_ns"),
        ({"serve_by_pilot": True}, "needs pilots"),
        ({"tones": 10**12}, "GB is free; .* fewer tones"),
        ({"draws": 10**12}, "GB is free; .* fewer draws"),
    ],
)
def test_bad_settings_are_refused(given, message):
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.SquareScenario(**given).sample(1)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--subband 4 --delay-spread-ns 30", {"tones": 16, "subband": 4, "delay_spread_ns": 30}),
        ("--tones 3 --spacing-khz 15", {"tones": 3, "spacing_khz": 15}),
        (
            "--bound hardening --wrap-around --pilots 2 --serve-by-pilot",
            {"draws": 50, "bound": "hardening", "pilots": 2}
            | {"wrap_around": True, "serve_by_pilot": True},
        ),
    ],
)
def test_the_command_draws_what_python_does(flags, options, tmp_path):
    words = f"generate --scenario square --networks 2 --ap-antennas 2 {flags} --out".split()
    assert main([*words, str(tmp_path / "drawn.npz")]) == 0
    found = ncjt.load_problem(tmp_path / "drawn.npz")
    expected = ncjt.SquareScenario(ap_antennas=2, **options).sample(2, seed=0)
    assert repr(found) == repr(expected)
    assert found.channels.equal(expected.channels)
    assert found.serving.equal(expected.serving)
