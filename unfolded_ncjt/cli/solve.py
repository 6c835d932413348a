"""`ncjt solve`."""

import argparse
import time

from ..core.solution import Solution
from ..files.formats import load_solution, require_output, save_solution
from ..files.importing import describe
from ..methods import DEFAULT_METHOD, METHODS, configure, solve
from ..solvers.method import STARTS
from . import sources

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
    "refine",
    "backend",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method", default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (default {DEFAULT_METHOD})"
    )
    parser.add_argument("--out", help="write the solution to this .npz or .mat file")
    parser.add_argument("--snr-db", type=float, help="sets the noise (default 10 when drawing)")
    sources.add_device_argument(parser)
    sources.add_source_arguments(parser, networks=16)
    add = parser.add_argument_group("options of the method").add_argument
    switch = argparse.BooleanOptionalAction
    add("--streams", type=int, metavar="D", help="streams on each serving link")
    add("--stream-limit", action=switch, help="at most N streams per UE (default on)")
    add("--start", help=f"{', '.join(STARTS)}, or a solution file")
    add("--max-iterations", type=int, metavar="N", help="default 500")
    add("--tolerance", type=float, help="share of the WSR left to gain (default 1e-4)")
    add("--warmup", type=int, metavar="N", help="iterations before streams are selected")
    add("--accelerate", action=switch, help="long strides and momentum")
    add("--moves", action=switch, help="let streams that are off come back (default on)")
    add("--restarts", type=int, metavar="N", help="extra runs from random starts")
    add("--checkpoint", help="default, fast or a path")
    add("--refine", type=int, metavar="N", help="exact iterations after the model")
    add("--arithmetic", help="the model's precision: auto (default), single or double")
    add("--backend", help="auto (default), native or torch")


def run(arguments: argparse.Namespace) -> None:
    options = sources.given(arguments, OPTIONS)
    if arguments.arithmetic is not None:
        options["precision"] = arguments.arithmetic  # --precision is that of the channels
    if "." in options.get("start", ""):
        options["start"] = load_solution(options["start"]).precoders
    configure(arguments.method, options)
    device = sources.device_from(arguments)
    sources.refuse_overwriting_input(arguments)
    problem = sources.problem_from(arguments, arguments.snr_db)
    if arguments.out is not None:
        require_output(arguments.out, problem.channels.nbytes)
    print(describe(problem), flush=True)
    began = time.perf_counter()
    solution = solve(problem.to(device), arguments.method, **options)
    print(summary(solution, time.perf_counter() - began))
    if arguments.out is not None:
        save_solution(solution, arguments.out)
        print(f"wrote {arguments.out}")


def summary(solution: Solution, seconds: float) -> str:
    """The result in two lines."""
    wsr, iterations = solution.wsr.double(), solution.iterations.double().mean()
    if solution.method == "unfolded":
        effort = f"{iterations:.0f} layers"
    elif iterations == 0 and solution.converged.all():
        effort = "closed form"
    else:
        stopped = f"{int(solution.converged.sum())} of {wsr.numel()} converged"
        effort = f"{iterations:.1f} iterations on average, {stopped}"
    return (
        f"{solution.method}: mean WSR {wsr.mean():.3f} bit/s/Hz "
        f"(from {wsr.min():.3f} to {wsr.max():.3f})\n"
        f"{effort}, {seconds:.3g} s on the {solution.backend} path"
    )
