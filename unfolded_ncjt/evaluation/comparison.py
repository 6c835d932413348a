"""A model against the classic methods, on the same networks."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ..core.problem import Problem
from ..methods import solve
from ..protocol import fronthaul_reals
from ..solvers.loop import pad_history
from ..unfolded.model import UnfoldedModel, untrained
from .sharding import Group
from .statistics import mean_and_interval

CONVERGED = "RWMMSE-LSA, converged"
CUTS = (1, 2, 3, 5, 10, 20, 50)
"""Iteration counts at which the classic solvers are timed for the plot against time."""
Row = dict[str, Any]


class Contender(NamedTuple):
    """A method with its options, and its name in tables and plots."""

    label: str
    method: str
    options: dict[str, Any]


class Measurement(NamedTuple):
    """One contender on a batch. `history` is [B, T + 1], and the other tensors are [B]."""

    wsr: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor
    fronthaul: Tensor
    raw_fronthaul: Tensor
    seconds_per_network: float
    backend: str


@dataclass(frozen=True)
class Comparison:
    """The results as rows of plain values.

    Attributes:
        summary: one row per SNR and contender.
        by_iteration: mean WSR against the iteration, at `focus_snr_db`.
        by_time: mean WSR against the time per network, at `focus_snr_db`.
    """

    summary: list[Row]
    by_iteration: list[Row]
    by_time: list[Row]
    focus_snr_db: float


def contenders(model: UnfoldedModel, refine: int) -> list[Contender]:
    """The model, its untrained self and the classic methods."""
    depth = model.architecture.layers + refine
    name = f"{model.architecture.layers} layers" + (f" + {refine} exact" if refine else "")
    return [
        Contender("Local EZF", "ezf", {}),
        Contender("RWMMSE", "rwmmse", {}),
        Contender(CONVERGED, "rwmmse-lsa", {}),
        Contender(
            f"RWMMSE-LSA, {depth} iterations",
            "rwmmse-lsa",
            {"max_iterations": depth, "tolerance": 0},
        ),
        Contender(
            f"Untrained, {name}", "unfolded", {"checkpoint": untrained(model), "refine": refine}
        ),
        Contender(f"Unfolded, {name}", "unfolded", {"checkpoint": model, "refine": refine}),
    ]


def measure(
    problem: Problem, method: str, options: dict[str, Any], group: Group | None = None
) -> Measurement:
    """Solve and time, each process its share. Times add up, as if one process had done it all."""
    group = group or Group()
    mine = group.share(problem)
    _finish(mine)
    began = time.perf_counter()
    solution = solve(mine, method, **options)
    _finish(mine)
    seconds = (time.perf_counter() - began) / len(mine)
    # Local EZF needs no central unit.
    loads = [load * (method != "ezf") for load in fronthaul_reals(mine, solution.streams)]
    scalars = [solution.wsr, solution.iterations, solution.converged, *loads]
    scalars.append(torch.full_like(solution.wsr, seconds))
    columns = torch.stack([scalar.double() for scalar in scalars], 1)
    parts = group.gather(torch.cat([columns, solution.history.double()], 1))
    whole = torch.cat([pad_history(part, max(p.shape[1] for p in parts)) for part in parts])
    wsr, iterations, converged, load, raw_load, times = whole[:, :6].unbind(1)
    return Measurement(
        wsr,
        iterations,
        converged,
        whole[:, 6:],
        load,
        raw_load,
        float(times.mean()),
        solution.backend,
    )


def compare(
    cases: Sequence[tuple[float, Problem]], model: UnfoldedModel, refine: int, group: Group
) -> Comparison:
    """Run every contender on each (SNR in dB, networks) case. The middle case is the focus."""
    field = contenders(model, refine)
    focus = len(cases) // 2
    climbers = [contender for contender in field if contender.label in ("RWMMSE", CONVERGED)]
    for contender in field:
        solve(cases[0][1][:1], contender.method, **contender.options)  # warms caches
    summary, by_iteration, by_time = [], [], []
    total = len(cases) * len(field) + len(climbers) * len(CUTS)
    with tqdm(total=total, disable=True if group.rank else None, leave=False) as progress:

        def measured(problem: Problem, contender: Contender, **more: Any) -> Measurement:
            result = measure(problem, contender.method, contender.options | more, group)
            progress.update()
            return result

        for index, (snr_db, problem) in enumerate(cases):
            results = {contender.label: measured(problem, contender) for contender in field}
            for contender in field:
                label, result = contender.label, results[contender.label]
                summary.append(_summary_row(snr_db, label, result, results[CONVERGED]))
                if index != focus:
                    continue
                curve = enumerate(result.history.mean(0).tolist())
                by_iteration += [{"method": label, "iteration": t, "wsr": v} for t, v in curve]
                cuts = [t for t in CUTS if t < result.iterations.min()]
                for cut in cuts if contender in climbers else ():
                    short = measured(problem, contender, max_iterations=cut, tolerance=0)
                    by_time.append(_time_row(label, short))
                by_time.append(_time_row(label, result))
    return Comparison(summary, by_iteration, by_time, cases[focus][0])


def _summary_row(snr_db: float, label: str, result: Measurement, best: Measurement) -> Row:
    mean, interval = mean_and_interval(result.wsr)
    reference = float(best.wsr.mean())
    return {
        "snr_db": snr_db,
        "method": label,
        "wsr": mean,
        "wsr_ci95": interval,
        "share": mean / reference if reference > 0 else None,
        "ms_per_network": 1e3 * result.seconds_per_network,
        "iterations": float(result.iterations.mean()),
        "converged": float(result.converged.mean()),
        "fronthaul_reals": float(result.fronthaul.mean()),
        "fronthaul_reals_raw": float(result.raw_fronthaul.mean()),
        "backend": result.backend,
        "networks": len(result.wsr),
    }


def _time_row(label: str, result: Measurement) -> Row:
    return {
        "method": label,
        "iterations": float(result.iterations.mean()),
        "ms_per_network": 1e3 * result.seconds_per_network,
        "wsr": float(result.wsr.mean()),
    }


def _finish(problem: Problem) -> None:
    if problem.channels.is_cuda:
        torch.cuda.synchronize(problem.channels.device)
