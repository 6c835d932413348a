"""The limits on memory, and the progress bar."""

import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.support import limits, memory, progress

from common import small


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
    assert list(limits.free_in_cgroups(tmp_path)) == [400]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space(monkeypatch, capsys):
    import resource

    limit = psutil.Process().memory_info().vms + 10**9
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert main(["solve", "--networks", "12000", "--method", "unfolded"]) == 2
    assert "solving 12,000 networks needs about 3.15 GB" in capsys.readouterr().err


def test_an_allocation_that_fails_all_the_same_is_reported(monkeypatch):
    monkeypatch.setattr(memory.np, "zeros", lambda *_: torch.empty(2**50))
    with pytest.raises(ncjt.InputError, match="ran out of memory"):
        ncjt.solve(ncjt.Problem(np.ones((24, 3, 2, 1, 5))), "ezf")


def test_too_many_aps_are_refused_before_any_is_drawn(monkeypatch):
    monkeypatch.delattr(ncjt.Scenario, "_set_up")
    with pytest.raises(ncjt.InputError, match="5000 APs, above the limit"):
        ncjt.Scenario(aps=5000).sample(1)


def test_the_bar_is_shown_when_asked_for(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    ncjt.solve(small(), "rwmmse")
    assert capsys.readouterr().err == ""
    ncjt.solve(small(), "rwmmse", progress=True)
    assert "rwmmse:   0%" in capsys.readouterr().err


WITH_LITTLE_ROOM = """
import resource, sys, psutil, unfolded_ncjt as ncjt
from unfolded_ncjt.support import memory

def leave(room):
    limit = psutil.Process().memory_info().vms + int(room)
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))

def require_and_allow_no_more(what, needed, **advice):
    leave(0.9 * needed)
    try:
        require(what, needed, **advice)
    except ncjt.InputError:
        print(needed)
    leave(needed + 2**20)

require, memory.require_memory = memory.require_memory, require_and_allow_no_more
method, (aps, ues, antennas, cluster) = sys.argv[1], map(int, sys.argv[2:])
problem = ncjt.Scenario(aps, ues, antennas, 1, cluster_size=cluster, snr_db=10).sample(1, seed=0)
options = {"min_rates": 0.01} if method == "sdr" else {"max_iterations": 2}
assert ncjt.solve(problem, method, stream_limit=False, **options).wsr > 0
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ulimit is read on Linux only")
@pytest.mark.parametrize(
    ("case", "most_megabytes"),
    [
        ("sdr 3 10 16 3", 350),
        ("sdr 12 40 3 6", 300),
        ("sca 3 40 20 3", 200),
        ("sca 1 40 64 1", 250),
        ("sca 20 40 3 10", 200),
        ("sca 4 9 9 4", 150),
    ],
)
def test_a_conic_solve_fits_in_the_memory_that_it_asks_for(case, most_megabytes):
    done = subprocess.run(
        [sys.executable, "-c", WITH_LITTLE_ROOM, *case.split()],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < most_megabytes * 1e6
