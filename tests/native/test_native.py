"""The native path against the torch path, which defines it."""

import os
import subprocess
import sys

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.engine.backend import advance
from unfolded_ncjt.iteration.policies import FULL_POWER_SCREENING, SCREENING
from unfolded_ncjt.iteration.starts import eigenbeams, random_start
from unfolded_ncjt.iteration.state import State
from unfolded_ncjt.native import build, compilers, threads
from unfolded_ncjt.problem.reduction import reduce

from common import assert_feasible, random_model, small
from hard_cases import cases, random_problem

CASES = cases()
BACKENDS = ("native", "torch")
GRAPH = random_model(4, "graph", width=19, tied=True)
RUNS = {
    "rwmmse": ("rwmmse", {"max_iterations": 7}),
    "accelerated": ("rwmmse", {"max_iterations": 7, "accelerate": True}),
    "paper's selection": ("rwmmse-lsa", {"max_iterations": 6, "accelerate": False, "start": "rzf"}),
    "rwmmse-lsa": ("rwmmse-lsa", {"max_iterations": 8, "start": "rzf"}),
    "fast": ("unfolded", {"checkpoint": "fast"}),
    "random": ("unfolded", {"checkpoint": random_model(4, width=5, select_after=2), "refine": 1}),
    "exact": ("unfolded", {"checkpoint": random_model(2, multiplier="exact")}),
    "scalars": ("unfolded", {"checkpoint": random_model(2, "scalars")}),
    "graph": ("unfolded", {"checkpoint": GRAPH, "layers": 3}),
    "several starts": ("unfolded", {"checkpoint": GRAPH, "layers": 21, "starts": 3}),
    "fair starts": ("unfolded", {"checkpoint": GRAPH, "starts": 2, "objective": "max-min"}),
    "mrt": ("mrt", {}),
    "ezf": ("ezf", {}),
    "ezf, every stream": ("ezf", {"stream_limit": False}),
    "rzf": ("rzf", {"uplink_power": 0.3, "power_exponent": -0.5}),
    "l-mmse": ("l-mmse", {}),
    "nothing": ("unfolded", {"checkpoint": ncjt.UnfoldedModel(1, "nothing")}),
}


def both(problem, name):
    method, options = RUNS[name]
    if method == "unfolded":
        options = options | {"precision": "double"}  # which is what the native path repeats
    native = ncjt.solve(problem, method, backend="native", **options)
    defined = ncjt.solve(problem, method, backend="torch", **options)
    assert (native.backend, defined.backend) == ("native", "torch")
    if options.get("stream_limit", True):
        assert_feasible(problem, native)
    return native, defined


def assert_same_rates(problem, name, tolerance=1e-5):
    native, defined = both(problem, name)
    torch.testing.assert_close(native.history, defined.history, rtol=tolerance, atol=1e-9)
    scored = ncjt.rates(problem, native.precoders)
    torch.testing.assert_close(native.rates, scored, rtol=tolerance, atol=1e-6)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("sizes", [(3, 4, 10, 2), (2, 9, 37, 3), (9, 3, 2, 1), (1, 2, 7, 5)])
def test_the_same_precoders(name, sizes):
    native, defined = both(ncjt.Scenario(*sizes, spread=4).sample(3, seed=1), name)
    torch.testing.assert_close(native.precoders, defined.precoders, rtol=0, atol=1e-7)
    torch.testing.assert_close(native.history, defined.history, rtol=1e-7, atol=0)
    assert torch.equal(native.streams, defined.streams)


@pytest.mark.parametrize("name", ["rwmmse", "rwmmse-lsa", "fast", "exact", "ezf", "l-mmse"])
@pytest.mark.parametrize("case", CASES)
def test_the_same_rates_on_the_hard_cases(case, name):
    # At 110 dB, the noise is within a few digits of the rounding error of the interference.
    assert_same_rates(CASES[case], name, 1e-3 if case == "100 dB of gains at 60 dB" else 1e-5)


@pytest.mark.parametrize("seed", range(100, 125))
def test_the_same_rates_on_random_sizes_and_scales(seed):
    problem = random_problem(seed).to(torch.complex64 if seed % 2 else torch.complex128)
    for name in ("accelerated", "paper's selection", "random"):
        assert_same_rates(problem, name)


@pytest.mark.parametrize("policy", [SCREENING, FULL_POWER_SCREENING])
@pytest.mark.parametrize("sizes", [(3, 4, 10, 2), (2, 9, 5, 3), (9, 3, 1, 1)])
def test_the_same_screening(policy, sizes):
    network, _ = reduce(ncjt.Scenario(*sizes, spread=4).sample(3, seed=1))
    start = random_start(network, eigenbeams(network), torch.Generator().manual_seed(0), True)
    (native, found), (defined, expected) = (
        advance(policy, network._replace(backend=b), State.at(network, start), 6) for b in BACKENDS
    )
    torch.testing.assert_close(native.beams, defined.beams, rtol=0, atol=1e-7)
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("kind", [ncjt.Scenario, ncjt.SquareScenario])
@pytest.mark.parametrize("sizes", [(4, 8, 64, 4), (2, 9, 37, 3), (9, 17, 2, 1), (1, 2, 7, 5)])
def test_single_precision_is_that_of_torch_and_is_scored_truly(kind, sizes):
    problem = kind(*sizes, spread=4, nmse=0.001).sample(4, seed=1, dtype=torch.complex64)
    options = {"checkpoint": GRAPH, "precision": "single"}
    native, defined = (ncjt.solve(problem, "unfolded", backend=b, **options) for b in BACKENDS)
    assert_feasible(problem, native)
    torch.testing.assert_close(native.history, defined.history, rtol=1e-3, atol=0)
    torch.testing.assert_close(
        native.rates, ncjt.rates(problem, native.precoders), rtol=1e-4, atol=1e-4
    )


def test_auto_takes_single_precision_network_by_network():
    problem = small(4)
    stronger = torch.tensor([1e5, 1, 1e-9, 1])[:, None]
    problem = problem.replace(noise_power=problem.noise_power / stronger).to(torch.complex64)
    auto, single, double = (
        ncjt.solve(problem, "unfolded", backend="native", precision=precision).precoders
        for precision in ("auto", "single", "double")
    )
    assert torch.equal(auto[::2], double[::2])
    assert torch.equal(auto[1::2], single[1::2])
    assert not torch.equal(single[1::2], double[1::2])


@pytest.mark.parametrize("ap_antennas", [3, 40])
def test_the_same_continuation_from_given_precoders(ap_antennas):
    problem = small(ap_antennas=ap_antennas)
    start = ncjt.solve(
        small(seed=1, ap_antennas=ap_antennas), "rwmmse-lus", max_iterations=3
    ).precoders
    options = {"checkpoint": GRAPH, "start": start, "layers": 2}
    native, defined = (ncjt.solve(problem, "unfolded", backend=b, **options) for b in BACKENDS)
    torch.testing.assert_close(native.precoders, defined.precoders, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["several starts", "rwmmse-lsa", "ezf"])
def test_threads_that_share_one_network_change_nothing(name, monkeypatch):
    problem, (method, options) = small(1, aps=5, ues=11, ap_antennas=25), RUNS[name]
    alone = ncjt.solve(problem, method, **options)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, "SHARING_THRESHOLD", 0)
    assert torch.equal(ncjt.solve(problem, method, **options).precoders, alone.precoders)


def test_a_model_that_is_edited_is_read_again():
    model = random_model()
    before = ncjt.solve(small(), "unfolded", checkpoint=model).wsr
    model.layers[0].scalars.data += 1
    assert not torch.allclose(ncjt.solve(small(), "unfolded", checkpoint=model).wsr, before)


def test_views_of_any_kind_are_read_correctly():
    problem = small(4)
    view = problem.replace(channels=problem.channels.conj().mT.contiguous().mT.conj().conj())[::2]
    assert_same_rates(view, "fast")


@pytest.mark.slow
@pytest.mark.this_processor
@pytest.mark.parametrize(("lanes", "single"), [(2, False), (8, False), (4, True)])
def test_the_vectors_of_other_processors_agree(lanes, single, monkeypatch):
    layout = f"-DWIDEST_VECTOR={lanes * (4 if single else 8)}"
    flags, usual = compilers.flags, build.library
    monkeypatch.setattr(compilers, "flags", lambda *how: [*flags(*how), layout, "-O1"])
    library = build.build("DEFAULT", single)
    monkeypatch.setattr(compilers, "flags", flags)
    monkeypatch.setattr(build, "library", lambda kind: library if kind == single else usual(kind))
    for problem in (small(ues=9, ue_antennas=3, ap_antennas=41), small(ap_antennas=3)):
        for name in () if single else ("rwmmse-lsa", "random", "several starts", "ezf"):
            assert_same_rates(problem, name, 1e-7)
        options = {"checkpoint": GRAPH, "precision": "single" if single else "double"}
        found, defined = (ncjt.solve(problem, "unfolded", backend=b, **options) for b in BACKENDS)
        torch.testing.assert_close(found.history, defined.history, rtol=1e-3, atol=0)


@pytest.mark.slow
@pytest.mark.this_processor
def test_the_compiler_of_the_fast_extra_builds_it(monkeypatch, tmp_path):
    pytest.importorskip("ziglang")
    monkeypatch.setattr(compilers.shutil, "which", lambda _: None)
    monkeypatch.setenv("NCJT_CACHE", str(tmp_path))
    library = build.build(torch.backends.cpu.get_cpu_capability())
    assert not isinstance(library, build.Unavailable), library.reason
    monkeypatch.setattr(build, "library", lambda _: library)
    for name in ("rwmmse-lsa", "random"):
        assert_same_rates(small(ues=9, ue_antennas=3, ap_antennas=37), name, 1e-7)


@pytest.mark.this_processor
@pytest.mark.parametrize("has_openmp", [True, False])
def test_threads_follow_torch_and_change_nothing(monkeypatch, has_openmp):
    problem, results, asked = small(9), [], []
    pool, parallel = threads._pool(os.getpid()), threads._openmp_parallel()

    def counted(function, team, count, flags):
        asked.extend([1] * count)
        parallel(function, team, count, flags)

    found = counted if has_openmp and parallel else None
    monkeypatch.setattr(threads, "_openmp_parallel", lambda: found)
    monkeypatch.setattr(threads, "_pool", lambda _: asked.append(1) or pool)
    for count, started in ((1, 0), (3, 3)):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        results.append(ncjt.solve(problem, "unfolded").precoders)
        assert len(asked) == started
    assert torch.equal(*results)


def test_it_steps_aside_for_gradients_own_layers_and_the_switch(monkeypatch):
    problem = small()
    followed = problem.replace(channels=problem.channels.clone().requires_grad_())
    hooked = random_model()
    hooked.layers[0].register_forward_hook(lambda *_: None)
    shortened = random_model()
    del shortened.layers[2]
    assert ncjt.solve(problem, "unfolded", checkpoint=shortened).backend == "torch"
    assert ncjt.solve(problem, "unfolded").backend == "native"
    assert ncjt.solve(followed, "unfolded").backend == "torch"
    assert ncjt.solve(problem, "unfolded", checkpoint=hooked).backend == "torch"
    with pytest.raises(ncjt.InputError, match="requires gradients"):
        ncjt.solve(followed, "rwmmse", backend="native")
    monkeypatch.setenv("NCJT_BACKEND", "torch")
    assert ncjt.solve(problem, "unfolded").backend == "torch"


@pytest.mark.this_processor
def test_without_a_compiler_it_says_so_and_uses_torch(tmp_path):
    settings = {"NCJT_CXX": str(tmp_path / "absent"), "NCJT_CACHE": str(tmp_path)}
    command = [sys.executable, "-m", "unfolded_ncjt", "solve", "--method=unfolded", "--networks=1"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0
    assert "on the torch path" in done.stdout
    assert "absent failed" in done.stderr


@pytest.mark.this_processor
def test_a_cached_library_needs_no_compiler(monkeypatch):
    build.library(False)
    monkeypatch.setattr(compilers, "candidates", list)
    assert not isinstance(build.build(torch.backends.cpu.get_cpu_capability()), build.Unavailable)
