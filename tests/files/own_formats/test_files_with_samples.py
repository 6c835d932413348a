"""Problem files of version 4 and solution files of version 5."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

import general
from common import FIXTURES, gaussian, small

PROBLEM = FIXTURES / "problem-v4.npz"


@pytest.mark.parametrize("name", ["{}.npz", "{}.mat", "octave/{}.mat"])
def test_the_fixtures_open_whole(name):
    """Octave has loaded and saved the last pair, and dropped their axes N = M = 1."""
    problem = ncjt.load_problem(FIXTURES / name.format("problem-v4"))
    solution = ncjt.load_solution(FIXTURES / name.format("solution-v5"))
    assert (problem.subband, problem.bound) == (2, "hardening")
    assert problem.channels.shape == problem.true_channels.shape == (2, 3, 2, 2, 1, 1)
    assert solution.streams.shape == (2, 2, 2, 2)
    precoders = solution.precoders[1, [0, 0, 1]].numpy()
    channels, noise = problem.channels[1].numpy(), problem.noise_power[1].numpy()
    rates = general.rates(channels, precoders, noise, np.arange(2), hardening=True)
    np.testing.assert_allclose(solution.rates[1], rates)


def test_options_override_what_is_stored(tmp_path):
    problem = ncjt.load_problem(PROBLEM, subband=1)
    assert (problem.subband, problem.bound) == (1, "hardening")
    ncjt.save_problem(problem, other := tmp_path / "p.npz")
    with pytest.raises(ncjt.InputError, match=r"p.npz has another subband than .*v4.npz"):
        ncjt.load_problem([PROBLEM, other])
    joined = ncjt.load_problem([PROBLEM, other], subband=3, bound="instantaneous")
    assert (len(joined), joined.samples, joined.subband, joined.bound) == (4, 3, 3, "instantaneous")


def test_the_batch_of_a_narrowband_file_can_be_draws(tmp_path):
    ncjt.save_problem(drawn := small(3), path := tmp_path / "p.npz")
    with pytest.raises(ncjt.InputError, match="differs between the 3 draws"):
        ncjt.load_problem(path, bound="hardening")
    with pytest.raises(ncjt.InputError, match="no such axis"):
        ncjt.load_problem(path, wideband=True)
    ncjt.save_problem(ncjt.Problem(drawn.channels, weights=drawn.weights[0]), path)
    problem = ncjt.load_problem(path, bound="hardening", snr_db=0)
    assert torch.equal(problem.channels, drawn.channels[None])


def test_six_axes_without_a_version_are_not_guessed(tmp_path):
    channels = gaussian(np.random.default_rng(0), 2, 3, 2, 2, 1, 4)
    np.savez(path := tmp_path / "p.npz", channels=channels, noise_power=1, subband=3)
    with pytest.warns(UserWarning, match="ignored: subband"):
        with pytest.raises(ncjt.InputError, match="never guessed"):
            ncjt.load_problem(path)
        problem = ncjt.load_problem(path, wideband=True)
    np.testing.assert_array_equal(problem.channels, channels)
    assert problem.subband == 1
