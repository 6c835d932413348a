"""`ncjt solve`."""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from ..core.problem import Problem
from ..core.solution import Solution
from ..files.description import describe
from ..files.own_formats.chunked import require_chunked_output, writing_in_chunks
from ..files.own_formats.solutions import load_solution, save_solution
from ..files.own_formats.storage import require_output
from ..methods import DEFAULT_METHOD, METHODS, configure, solve
from ..solvers.method import STARTS, Method
from ..support.checks import InputError
from ..support.memory import free_bytes, require_memory
from ..support.progress import progress_bar
from . import sources
from .summary import Tally

OPTIONS = (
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
"""Channels, their truth, precoders and working memory, in sizes of the channels."""
LARGEST_CHUNK = 2**28


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method", default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (default {DEFAULT_METHOD})"
    )
    parser.add_argument("--out", help="write the solution to this .npz or .mat file")
    parser.add_argument("--snr-db", type=float, help="sets the noise (default 10 when drawing)")
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="a bar (default: in a terminal)"
    )
    sources.add_device_argument(parser)
    sources.add_source_arguments(parser, networks=16)
    add = parser.add_argument_group("options of the method").add_argument
    switch = argparse.BooleanOptionalAction
    add("--streams", type=int, metavar="D", help="streams on each serving link")
    add(
        "--stream-limit",
        action=switch,
        help="at most N streams per UE (default on, but off for sdr, brnb and inap-admm)",
    )
    add("--start", help=f"{', '.join(STARTS)}, or a solution file")
    add(
        "--max-iterations",
        type=int,
        metavar="N",
        help="default 500, or 200 if fair; for brnb 1000 rounds",
    )
    add(
        "--tolerance",
        type=float,
        help="share of the WSR left to gain (1e-4, or 1e-3 if fair); for brnb the gap (0.01)",
    )
    add("--warmup", type=int, metavar="N", help="iterations before streams are selected")
    add("--accelerate", action=switch, help="long strides and momentum")
    add("--moves", action=switch, help="search beyond the first optimum (default on)")
    add("--restarts", type=int, metavar="N", help="extra runs from random starts")
    add("--min-rates", type=sources.numbers, metavar="R", help="for sdr: one, or one per UE")
    add("--objective", help="sum (default), proportional or max-min; for sdr only max-min")
    add("--uplink-power", type=float, metavar="W", help="for rzf and l-mmse: sets their ridge")
    add("--power-exponent", type=float, help="for rzf and l-mmse: 0 is equal powers (default 0.5)")
    add("--time-limit", type=float, metavar="S", help="for brnb: seconds per network")
    add("--checkpoint", help="default, fast, fair or a path")
    add("--layers", type=int, metavar="N", help="run the model at this depth")
    add("--starts", type=int, metavar="N", help="race the model from so many starts")
    add("--refine", type=int, metavar="N", help="classic iterations after the model")
    add("--arithmetic", help="the model's precision: auto (default), single or double")
    add("--backend", help="auto (default), native or torch")


def run(arguments: argparse.Namespace) -> None:
    options = sources.given(arguments, OPTIONS)
    if arguments.arithmetic is not None:
        options["precision"] = arguments.arithmetic  # --precision is that of the channels
    if "." in options.get("start", ""):
        options["start"] = load_solution(options["start"]).precoders
    solver = configure(arguments.method, options)
    device = sources.device_from(arguments)
    sources.refuse_overwriting_input(arguments)
    options["progress"] = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    if arguments.method == "brnb" and arguments.progress is None:
        del options["progress"]  # its bar is on by default, since it may run for hours
    tally = Tally()

    def solved(problem: Problem, **more: Any) -> Solution:
        began = time.perf_counter()
        solution = solve(problem.to(device), arguments.method, **options | more)
        tally.add(problem, solution, time.perf_counter() - began)
        return solution

    with sources.networks_from(arguments, arguments.snr_db) as networks:
        if networks.in_parts and not networks.fit(COPIES):
            _solve_in_chunks(networks, solved, options, arguments)
        else:
            _solve_at_once(networks, solved, solver, arguments)
    print("\n".join(tally.lines()))
    if arguments.out is not None:
        print(f"wrote {arguments.out}")


def _solve_at_once(
    networks: sources.Networks,
    solved: Callable[..., Solution],
    solver: Method,
    arguments: argparse.Namespace,
) -> None:
    if not arguments.file:  # a refusal must not wait for the draw
        working = solver.bytes_each(networks.read(0, 1))
        require_memory(f"solving {networks.count:,} networks", 2 * networks.bytes + working)
    problem = networks.read(0, networks.count)
    if arguments.out is not None:
        require_output(arguments.out, problem.channels.nbytes)
    print(describe(problem), flush=True)
    solution = solved(problem)
    if arguments.out is not None:
        save_solution(solution, arguments.out)


def _solve_in_chunks(
    networks: sources.Networks,
    solved: Callable[..., Solution],
    options: dict[str, Any],
    arguments: argparse.Namespace,
) -> None:
    """Read, solve and write as many networks at a time as fit with ease."""
    count, start = networks.count, options.get("start")
    size = max(1, min(LARGEST_CHUNK, free_bytes() // (2 * COPIES)) * count // networks.bytes)
    if isinstance(start, Tensor) and len(start) != count:
        raise InputError(f"--start has {len(start)} networks, but there are {count}")
    # Ctrl-C must end the run, and not only the search in hand.
    more: dict[str, Any] = {"survive_interrupt": False} if arguments.method == "brnb" else {}
    with ExitStack() as stack:
        keep = None
        if arguments.out is not None:
            require_chunked_output(arguments.out, networks.read(0, 1).channels.nbytes * count)
            keep = stack.enter_context(writing_in_chunks(arguments.out, count))
        stack.enter_context(progress_bar(arguments.method, count, options.get("progress", False)))
        for first in range(0, count, size):
            end = min(first + size, count)
            if isinstance(start, Tensor):
                more["start"] = start[first:end]
            try:
                problem = networks.read(first, end)
                if first == 0:
                    print(
                        f"{count:,} networks, in chunks. The first has\n{describe(problem)}",
                        flush=True,
                    )
                solution = solved(problem, **more)
            except InputError as error:
                raise InputError(
                    f"in networks {first} to {end - 1}, counted anew: {error}"
                ) from None
            if keep is not None:
                keep(solution)
