"""A broken cache of the compiled library, a read-only home, and Ctrl-C."""

import _thread
import os
import shlex
import subprocess
import sys

import psutil
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.native import build, compilers, threads

pytestmark = pytest.mark.this_processor


def test_a_cut_off_library_is_not_loaded_but_built_again(tmp_path, monkeypatch):
    whole = build.Path(build.library(False)._name)
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[:5000])
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path))
    monkeypatch.setattr(build, "_compile", lambda *_: "built again")
    assert build.build(torch.backends.cpu.get_cpu_capability()) == "built again"
    assert not list(tmp_path.iterdir())


def test_ctrl_c_stops_compiled_code_in_the_middle_of_a_network(monkeypatch):
    def noted(**fields):
        teams.append(team(**fields))
        return teams[-1]

    teams, team = [], threads.structure("Team")
    monkeypatch.setattr(threads, "structure", {"Team": noted}.get)
    monkeypatch.setattr(threads, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(threads, "report", _thread.interrupt_main)
    problem = ncjt.Scenario(4, 8, 600, 1).sample(1, seed=0)
    with pytest.raises(KeyboardInterrupt):
        ncjt.solve(problem, "wmmse", tolerance=0, backend="native")
    assert teams[-1].stopped == 1


@pytest.mark.skipif(os.name != "posix", reason="the compiler is a shell script")
@pytest.mark.parametrize("stop", [KeyboardInterrupt(), subprocess.TimeoutExpired("driver", 1)])
def test_a_build_that_is_stopped_leaves_no_process_and_no_file(tmp_path, monkeypatch, stop):
    workers = []

    def communicate(driver, **_):
        workers.append(psutil.Process(int(driver.stderr.readline())))
        raise stop

    (tmp_path / "driver").write_text('touch "$TMPDIR/half.s"; sleep 100 & echo $! >&2; wait')
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(build.tempfile, "tempdir", str(temporary))
    monkeypatch.setenv("TMPDIR", str(temporary))
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(subprocess.Popen, "communicate", communicate)
    with pytest.raises(type(stop)):
        build._compile(["sh", str(tmp_path / "driver")], [])
    left = psutil.wait_procs(workers, timeout=3)[1]
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("case", ["writable", "read-only", "chosen"])
def test_zig_is_given_a_cache_that_it_can_write(tmp_path, monkeypatch, case):
    (tmp_path / "file").touch()
    (script := tmp_path / "compiler.py").write_text(
        "import os, sys\n"
        "os.makedirs(os.environ['ZIG_GLOBAL_CACHE_DIR'])\n"
        "sys.exit('error: its cache is ' + os.environ['ZIG_GLOBAL_CACHE_DIR'])"
    )
    monkeypatch.setenv("NCJT_CXX", shlex.join([sys.executable, str(script)]))
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path / ("file" * (case == "read-only")) / "cache"))
    monkeypatch.delenv("ZIG_GLOBAL_CACHE_DIR", raising=False)
    if case == "chosen":
        monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(tmp_path / "own"))
    assert "failed: error: its cache is" in build.build("DEFAULT").reason
    assert (tmp_path / "cache/zig").exists() == (case == "writable")
    assert (tmp_path / "own").exists() == (case == "chosen")


@pytest.mark.slow
def test_zig_itself_builds_with_a_home_that_cannot_be_written(tmp_path, monkeypatch):
    pytest.importorskip("ziglang")
    (tmp_path / "library.cpp").write_text(
        'extern "C" __attribute__((visibility("default"))) int answer() { return 42; }'
    )
    monkeypatch.setattr(build, "SOURCES", tmp_path)
    monkeypatch.setenv("NCJT_CXX", shlex.join(compilers.ZIG))
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("ZIG_GLOBAL_CACHE_DIR", raising=False)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "library.cpp/home"))  # not even root can write it
    assert build.build("DEFAULT").answer() == 42
