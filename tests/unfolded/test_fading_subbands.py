"""A stream of a subband is judged by all its samples, and not by the worst."""

import numpy as np
import pytest

import unfolded_ncjt as ncjt


@pytest.mark.parametrize("faded", [0, 0.01, 0.3])
@pytest.mark.parametrize("noise", [1, 0.01])
def test_the_model_keeps_a_link_that_fades_within_a_subband(noise, faded):
    amplitudes = np.array([1, 1, faded])
    problem = ncjt.Problem(amplitudes.reshape(1, 3, 1, 1, 1, 1), noise, subband=3)
    assert ncjt.solve(problem, "unfolded").wsr >= 0.99 * np.log2(1 + amplitudes**2 / noise).mean()


def test_a_flat_network_gets_the_narrowband_answer_whatever_shares_its_batch():
    band = ncjt.Scenario(2, 3, 3, 2, tones=4, subband=2).sample(3, seed=0)
    channels = band.channels.clone()
    channels[1] = channels[1, 0].clone()
    mixed = band.replace(channels=channels)
    flat = ncjt.solve(band.replace(channels=channels[:, 0], subband=1)[1], "unfolded").precoders
    for found in (ncjt.solve(mixed, "unfolded").precoders, ncjt.load_model()(mixed).detach()):
        np.testing.assert_allclose(found[1], flat.expand(2, -1, -1, -1, -1), atol=1e-6)
        np.testing.assert_allclose(
            found[2], ncjt.solve(band[2], "unfolded").precoders[0], atol=1e-6
        )
