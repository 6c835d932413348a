"""The built-in scenarios against their stated statistics."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import unfolded_ncjt as ncjt

import textbook


def test_the_papers_scenario_is_distributed_like_the_textbooks():
    ours = ncjt.Scenario(ap_antennas=8, snr_db=6).sample(300, seed=0)
    generator = np.random.default_rng(1)
    theirs = [textbook.draw(generator, ap_antennas=8, snr_db=6) for _ in range(300)]
    entries = [abs(channels[0, 0, 0, 0]) for channels, _, _ in theirs]
    assert stats.ks_2samp(ours.noise_power[:, 0], [noise for _, noise, _ in theirs]).pvalue > 0.01
    assert stats.ks_2samp(ours.channels[:, 0, 0, 0, 0].abs(), entries).pvalue > 0.01
    assert (ours.serving.sum(1) == 2).all()


@pytest.mark.parametrize("kind", [ncjt.Scenario, ncjt.SquareScenario])
def test_a_seed_fixes_each_network_whatever_the_count_and_snr(kind):
    few, many = kind(snr_db=0).sample(2, seed=4), kind(snr_db=10).sample(5, seed=4)
    assert torch.equal(few.channels, many.channels[:2])
    torch.testing.assert_close(
        few.noise_power / many.noise_power[:2], torch.full((2, 8), 10.0).double()
    )
    assert not torch.equal(few.channels, kind().sample(2, seed=5).channels)


def test_the_square_has_the_stated_path_loss_and_shadowing():
    # On a square of no size every link is 10 m long, and all UEs share their shadowing.
    channels = (
        ncjt.SquareScenario(50, 2, 64, 8, side_m=0, angular_spread_deg=90).sample(20, 0).channels
    )
    gains_db = 10 * channels.abs().square().mean((3, 4)).log10()
    assert gains_db.mean().item() == pytest.approx(-67.2, abs=0.5)
    assert gains_db.std().item() == pytest.approx(4, abs=0.4)
    assert np.corrcoef(gains_db.flatten(0, 1).T)[0, 1] > 0.85


def test_the_square_has_the_local_scattering_correlation():
    scenario = ncjt.SquareScenario(60, 1, 2, 1, side_m=0, shadowing_db=0, angular_spread_deg=10)
    pairs = scenario.sample(200, seed=0).channels.reshape(-1, 2).numpy() / 10 ** (-67.2 / 20)
    # Averaged over bearings the neighbours' correlation is J₀(π), whatever the spread.
    expected = integrate.quad(lambda angle: np.cos(np.pi * np.sin(angle)), 0, np.pi)[0] / np.pi
    assert (pairs[:, 0] * pairs[:, 1].conj()).mean() == pytest.approx(expected, abs=0.03)
    beam = ncjt.SquareScenario(1, 1, 8, 4, angular_spread_deg=0).sample(1, seed=0).channels
    assert torch.linalg.matrix_rank(beam).item() == 1


@pytest.mark.parametrize("kind", [ncjt.Scenario, ncjt.SquareScenario])
def test_groups_and_antenna_limits_leave_the_draw_alone(kind):
    common = {"ap_antennas": 3, "spread": 4, "pilots": 2}
    scenario = kind(**common, coherent=np.arange(4) // 2, max_antenna_power=0.2)
    assert {scenario} == {kind(**common, coherent=[0, 0, 1, 1], max_antenna_power=0.2)}
    plain, problem = kind(**common).sample(2, seed=1), scenario.sample(2, seed=1)
    for name in ("channels", "true_channels", "noise_power", "max_power", "weights", "serving"):
        assert getattr(problem, name).equal(getattr(plain, name))
    assert problem.coherent.tolist() == [0, 0, 1, 1]
    assert problem.max_antenna_power.unique().tolist() == [0.2]


@pytest.mark.parametrize("given", [{"coherent": 2}, {"coherent": [0, 1]}, {"max_antenna_power": 0}])
def test_bad_groups_and_antenna_limits_are_refused_before_the_draw(given):
    with pytest.raises(ncjt.InputError, match=next(iter(given))):
        ncjt.Scenario(**given)
