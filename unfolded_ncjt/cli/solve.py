"""`ncjt solve`."""

import argparse
import dataclasses
import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, get_args

from torch import Tensor

from ..files.description import describe
from ..files.layouts.axes import totals
from ..files.own_formats.chunked import require_chunked_output, writing_in_chunks
from ..files.own_formats.solutions import load_solution, save_solution
from ..files.own_formats.storage import require_output
from ..methods import DEFAULT_METHOD, METHODS, TABLE, configure, solve
from ..problem.precoders import precoder_shape
from ..problem.problem import Problem, has_sample_axis
from ..problem.solution import Solution
from ..solvers.method import Method
from ..support.checks import InputError
from ..support.docstrings import as_help, documented_options
from ..support.memory import free_bytes, require_memory
from ..support.progress import progress_bar
from ..unfolded.auto_depth import AUTO
from . import sources
from .networks import Networks, networks_from
from .summary import Summary

NOT_FLAGS = ("progress", "seed", "survive_interrupt", "constraints")
"""--progress is the command's own, --seed is that of the networks, and a function needs Python."""
RENAMED = {"precision": "arithmetic"}
"""--precision is that of the channels."""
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
    described = documented_options(solve)
    written: dict[str, tuple[Any, str, str]] = {
        "streams": (int, "D", "one count for all links"),
        "start": (str, "NAME|FILE", "precoders are given as a solution file"),
        "min_rates": (sources.numbers, "R", "one value, or one per UE with commas"),
        "max_streams": (sources.numbers, "D", "one value, or one per UE with commas"),
        "circuit_power": (sources.numbers, "W", "one value, or one per AP with commas"),
        "amplifier_efficiency": (sources.numbers, "X", "one value, or one per AP with commas"),
        "layers": (_depth, "N|auto", ""),
    }
    for name, kinds in _method_fields().items():
        kind = next((each for each in (bool, int, float) if each in kinds), str)
        parse, metavar, note = written.get(name, (kind, {int: "N", float: "X"}.get(kind), ""))
        flag = f"--{RENAMED.get(name, name).replace('_', '-')}"
        text = as_help(described.get(name, "")) + f". Here, {note}" * bool(note)
        if parse is bool:
            add(flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            add(flag, type=parse, metavar=metavar, help=text)


def _method_fields() -> dict[str, tuple[Any, ...]]:
    """The options of all the methods that have a flag, with the types that each may have."""
    found = {x.name: x.type for method in TABLE.values() for x in dataclasses.fields(method)}
    return {name: get_args(x) or (x,) for name, x in found.items() if name not in NOT_FLAGS}


def _depth(text: str) -> int | str:
    try:
        return text if text == AUTO else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The method's flags as options of `solve`."""
    given = {name: getattr(arguments, RENAMED.get(name, name)) for name in _method_fields()}
    options = {name: value for name, value in given.items() if value is not None}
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
    summary = Summary.of(arguments)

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
