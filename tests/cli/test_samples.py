"""`--wideband`, `--subband` and `--bound` in the commands that read files."""

import shlex

import numpy as np
import pytest
import torch
from scipy.io import savemat

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.cli import solve as solve_command
from unfolded_ncjt.files.loading import open_problem
from unfolded_ncjt.files.precoders import load_precoders

from common import gaussian

RANDOM = np.random.default_rng(0)
H = gaussian(RANDOM, 3, 5, 2, 4, 1, 6)
W = gaussian(RANDOM, 3, 3, 2, 4, 6, 1)
"""Precoders for subbands of 2."""
PER_SAMPLE = W[:, [0, 0, 1, 1, 2]]
STORED = H.transpose(5, 3, 2, 1, 0, 4)[..., 0]
LAYOUT = "ap_ant ue ap subcarrier batch"
SOLVE = f"solve h.npy --layout '{LAYOUT}' --noise-power 1 --method mrt"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command, check its status, and give all that it printed."""
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", STORED)

    def command(line, status=0):
        found = main(shlex.split(line))
        text = "".join(capsys.readouterr())
        assert found == status, text
        return text

    return command


def test_the_words_say_what_became_of_the_subcarriers(run):
    folded, wide = run(SOLVE), run(f"{SOLVE} --subband 2 --coherent")
    assert "B=15 networks" in folded
    assert "5 subcarriers is a network of its own; --wideband" in folded
    assert "B=3 networks" in wide
    assert "--wideband" not in wide
    assert wide.count("F=5 samples per network, in 3 subbands of 2 (the last has 1)") == 2
    assert "both per subcarrier or both over the band" in wide
    assert "F=15 samples" in run(f"{SOLVE} --bound hardening")


def test_chunks_hold_whole_networks(run, monkeypatch):
    monkeypatch.setattr(solve_command, "free_bytes", lambda: 3 * H.nbytes)
    np.save("t.npy", 0.5 * STORED)
    text = run(f"{SOLVE} --subband 2 --true-channels t.npy --out s.npz")
    problem = ncjt.Problem(H, 1, subband=2, true_channels=0.5 * H)
    whole, stored = ncjt.solve(problem, "mrt"), ncjt.load_solution("s.npz")
    assert "3 networks, in chunks" in text
    for name in ("precoders", "streams", "rates"):
        torch.testing.assert_close(getattr(stored, name), getattr(whole, name))
    delivered = ncjt.rates(problem.truth, whole.precoders).sum(1).mean()
    assert f"true channels: mean WSR {delivered:.3f}" in text


def test_a_solution_by_subband_is_a_start(run):
    run(f"{SOLVE} --subband 2 --out s.mat")
    again = f"{SOLVE} --method rwmmse --start s.mat --max-iterations 1"
    run(f"{again} --subband 2 --out t.npz")
    first, second = ncjt.load_solution("s.mat"), ncjt.load_solution("t.npz")
    torch.testing.assert_close(second.history[:, 0], first.wsr)
    assert "[B, subbands, I, K, M, N] = [3, 5," in run(f"{again} --wideband", 2)


def read_precoders(array, layout=None, networks=3):
    savemat("w.mat", {"W": array})
    with open_problem("h.npy", LAYOUT, noise_power=1, subband=2) as files:
        return load_precoders("w.mat", files.read(0, networks), layout, None, files.axes)


@pytest.mark.parametrize(
    ("array", "layout"),
    [
        (W[..., 0], None),
        (PER_SAMPLE, None),
        (W.reshape(9, 2, 4, 6), None),
        (PER_SAMPLE.reshape(15, 2, 4, 6), None),
        (W[..., 0].T, None),
        (W[..., 0].swapaxes(0, 1), "subband batch ap ue ap_ant"),
    ],
)
def test_precoders_are_read_by_subband(array, layout, run):
    np.testing.assert_array_equal(read_precoders(array, layout), W)
    with pytest.warns(UserWarning, match="the first 2 are used"):
        np.testing.assert_array_equal(read_precoders(array, layout, 2), W[:2])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (W[:, :2], "3 networks of 2 subbands, but .* 3 subbands, or of its 5 samples"),
        (W[:, 0], "for 3 in all, but"),
        (H.mT, "differ within a subband"),
    ],
)
def test_precoders_that_fit_neither_subbands_nor_samples_are_refused(array, message, run):
    with pytest.raises(ncjt.InputError, match=message):
        read_precoders(array)


@pytest.mark.parametrize("coherent", [False, True])
def test_a_solution_of_separate_subcarriers_is_scored_on_the_band(coherent, run):
    run(f"{SOLVE} --out s.npz" + " --coherent" * coherent)
    problem = ncjt.Problem(H, 1, coherent=coherent)
    read = load_precoders("s.npz", problem)
    rates = ncjt.rates(problem, read.precoders if coherent else read)
    torch.testing.assert_close(rates, ncjt.load_solution("s.npz").rates.view(3, 5, 4).mean(1))
