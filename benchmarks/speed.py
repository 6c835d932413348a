"""Speed and memory against the textbook solver. Takes about three minutes.

Everything goes through `ncjt.solve`, from channels in to a Solution out, with the input checks and
both sides warm. Ratios are medians, taken in turns. The memory rows need Linux.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

from .coherent_networks import coherent
from .hard_networks import hard
from .quality import AUTO
from .timing import Work, baseline, in_turns, warm_seconds
from .wide_networks import wide

Lines = Iterator[list[str]]
PAPER = ncjt.Scenario()
FAST: dict[str, Any] = {"method": "unfolded", "checkpoint": "fast"}
CALLS = 100
FAMILY_BATCH = 48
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


def format_time(duration: float) -> str:
    """Format seconds in the unit that suits them."""
    if duration < 1e-3:
        return f"{duration * 1e6:.0f} µs"
    return f"{duration * 1e3:.3g} ms" if duration < 1 else f"{duration:.3g} s"


def solving(problem: ncjt.Problem, calls: int = 1, **options: Any) -> Work:
    """Return work that solves the problem, and also builds and checks it within the timing."""
    arguments = [
        getattr(problem, name) for name in ("noise_power", "max_power", "weights", "serving")
    ]

    def work() -> None:
        for _ in range(calls):
            ncjt.solve(ncjt.Problem(problem.channels, *arguments), **options)

    return work


def speed_up(
    case: str, work: Work, networks: int, other: Work = baseline, turns: int = 7
) -> list[str]:
    """Return a row of the time per network, and the speed-up over one network of the `other`."""
    seconds, ratio = in_turns(work, other, turns)
    return [case, format_time(seconds / networks), f"{networks / ratio:,.0f}×"]


def against_the_textbook() -> Lines:
    """Time our methods against 30 textbook iterations, or 200 for the converged solver."""
    single, double = PAPER.sample(1024, 2, torch.complex64), PAPER.sample(128, 3)
    parts = [hard("far apart", seed) for seed in range(32)]
    channels, noise = (
        torch.cat([getattr(p, n) for p in parts]) for n in ("channels", "noise_power")
    )
    pairs = ncjt.Problem(channels, noise, serving=parts[0].serving[0])
    yield ["textbook, 30 iterations", format_time(warm_seconds(baseline)), ""]
    converged = ncjt.solve(single).wsr.mean()
    for name in ("default", "fast"):
        options: dict[str, Any] = AUTO | {"checkpoint": name}
        share = ncjt.solve(single, **options).wsr.mean() / converged
        case = f"`auto` of `{name}`, complex64, 1024 networks, {share:.1%} of the solver's WSR"
        yield speed_up(case, solving(single, **options), 1024)
    yield speed_up("`fast`, complex64, 1024 networks", solving(single, **FAST), 1024)
    yield speed_up("`fast`, complex64, one per call", solving(single[0], CALLS, **FAST), CALLS)
    yield speed_up("`fast`, complex128, 128 networks", solving(double, **FAST), 128, turns=3)
    yield speed_up(
        "`default`, complex64, 1024 networks", solving(single, method="unfolded"), 1024, turns=3
    )
    yield speed_up('`fast`, 512 "far apart" networks', solving(pairs, **FAST), 512)
    case = "`rwmmse-lsa`, 128 networks, against 200 iterations"
    yield speed_up(case, solving(double), 128, partial(baseline, 200), 3)


def other_kinds() -> Lines:
    """Time a coherent and a wideband family, repeated to fill a batch, against `rwmmse-lsa`.

    A coherent band and the book's network are timed against the textbook.
    """
    band = ncjt.Scenario(tones=272, subband=4, coherent=True).sample(2, 0, torch.complex64)
    case = "`fast`, complex64, per subcarrier of a coherent band in subbands of 4"
    yield speed_up(case, partial(ncjt.solve, band, **FAST), 2 * 272, turns=3)
    book = coherent("book")[torch.arange(FAMILY_BATCH) % 3].to(dtype=torch.complex64)
    case = f'`default`, complex64, {FAMILY_BATCH} "book" networks'
    yield speed_up(case, partial(ncjt.solve, book, "unfolded"), FAMILY_BATCH, turns=3)
    for family, few in (
        ("coherent paper", coherent("coherent paper")),
        ("subbands", wide("subbands")),
    ):
        problem = few[torch.arange(FAMILY_BATCH) % len(few)].to(dtype=torch.complex64)
        for name, options in (("auto", AUTO), ("fast", FAST)):
            solver = partial(ncjt.solve, problem)
            seconds, ratio = in_turns(partial(solver, **options), solver, 3)
            case = f'`{name}`, complex64, {FAMILY_BATCH} "{family}" networks'
            yield [case, format_time(seconds / FAMILY_BATCH), f"{1 / ratio:.1f}× `rwmmse-lsa`"]


def in_torch() -> Lines:
    """Time the torch path, which runs for gradients and on a machine without a compiler."""
    single, double = PAPER.sample(128, 2, torch.complex64), PAPER.sample(16, 3)
    yield speed_up(
        "`fast` in torch, 128 networks", solving(single, backend="torch", **FAST), 128, turns=3
    )
    work = solving(double, backend="torch")
    yield speed_up(
        "`rwmmse-lsa` in torch, 16 networks, likewise", work, 16, partial(baseline, 200), 1
    )


def against_the_model() -> Lines:
    """Time the methods that do not iterate, on the same complex64 networks as `fast`."""
    problem = PAPER.sample(1024, 2, torch.complex64)
    methods: dict[str, dict[str, Any]] = {f"`{m}`": {"method": m} for m in ("mrt", "ezf", "rzf")}
    methods["`rwmmse`, no iteration"] = {"method": "rwmmse", "max_iterations": 0}
    for name, options in methods.items():
        seconds, ratio = in_turns(solving(problem, **options), solving(problem, **FAST), 3)
        yield [name, format_time(seconds / len(problem)), f"{ratio:.2f} of `fast`"]


def other_sizes() -> Lines:
    """Time single-antenna links, and one large network on one thread and on all."""
    for links in (10, 30, 50):
        problem = ncjt.Scenario(links, links, 1, 1, 1, 20).sample(16, seed=0)
        times = [warm_seconds(solving(problem, **options)) / 16 for options in (FAST, {})]
        yield [
            f"{links} single-antenna links: `fast`, `rwmmse-lsa`",
            ", ".join(map(format_time, times)),
            "",
        ]
    problem, threads = ncjt.Scenario(64, 80, 16, 2, 4).sample(1, seed=0), torch.get_num_threads()

    def on_one_thread(work: Work) -> None:
        torch.set_num_threads(1)
        work()
        torch.set_num_threads(threads)

    for method in ("unfolded", "rwmmse-lsa"):
        work = solving(problem, method=method)
        seconds, ratio = in_turns(
            work, partial(on_one_thread, work), 5 if method == "unfolded" else 1
        )
        case = f"`{method}`, one network of I K N M = 64 80 2 16"
        yield [case, format_time(seconds), f"{1 / ratio:.2f}× one thread"]


def memory() -> Lines:
    """Measure the peak memory beyond the input and the output, in a fresh process."""
    for networks, options in ((10240, {"method": "unfolded"}), (2560, {"max_iterations": 10})):
        code = PEAK_MEMORY.format(scenario=PAPER, networks=networks, options=options)
        peak = int(subprocess.check_output([sys.executable, "-c", code], text=True).split()[1])
        case = f"working memory of `{options.get('method', 'rwmmse-lsa')}`, {networks} networks"
        yield [case, f"{peak / 1e6:.0f} MB", ""]


def first_call() -> Lines:
    """Time the compilation of one precision, which the first call on a machine pays for."""
    code = "from unfolded_ncjt.native.build import library; import time; t = time.time(); "
    code += "library(False); print(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", code], os.environ | {"NCJT_CACHE": cache}
        times = [float(subprocess.check_output(command, env=environment)) for _ in range(2)]
    yield ["compiling once, then loading from the cache", ", ".join(map(format_time, times)), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brief", action="store_true", help="only the first two groups of rows")
    parts = [against_the_textbook(), against_the_model()]
    if not parser.parse_args().brief:
        parts += [other_kinds(), other_sizes(), in_torch(), memory(), first_call()]
    backend = ncjt.solve(PAPER.sample(1), "unfolded").backend
    print(f"{backend} path, {torch.get_num_threads()} threads, torch {torch.__version__}")
    print(aligned(["Case", "Per network", "Speed"], [line for part in parts for line in part]))


if __name__ == "__main__":
    main()
