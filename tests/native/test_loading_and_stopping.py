"""A broken cache of the compiled library, and Ctrl-C inside it."""

import _thread

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.native import build, threads

pytestmark = pytest.mark.this_processor


def test_a_cut_off_library_is_not_loaded_but_built_again(tmp_path, monkeypatch):
    whole = build.Path(build.library(False)._name)
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[:5000])
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path))
    monkeypatch.setattr(build, "_compile", lambda *_: "built again")
    assert build.build(torch.backends.cpu.get_cpu_capability()) == "built again"
    assert not list(tmp_path.iterdir())


def test_ctrl_c_stops_compiled_code_in_the_middle_of_a_network(monkeypatch):
    teams, team = [], threads.Team
    monkeypatch.setattr(threads, "Team", lambda **kw: teams.append(team(**kw)) or teams[-1])
    monkeypatch.setattr(threads, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(threads, "report", _thread.interrupt_main)
    problem = ncjt.Scenario(4, 8, 600, 1).sample(1, seed=0)
    with pytest.raises(KeyboardInterrupt):
        ncjt.solve(problem, "wmmse", tolerance=0, backend="native")
    assert teams[-1].stopped == 1
