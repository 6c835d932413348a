"""Channels in several variables or files, and presets that fit in more ways than one."""

import re
import shlex

import numpy as np
import pytest

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main

from common import gaussian, small, warns
from foreign_files import cells, save_npy, save_npz, save_v5

H = gaussian(np.random.default_rng(0), 11, 3, 4, 2, 5)
LINKS = "ap ue ue_ant ap_ant"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, layout=f"batch {LINKS}", **options):
    return ncjt.load_problem(path, layout, **({"noise_power": 1} | options))


@pytest.mark.parametrize(("wildcard", "count"), [("*", 11), ("?", 10), ("[0-2]", 3)])
def test_a_pattern_takes_every_match_in_natural_order(wildcard, count, tmp_path):
    parts = {f"{n}_{b}": getattr(H[b], n) for b in reversed(range(11)) for n in ("real", "imag")}
    save_npz(tmp_path / "f", parts | {f"H{b}": H[b] for b in range(11)} | {"H_": "a note"})
    for names in ({"variable": "H%s"}, {"variable": "real_%s", "imag": "imag_%s"}):
        problem = read("f", **{key: name % wildcard for key, name in names.items()})
        np.testing.assert_array_equal(problem.channels, H[:count])


def test_parts_that_do_not_pair_up_are_refused(tmp_path):
    save_npz(tmp_path / "f", dict.fromkeys(["re1", "re2", "im1", "im3"], H[0].real))
    with pytest.raises(ncjt.InputError, match="do not pair up"):
        read("f", variable="re*", imag="im*")


@pytest.mark.parametrize("save", [save_npz, save_v5])
def test_a_file_for_each_drop_with_its_own_name_and_noise(save, tmp_path):
    for b in range(11):
        save(tmp_path / f"drop{b}", {f"H{b}": H[b], "noise_power": b + 1.0})
    problem = read("drop*", noise_power=None)
    np.testing.assert_array_equal(problem.channels, H)
    assert problem.noise_power[:, 0].tolist() == list(range(1, 12))
    with warns("drop10 comes early"):
        read(sorted(path.name for path in tmp_path.iterdir()))


def test_files_of_several_drops_are_joined(tmp_path):
    for name, run in {"a": slice(4), "b": slice(4, 11)}.items():
        save_npz(tmp_path / name, {"H": H[run], "weights": np.arange(44.0).reshape(11, 4)[run]})
    problem = read(["a", "b"])
    np.testing.assert_array_equal(problem.channels, H)
    assert problem.weights.flatten().tolist() == list(range(44))


def test_a_file_for_each_ap_with_its_own_antennas_and_power(tmp_path):
    for i in range(3):
        save_v5(tmp_path / f"ap{i}", {"H": H[0, i, ..., : 3 + i], "max_power": i + 1.0})
    problem = read("ap?", LINKS)
    assert (problem.ap_antennas.tolist(), problem.max_power.tolist()) == ([3, 4, 5], [[1, 2, 3]])
    np.testing.assert_array_equal(problem.channels[0, ..., :3], H[0, ..., :3])


def test_whole_networks_that_are_joined_along_their_aps_bring_a_warning(tmp_path):
    for b in range(2):
        save_npy(tmp_path / f"f{b}", {"H": H[b]})
        save_v5(tmp_path / f"q{b}", {"H": cells((4, 3), lambda k, i, b=b: H[b, i, k])})
    with warns(f'use --layout "batch {LINKS}"'):
        assert read("f*", LINKS).shape[:2] == (1, 6)
    np.testing.assert_array_equal(read("q*", "quadriga").channels, H[:2])


def test_native_files_are_joined():
    problem = small(5, nmse=0.1)
    ncjt.save_problem(problem[:4], "a.npz")
    ncjt.save_problem(problem[4], "b.mat")
    joined = ncjt.load_problem(["a.npz", "b.mat"])
    for name in ("true_channels", "weights", "error_power"):
        np.testing.assert_array_equal(getattr(joined, name), getattr(problem, name))


def test_parts_and_mask_in_text_files_on_the_command_line():
    for i in range(3):
        np.savetxt(f"re{i}.csv", H[0, i, :, 0].real, delimiter=",")
        np.savetxt(f"im{i}.txt", H[0, i, :, 0].imag)
    np.savetxt("mask.csv", 1 - np.eye(3, 4), "%d", ",")
    files = "re0.csv re1.csv re2.csv --imag im*.txt --layout 'ap ue ap_ant' --noise-power 1"
    for mask in ("mask.csv", "'0,1,1,1; 1,0,1,1; 1,1,0,1'"):
        assert main(shlex.split(f"generate {files} --serving {mask} --out p.npz")) == 0
        problem = ncjt.load_problem("p.npz")
        np.testing.assert_array_equal(problem.channels, H[:1, :, :, :1])
        np.testing.assert_array_equal(problem.serving[0], 1 - np.eye(3, 4))
    with warns("purely real"):
        read("re*.csv", "ap ue ap_ant")


def test_serving_may_name_a_variable(tmp_path):
    save_v5(tmp_path / "f", {"H": H, "D": np.eye(3, 4)})
    np.testing.assert_array_equal(read("f", serving="D").serving[7], np.eye(3, 4))


ONE_STATION = H[:6, 0].reshape(2, 3, 4, 2, 5).transpose(2, 3, 4, 1, 0)


@pytest.mark.parametrize(
    ("preset", "stored", "meant"),
    [
        ("deepmimo", ONE_STATION, H[:6, :1]),
        ("quadriga", ONE_STATION, H[:6, :1]),
        ("quadriga", ONE_STATION[0], H[:6, :1, :1]),
        ("quadriga", cells((1, 4), lambda _, k: ONE_STATION[k]), H[:6, :1]),
        ("cell-free-book", H[0, 0, :, 0].T.conj(), H[:1, :1, :, :1]),
    ],
)
def test_the_warning_of_a_preset_gives_flags_for_the_other_reading(
    preset, stored, meant, tmp_path, capsys
):
    save_v5(tmp_path / "f", {"H": stored})
    command = ["generate", "f", "--out", "p.npz", "--subcarriers", "1", "--max-power", "1"]
    command += ["--aps", "1"] if preset == "cell-free-book" else []
    assert main([*command, "--noise-power", "1", "--layout", preset]) == 0
    flags = re.findall(r"use (--layout [^;\n]*)", capsys.readouterr().err)[-1]
    assert main([*command, "--noise-power", "1", *shlex.split(flags)]) == 0
    np.testing.assert_array_equal(ncjt.load_problem("p.npz").channels, meant)


def test_deepmimos_array_for_one_station_unpacked_by_savez():
    np.savez("h.npz", *ONE_STATION[..., 0])
    np.testing.assert_array_equal(read("h.npz", "deepmimo", subcarriers=1).channels, H[:3, :1])


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("profile", ["decaying", "one late tap"])
def test_taps_on_the_subcarrier_axis_but_not_their_transform(profile, antennas):
    generator = np.random.default_rng(1)
    taps = gaussian(generator, 2, 3, antennas, 32) * np.exp(-np.arange(32) / 6)
    if profile == "one late tap":
        taps *= np.arange(32) == generator.integers(32, size=(2, 3, 1, 1))
    layout = "ap ue ap_ant subcarrier"
    with warns("impulse response"):
        ncjt.import_channels(taps, layout, snr_db=10)
    assert len(ncjt.import_channels(np.fft.fft(taps), layout, snr_db=10)) == 32
