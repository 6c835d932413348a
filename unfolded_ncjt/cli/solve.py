"""`ncjt solve`."""

import argparse
import time
from collections.abc import Iterator

import torch

from ..core.objectives import Objective, score
from ..core.problem import Problem
from ..core.rates import rates as rates_of
from ..core.solution import Solution
from ..evaluation.statistics import share_with_nothing
from ..files.formats import load_solution, require_output, save_solution
from ..files.importing import describe
from ..methods import DEFAULT_METHOD, METHODS, TABLE, configure, solve
from ..protocol import fronthaul_reals
from ..solvers.fairness import without_unreachable
from ..solvers.method import STARTS, WithObjective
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
    "min_rates",
    "objective",
    "time_limit",
    "uplink_power",
    "power_exponent",
)
MANY_WITH_NOTHING = 0.1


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
    for line in remarks(problem, solution):
        print(line)
    if arguments.out is not None:
        save_solution(solution, arguments.out)
        print(f"wrote {arguments.out}")


def remarks(problem: Problem, solution: Solution) -> Iterator[str]:
    """What only some methods have to say."""
    if solution.method != "sdr":
        yield from remarks_on_rates(problem.as_batch(), solution)
    if solution.upper_bound is not None:
        gap = (solution.upper_bound - solution.wsr).max()
        yield f"mean upper bound {solution.upper_bound.mean():.3f} bit/s/Hz, largest gap {gap:.3g}"
    if solution.exchanged is not None:
        ours = fronthaul_reals(problem, solution.streams.cpu())[0].double().mean()
        yield (
            f"{solution.exchanged.double().mean():,.0f} real numbers exchanged per network; the "
            f"low-interaction protocol would take {ours:,.0f}"
        )
    if solution.method == "sdr" and solution.converged.any():
        solved = solution.converged
        power = solution.precoders.abs().square().sum((-4, -3, -2, -1))[solved].mean()
        least = solution.rates.amin(-1)[solved].mean()
        yield f"where solved: mean total power {power:.4g}, mean least rate {least:.3f} bit/s/Hz"
    if solution.mode == "ncjt" and (solution.streams.sum(-2).cpu() > problem.ue_antennas).any():
        yield "some UEs get more streams than they have antennas, as the stream limit is off"


def remarks_on_rates(batch: Problem, solution: Solution) -> Iterator[str]:
    """What is delivered, and how the weakest UEs fare."""
    rates = torch.atleast_2d(solution.rates).cpu().double()
    if batch.true_channels is not None:
        precoders = solution.precoders.view_as(batch.channels.mT)
        rates = rates_of(batch.truth, precoders, solution.mode).double()
        wsr = (batch.weights * rates).sum(1).mean()
        yield f"delivered on the true channels: mean WSR {wsr:.3f} bit/s/Hz"
    weights = without_unreachable(batch, batch.serving).weights
    if solution.objective != "sum":
        means = (score(kind, weights, rates).mean() for kind in list(Objective)[1:])
        yield "geometric-mean rate {:.3f}, least rate {:.3f} bit/s/Hz, on average".format(*means)
    elif (share := share_with_nothing(rates, weights)) >= MANY_WITH_NOTHING:
        fair = issubclass(TABLE[solution.method], WithObjective)
        flags = ("" if fair else f"--method {DEFAULT_METHOD} ") + "--objective proportional"
        yield f"{share:.0%} of the UEs get nothing; {flags} serves them all"


def summary(solution: Solution, seconds: float) -> str:
    """The result in two lines."""
    wsr, iterations = solution.wsr.double(), solution.iterations.double().mean()
    if solution.method == "unfolded":
        effort = f"{iterations:.0f} layers"
    elif solution.method == "sdr":
        effort = f"{int(solution.converged.sum())} of {wsr.numel()} solved"
    elif iterations == 0 and solution.method != "brnb" and solution.converged.all():
        effort = "closed form"
    else:
        stopped = f"{int(solution.converged.sum())} of {wsr.numel()} converged"
        effort = f"{iterations:.1f} iterations on average, {stopped}"
    return (
        f"{solution.method}: mean WSR {wsr.mean():.3f} bit/s/Hz "
        f"(from {wsr.min():.3f} to {wsr.max():.3f})\n"
        f"{effort}, {seconds:.3g} s on the {solution.backend} path"
    )
