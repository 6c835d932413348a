"""Files larger than memory, memory limits, a broken cache, progress and Ctrl-C."""

import _thread
import itertools
import sys

import h5py
import numpy as np
import psutil
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main, sources
from unfolded_ncjt.cli import solve as solve_command
from unfolded_ncjt.files import numpy_files
from unfolded_ncjt.native import build, threads
from unfolded_ncjt.support import limits, memory, progress

from foreign_files import save_hdf5, save_npy, save_v73
from support import gaussian, small

H = gaussian(np.random.default_rng(0), 2, 3, 4, 3, 2, 5)
"""batch, time, subcarrier, ap, ue, ap_ant"""
FLAT = H.reshape(24, 3, 2, 1, 5)
LAYOUTS = {
    "batch time subcarrier ap ue ap_ant": H,
    "ap_ant subcarrier ue batch ap time": np.asfortranarray(H.transpose(5, 2, 4, 0, 3, 1)),
    "ap (batch time subcarrier) ue ap_ant": FLAT[:, :, :, 0].swapaxes(0, 1),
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
    for module in (sources, solve_command):
        monkeypatch.setattr(module, "free_bytes", lambda: 8 * FLAT[:5].nbytes)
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


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/step/memory.max": "max",
                "slurm/job/memory.max": "1000",
                "slurm/job/memory.current": "700",
                "slurm/job/memory.stat": "anon 600\ninactive_file 100",
            },
        ),
        (
            "5:cpu:/docker/a\n4:memory:/docker/a",
            {"memory/memory.limit_in_bytes": "1000", "memory/memory.usage_in_bytes": "600"},
        ),
    ],
)
def test_the_limits_of_cgroups(membership, files, tmp_path):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(limits.cgroup_room(tmp_path)) == [400]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space(monkeypatch, capsys):
    import resource

    limit = psutil.Process().memory_info().vms + 10**9
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert main(["solve", "--networks", "12000", "--method", "unfolded"]) == 2
    assert "solving 12,000 networks needs about 3.15 GB" in capsys.readouterr().err


def test_an_allocation_that_fails_all_the_same_is_reported(monkeypatch):
    monkeypatch.setattr(memory.np, "empty", lambda *_: torch.empty(2**50))
    with pytest.raises(ncjt.InputError, match="ran out of memory"):
        ncjt.solve(ncjt.Problem(FLAT), "ezf")


def test_too_many_aps_are_refused_before_any_is_drawn(monkeypatch):
    monkeypatch.delattr(ncjt.Scenario, "_draw")
    with pytest.raises(ncjt.InputError, match="5000 APs, above the limit"):
        ncjt.Scenario(aps=5000).sample(1)


def test_a_cut_off_library_is_not_loaded_but_built_again(tmp_path, monkeypatch):
    whole = build.Path(build.library(False)._name)
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[:5000])
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path))
    monkeypatch.setattr(build, "_compile", lambda *_: "built again")
    assert build.build(torch.backends.cpu.get_cpu_capability()) == "built again"
    assert not list(tmp_path.iterdir())


def test_the_bar_is_shown_when_asked_for(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    ncjt.solve(small(), "rwmmse")
    assert capsys.readouterr().err == ""
    ncjt.solve(small(), "rwmmse", progress=True)
    assert "rwmmse:   0%" in capsys.readouterr().err


def test_ctrl_c_stops_compiled_code_in_the_middle_of_a_network(monkeypatch):
    seen, shared = [], threads.Shared
    monkeypatch.setattr(threads, "Shared", lambda **kw: seen.append(shared(**kw)) or seen[-1])
    monkeypatch.setattr(threads, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(threads, "report", _thread.interrupt_main)
    problem = ncjt.Scenario(4, 8, 600, 1).sample(1, seed=0)
    with pytest.raises(KeyboardInterrupt):
        ncjt.solve(problem, "wmmse", tolerance=0, backend="native")
    assert seen[-1].stopped == 1
