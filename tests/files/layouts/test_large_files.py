"""Files larger than memory are read, and solved, a part at a time."""

import itertools

import h5py
import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.cli import solve as solve_command
from unfolded_ncjt.files.containers import numpy_files

from common import gaussian
from foreign_files import save_hdf5, save_npy, save_v73

H = gaussian(np.random.default_rng(0), 2, 3, 4, 3, 2, 5)
"""batch, time, subcarrier, ap, ue, ap_ant"""
FLAT = H.reshape(24, 3, 2, 1, 5)
LAYOUTS = {
    "batch time subcarrier ap ue ap_ant": H,
    "ap_ant subcarrier ue batch ap time": np.asfortranarray(H.transpose(5, 2, 4, 0, 3, 1)),
    "ap (batch time subcarrier) ue ap_ant": FLAT[:, :, :, 0].swapaxes(0, 1),
    "batch time subcarrier ap subcarrier ue ap_ant": H.reshape(2, 3, 2, 2, 3, 2, 5).swapaxes(3, 4),
    "(subcarrier batch) time (ap ue) ap_ant": H.transpose(2, 0, 1, 3, 4, 5).reshape(8, 3, 6, 5),
}


@pytest.mark.parametrize("save", [save_npy, save_hdf5, save_v73])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_run_of_networks_is_read_alone(save, layout, tmp_path, monkeypatch):
    save(tmp_path / "f", {"H": LAYOUTS[layout]})
    options = {"sizes": {"batch": 2, "time": 3, "ap": 3}, "noise_power": np.arange(1, 25)[:, None]}
    for (first, end), gap in itertools.product([(0, 1), (3, 22), (12, 24)], [2**16, 1]):
        monkeypatch.setattr(numpy_files, "SHORTEST_READ", gap)
        part = ncjt.load_problem(tmp_path / "f", layout, networks=slice(first, end), **options)
        np.testing.assert_array_equal(part.channels, FLAT[first:end])
        assert part.noise_power[:, 0].tolist() == list(range(first + 1, end + 1))


def test_ten_networks_of_a_file_far_larger_than_memory(tmp_path):
    with h5py.File(tmp_path / "f", "w") as file:
        stored = file.create_dataset("H", (10**10, 3, 2, 1, 5), complex, chunks=(8, 3, 2, 1, 5))
        stored[:24] = FLAT
    reading = tmp_path / "f", "batch ap ue ue_ant ap_ant"
    problem = ncjt.load_problem(*reading, networks=10, noise_power=1)
    np.testing.assert_array_equal(problem.channels, FLAT[:10])
    with pytest.raises(ncjt.InputError, match=r"needs about .* use --networks"):
        ncjt.load_problem(*reading, noise_power=1)


@pytest.fixture
def tight_command(tmp_path, monkeypatch):
    """`ncjt solve` on a file of which five networks fit at a time."""
    monkeypatch.setattr(solve_command, "free_bytes", lambda: 8 * FLAT[:5].nbytes)
    monkeypatch.chdir(tmp_path)
    weights = np.linspace(1, 2, 48).reshape(24, 2)
    save_hdf5(tmp_path / "f", {"H": FLAT, "weights": weights, "true_channels": 0.9 * FLAT})
    layout = "batch ap ue ue_ant ap_ant"
    return [
        "solve",
        "f",
        "--layout",
        layout,
        "--snr-db",
        "5",
        "--method",
        "rwmmse",
        "--out",
        "s.npz",
    ]


@pytest.mark.parametrize("objective", ["sum", "max-min"])
def test_chunks_give_the_file_and_the_words_of_one_solve(objective, tight_command, capsys):
    assert main([*tight_command, "--objective", objective]) == 0
    problem = ncjt.load_problem("f", tight_command[3], snr_db=5)
    whole, stored = ncjt.solve(problem, "rwmmse", objective=objective), ncjt.load_solution("s.npz")
    for name, value in vars(whole).items():
        if isinstance(value, torch.Tensor):
            torch.testing.assert_close(getattr(stored, name), value)
        else:
            assert getattr(stored, name) == value
    printed = capsys.readouterr().out
    assert "24 networks, in chunks" in printed
    assert f"mean WSR {whole.wsr.mean():.3f}" in printed


def test_a_run_that_fails_midway_leaves_no_solution(tight_command, tmp_path, capsys):
    broken = FLAT.copy()
    broken[17, 0, 0] = np.nan
    save_npy(tmp_path / "f", {"H": broken})
    assert main(tight_command) == 2
    assert "in networks 15 to 19" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["f"]
