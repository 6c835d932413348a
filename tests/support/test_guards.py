"""The limits on memory, and the progress bar."""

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
    monkeypatch.setattr(memory.np, "empty", lambda *_: torch.empty(2**50))
    with pytest.raises(ncjt.InputError, match="ran out of memory"):
        ncjt.solve(ncjt.Problem(np.ones((24, 3, 2, 1, 5))), "ezf")


def test_too_many_aps_are_refused_before_any_is_drawn(monkeypatch):
    monkeypatch.delattr(ncjt.Scenario, "_draw")
    with pytest.raises(ncjt.InputError, match="5000 APs, above the limit"):
        ncjt.Scenario(aps=5000).sample(1)


def test_the_bar_is_shown_when_asked_for(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    ncjt.solve(small(), "rwmmse")
    assert capsys.readouterr().err == ""
    ncjt.solve(small(), "rwmmse", progress=True)
    assert "rwmmse:   0%" in capsys.readouterr().err
