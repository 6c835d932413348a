"""Speed and memory against the textbook solver, in one run. Takes about three minutes.

Everything goes through `ncjt.solve`, from channels in to a Solution out, on the paper's network at
10 dB, with both sides warm. Each time is the median of several. The memory rows need Linux.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

import unfolded_ncjt as ncjt
from tests import textbook
from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.training.loss import negative_log_wsr
from unfolded_ncjt.training.scoring import rates_by_layer

from .reference import reference_wsr, textbook_arguments

Lines = Iterator[list[str]]
PAPER = ncjt.Scenario()
ITERATIONS = 30
PEAK_MEMORY = """
import psutil, unfolded_ncjt as ncjt
scenario, networks, options = ncjt.{scenario}, {networks}, {options!r}
ncjt.solve(ncjt.Scenario(2, 2, 2, 2).sample(2), **options)
problem = scenario.sample(networks, 0)
open("/proc/self/clear_refs", "w").write("5")  # forget the peak of drawing the channels
before = psutil.Process().memory_info().rss
solution = ncjt.solve(problem, **options)
status = open("/proc/self/status").read()
peak = 1024 * int(status.split("VmHWM:")[1].split()[0])
print(peak, peak - before - solution.precoders.nbytes)
"""


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of `work`, after one run that is not counted."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def shown(duration: float) -> str:
    """A time in the unit that suits it."""
    if duration < 1e-3:
        return f"{duration * 1e6:.0f} µs"
    return f"{duration * 1e3:.3g} ms" if duration < 1 else f"{duration:.3g} s"


def solving(problem: ncjt.Problem, method: str, repeats: int = 5, **options: Any) -> float:
    """Seconds per network, with the Problem built and checked inside the timing."""
    return seconds(lambda: ncjt.solve(problem.replace(), method, **options), repeats) / len(problem)


def baselines() -> dict[str, float]:
    """The textbook's seconds per network."""
    networks = textbook_arguments(PAPER.sample(4, seed=1))
    starts = [textbook.local_ezf(h, 2 * serving) for h, _, serving, _, _ in networks]
    pairs = list(zip(networks, starts, strict=True))
    works: dict[str, Callable[[], Any]] = {
        "iterate": lambda: [textbook.iterate(n[0], start, n[1]) for n, start in pairs],
        "lsa, 30 iterations": lambda: [textbook.lsa(*n, iterations=30) for n in networks],
        "lsa": lambda: [textbook.lsa(*n) for n in networks],
    }
    repeats = {"iterate": 25, "lsa, 30 iterations": 5, "lsa": 1}
    return {name: seconds(work, repeats[name]) / len(networks) for name, work in works.items()}


def against_the_textbook(backend: str) -> Lines:
    """The rows whose target is a multiple of the textbook's speed."""
    base = baselines()
    for name, duration in base.items():
        yield [f"textbook `{name}`", shown(duration), ""]

    def row(case: str, duration: float, baseline: str, target: str = "") -> list[str]:
        return [case, f"{shown(duration)}, {base[baseline] / duration:.3g}×", target]

    single, double = PAPER.sample(1024, 2, torch.complex64), PAPER.sample(256, 3)
    short = "lsa, 30 iterations"
    for name, target in (("fast", "≥ 500×"), ("default", "")):
        duration = solving(single, "unfolded", 7, checkpoint=name, backend=backend)
        yield row(f"`unfolded` {name}, complex64, 1024 networks", duration, short, target)
    duration = solving(single[0], "unfolded", 101, checkpoint="fast", backend=backend)
    yield row("`unfolded` fast, one network per call", duration, short, "≥ 60×")
    fixed = {"max_iterations": ITERATIONS, "tolerance": 0, "backend": backend}
    duration = solving(double, "rwmmse", 3, **fixed) / ITERATIONS
    yield row("`rwmmse`, 256 networks, per iteration with set-up", duration, "iterate", "≥ 12×")
    duration = solving(double, "rwmmse-lsa", 1, backend=backend)
    yield row("`rwmmse-lsa`, 256 networks", duration, "lsa", "≥ 30×")
    pruning = solving(double, "rwmmse-lsa", 1, moves=False, backend=backend)
    yield ["the same, over its time without moves", f"{duration / pruning:.2f}×", "≤ 2×"]
    reference = reference_wsr(double[:32]).mean()
    for method, options in (("rwmmse-lsa", {}), ("unfolded", {"checkpoint": "fast"})):
        share = ncjt.solve(double[:32], method, backend=backend, **options).wsr.mean() / reference
        label = " ".join([f"`{method}`", *options.values()])
        yield [f"{label}, share of the reference", f"{share:.2%}", ""]


def over_antennas(backend: str) -> Lines:
    """Iteration and set-up time as M grows."""
    setups, iterations = [], []
    for antennas in (64, 256, 1024):
        problem = ncjt.Scenario(ap_antennas=antennas).sample(48, seed=4)
        setup, whole = (
            solving(problem, "rwmmse", 3, max_iterations=count, tolerance=0, backend=backend)
            for count in (0, 5 * ITERATIONS)
        )
        setups.append(setup)
        iterations.append((whole - setup) / (5 * ITERATIONS))
    yield ["iteration at M = 64, 256, 1024", ", ".join(map(shown, iterations)), "within 1.2×"]
    yield ["set-up at M = 64, 256, 1024", ", ".join(map(shown, setups)), "linear"]


def peak_memory(scenario: ncjt.Scenario, networks: int, **options: Any) -> list[int]:
    """In a fresh process: its peak, and the solve's peak beyond input and output, in bytes."""
    code = PEAK_MEMORY.format(scenario=scenario, networks=networks, options=options)
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    return [int(word) for word in printed.split()]


def over_networks(backend: str) -> Lines:
    """Time and memory for ten times the networks."""
    for method, count, options in (("unfolded", 1024, {}), ("rwmmse", 256, {"max_iterations": 10})):
        few, many = (
            size * solving(PAPER.sample(size, 5), method, 3, backend=backend, **options)
            for size in (count, 10 * count)
        )
        yield [f"`{method}`, {10 * count} over {count} networks", f"{many / few:.1f}×", "≤ 11×"]
        peaks = [
            peak_memory(PAPER, size, method=method, backend=backend, **options)[1]
            for size in (count, 10 * count)
        ]
        yield [
            "working memory of those",
            ", ".join(f"{peak / 1e6:.0f} MB" for peak in peaks),
            "flat",
        ]


def over_sizes(backend: str) -> Lines:
    """One large network, and the growth in I and K that leads to it."""
    for aps, ues in ((16, 20), (64, 20), (16, 80), (64, 80)):
        scenario = ncjt.Scenario(aps, ues, 16, 2, cluster_size=4)
        problem = scenario.sample(1, seed=0)
        times = [solving(problem, m, 1, backend=backend) for m in ("unfolded", "rwmmse-lsa")]
        yield [f"I = {aps}, K = {ues}: `unfolded`, `rwmmse-lsa`", ", ".join(map(shown, times)), ""]
    peak = peak_memory(scenario, 1, backend=backend)[0]
    yield ["I = 64, K = 80: peak of the whole process", f"{peak / 1e6:.0f} MB", "< 1 GB"]


def training_throughput() -> Lines:
    """Drawing, forward, backward and the optimiser's step, on batches of 16."""
    for layers in (3, 8):
        model = ncjt.UnfoldedModel(layers)
        optimiser = torch.optim.Adam(model.parameters())

        def step(model: Any = model, optimiser: Any = optimiser) -> None:
            problem = PAPER.sample(16)
            optimiser.zero_grad()
            negative_log_wsr(
                rates_by_layer(model, problem, "single")[-1], problem.weights
            ).mean().backward()
            optimiser.step()

        yield [f"training, {layers} layers", f"{16 / seconds(step):.0f} networks/s", ""]


def first_call() -> Lines:
    """What compiling the native path adds to the first call on a machine."""
    code = "from unfolded_ncjt.native.build import library; import time; t = time.time(); "
    code += "library(); print(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", code], os.environ | {"NCJT_CACHE": cache}
        times = [float(subprocess.check_output(command, env=environment)) for _ in range(2)]
    yield ["compiling once, then loading from the cache", ", ".join(map(shown, times)), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=("auto", "torch"), default="auto")
    parser.add_argument("--brief", action="store_true", help="only the rows against the textbook")
    arguments = parser.parse_args()
    backend = ncjt.solve(PAPER.sample(1), "unfolded", backend=arguments.backend).backend
    print(f"{backend} path, {torch.get_num_threads()} threads, torch {torch.__version__}")
    parts = [against_the_textbook(backend)]
    if not arguments.brief:
        parts += [measure(backend) for measure in (over_antennas, over_networks, over_sizes)]
        parts += [training_throughput(), first_call()]
    print(aligned(["Case", "Measured", "Target"], [line for part in parts for line in part]))


if __name__ == "__main__":
    main()
