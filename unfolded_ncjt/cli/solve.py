"""`ncjt solve`."""

import argparse
import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from ..core.precoders import precoder_shape
from ..core.problem import Problem, has_sample_axis
from ..core.solution import Solution
from ..files.description import describe
from ..files.layouts.axes import totals
from ..files.own_formats.chunked import require_chunked_output, writing_in_chunks
from ..files.own_formats.solutions import load_solution, save_solution
from ..files.own_formats.storage import require_output
from ..methods import DEFAULT_METHOD, METHODS, configure, solve
from ..solvers.method import STARTS, Method
from ..support.checks import InputError
from ..support.memory import free_bytes, require_memory
from ..support.progress import progress_bar
from ..unfolded.auto_depth import AUTO
from . import sources
from .networks import Networks, networks_from
from .summary import Summary

METHOD_OPTIONS = (
    "streams",
    "stream_limit",
    "start",
    "max_iterations",
    "tolerance",
    "warmup",
    "accelerate",
    "moves",
    "restarts",
    "checkpoint",
    "layers",
    "starts",
    "refine",
    "backend",
    "min_rates",
    "objective",
    "time_limit",
    "uplink_power",
    "power_exponent",
)
COPIES = 4
"""The memory of a solve, with its true channels and precoders, as a multiple of the channels."""
MAX_CHUNK_BYTES = 2**28


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        default=DEFAULT_METHOD,
        help=f"one of {', '.join(METHODS)} (default: {DEFAULT_METHOD})",
    )
    parser.add_argument(
        "--out", help="write the solution to this .npz or .mat file (default: only print a summary)"
    )
    sources.add_snr_argument(parser)
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal, and always for brnb)",
    )
    sources.add_device_argument(parser)
    sources.add_source_arguments(parser, networks=16)
    add = parser.add_argument_group("options of the method").add_argument
    switch = argparse.BooleanOptionalAction
    add(
        "--streams",
        type=int,
        metavar="D",
        help="the streams on each serving link (default: a UE's N streams are shared evenly)",
    )
    add(
        "--stream-limit",
        action=switch,
        help="give each UE at most N streams (default: on, except for sdr, brnb and inap-admm)",
    )
    add(
        "--start",
        help=f"the precoders to start from: {', '.join(STARTS)} or a solution file (default: the "
        "method's own, which is ezf for most)",
    )
    add(
        "--max-iterations",
        type=int,
        metavar="N",
        help="the most iterations to run (default: 500, or 200 under a fair objective; 100 for "
        "sdr, and 1000 for brnb)",
    )
    add(
        "--tolerance",
        type=float,
        help="stop when this share of the objective is left to gain (default: 1e-4, or 1e-3 "
        "under a fair objective); for brnb, the gap to the upper bound (default: 0.01)",
    )
    add(
        "--warmup",
        type=int,
        metavar="N",
        help="the iterations before streams are selected (default: 14, or fewer in a short run)",
    )
    add(
        "--accelerate",
        action=switch,
        help="take long strides with momentum (default: on for rwmmse-lsa and rwmmse-lus, and "
        "under a fair objective)",
    )
    add("--moves", action=switch, help="search beyond the first local optimum (default: on)")
    add(
        "--restarts",
        type=int,
        metavar="N",
        help="extra runs from random starts, of which the best is kept (default: 0)",
    )
    add(
        "--min-rates",
        type=sources.numbers,
        metavar="R",
        help="for sdr, the rates to reach in bit/s/Hz: one value, or one per UE with commas "
        "(required, except with --objective max-min)",
    )
    add("--objective", help="sum, proportional or max-min; sdr takes only max-min (default: sum)")
    add(
        "--uplink-power",
        type=float,
        metavar="W",
        help="for rzf, l-mmse and mmse, the UE power that regularises them (default: N times the "
        "AP's budget per stream)",
    )
    add(
        "--power-exponent",
        type=float,
        help="for rzf and l-mmse, an AP shares its budget by this power of its links' gains, so "
        "0 shares it equally (default: 0.5)",
    )
    add(
        "--time-limit",
        type=float,
        metavar="S",
        help="for brnb, the seconds allowed per network (default: no limit)",
    )
    add(
        "--checkpoint",
        help="for unfolded, the model: default, fast, fair or a path (default: default)",
    )
    add(
        "--layers",
        type=_depth,
        metavar="N|auto",
        help="for unfolded, the depth to run, or auto to give each network the depth and the "
        "starts that it needs (default: the model's own)",
    )
    add(
        "--starts",
        type=int,
        metavar="N",
        help="for unfolded, the number of starts, of which the best is kept (default: 1)",
    )
    add(
        "--refine",
        type=int,
        metavar="N",
        help="for unfolded, the iterations of rwmmse that follow the model (default: 0)",
    )
    add(
        "--arithmetic",
        help="for unfolded, the precision of its arithmetic: auto, single or double (default: "
        "auto)",
    )
    add(
        "--backend",
        help="native for compiled code, torch, or auto for compiled code where it can run "
        "(default: auto)",
    )


def _depth(text: str) -> int | str:
    try:
        return text if text == AUTO else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The method's flags as options of `solve`."""
    options = sources.given(arguments, METHOD_OPTIONS)
    if arguments.arithmetic is not None:
        options["precision"] = arguments.arithmetic  # --precision is that of the channels
    if "." in options.get("start", ""):
        options["start"] = load_solution(options["start"]).precoders
    return options


def run(arguments: argparse.Namespace) -> None:
    options = method_options(arguments)
    solver = configure(arguments.method, options)
    device = sources.device_from(arguments)
    sources.refuse_overwriting_input(arguments)
    options["progress"] = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    if arguments.method == "brnb" and arguments.progress is None:
        del options["progress"]  # its bar is on by default, since it may run for hours
    summary = Summary(counts_depths=arguments.layers == AUTO)

    def solve_chunk(problem: Problem, **overrides: Any) -> Solution:
        began = time.perf_counter()
        solution = solve(problem.to(device), arguments.method, **options | overrides)
        summary.add(problem, solution, time.perf_counter() - began)
        return solution

    with networks_from(arguments, arguments.snr_db) as networks:
        if arguments.file and networks.count > 1 and COPIES * networks.bytes > free_bytes():
            _solve_in_chunks(networks, solve_chunk, options, arguments)
        else:
            _solve_at_once(networks, solve_chunk, solver, arguments)
    print("\n".join(summary.lines()))
    if arguments.out is not None:
        print(f"wrote {arguments.out}")


def _precoder_bytes(problem: Problem) -> int:
    return math.prod(precoder_shape(problem)) * problem.channels.element_size()


def description(problem: Problem, networks: Networks) -> str:
    """`describe`, and a hint where a file's subcarriers were folded into the batch."""
    subcarriers = totals(networks.files.axes).get("subcarrier", 1) if networks.files else 1
    if subcarriers == 1 or has_sample_axis(problem):
        return describe(problem)
    hint = f"each of the {subcarriers} subcarriers is a network of its own; --wideband joins them"
    return f"{describe(problem)}\n{hint}"


def read_whole(networks: Networks, solver: Method, arguments: argparse.Namespace) -> Problem:
    """All the networks as one problem, if there is memory for them and --out can be written."""
    if not arguments.file:  # a refusal must not wait for the draw
        one = networks.read(0, 1)
        kept = networks.bytes * (1 + (one.true_channels is not None))
        needed = kept + networks.count * _precoder_bytes(one) + solver.bytes_each(one)
        require_memory(f"solving {networks.count:,} networks", needed)
    problem = networks.read(0, networks.count)
    if arguments.out is not None:
        require_output(arguments.out, _precoder_bytes(problem))
    return problem


def _solve_at_once(
    networks: Networks,
    solve_chunk: Callable[..., Solution],
    solver: Method,
    arguments: argparse.Namespace,
) -> None:
    problem = read_whole(networks, solver, arguments)
    print(description(problem, networks), flush=True)
    solution = solve_chunk(problem)
    if arguments.out is not None:
        save_solution(solution, arguments.out)


def _solve_in_chunks(
    networks: Networks,
    solve_chunk: Callable[..., Solution],
    options: dict[str, Any],
    arguments: argparse.Namespace,
) -> None:
    """Read, solve and write a chunk of networks at a time, using at most half the free memory."""
    count, start = networks.count, options.get("start")
    size = max(1, min(MAX_CHUNK_BYTES, free_bytes() // (2 * COPIES)) * count // networks.bytes)
    if isinstance(start, Tensor) and len(start) != count:
        raise InputError(f"--start has {len(start)} networks, but there are {count}")
    # Ctrl-C must end the run, and not only the search in hand.
    overrides: dict[str, Any] = {"survive_interrupt": False} if arguments.method == "brnb" else {}
    with ExitStack() as stack:
        write = None
        if arguments.out is not None:
            require_chunked_output(arguments.out, _precoder_bytes(networks.read(0, 1)) * count)
            write = stack.enter_context(writing_in_chunks(arguments.out, count))
        stack.enter_context(progress_bar(arguments.method, count, options.get("progress", False)))
        for first in range(0, count, size):
            end = min(first + size, count)
            if isinstance(start, Tensor):
                overrides["start"] = start[first:end]
            try:
                problem = networks.read(first, end)
                if first == 0:
                    text = description(problem, networks)
                    print(f"{count:,} networks, in chunks. The first has\n{text}", flush=True)
                solution = solve_chunk(problem, **overrides)
            except InputError as error:
                raise InputError(
                    f"in networks {first} to {end - 1}, counted anew: {error}"
                ) from None
            if write is not None:
                write(solution)
