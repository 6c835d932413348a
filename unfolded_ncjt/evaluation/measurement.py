"""Timing one contender, and scoring its precoders like everyone else's."""

import math
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.feasibility import unchecked_feasible, violations
from ..core.objectives import METRICS, Objective, score
from ..core.precoders import shaped_precoders
from ..core.problem import Problem, as_scored, without_truth
from ..core.rates import rates
from ..core.solution import Solution
from ..protocol import fronthaul_reals
from ..solvers.fairness import without_unreachable
from ..solvers.loop import pad_history
from .contenders import Contender, Stored, private_copy
from .sharding import Group

FAULTS = ("not finite", "power", "serving", "streams")
LOCAL = ("ezf", "rzf", "l-mmse")
"""The methods that need no central unit."""


class Measurement(NamedTuple):
    """One contender on a batch.

    Attributes:
        columns: name → [B], NaN where the contender does not tell. Each of `FAULTS` is one.
        rates: [B, K], as delivered.
        history: [B, T + 1], the score on the channels that it knew. None for bare precoders, or
            for a run with another objective.
        mode: the transmission that the rates assume.
        backend: the code that ran, if it was ours.
    """

    columns: dict[str, Tensor]
    rates: Tensor
    history: Tensor | None
    mode: str
    backend: str | None

    def mean(self, name: str) -> float | None:
        """The mean of a column; None if it is unknown."""
        value = float(self.columns[name].mean())
        return None if math.isnan(value) else value

    def scaled(self, factor: float) -> "Measurement":
        """With every rate multiplied by `factor`."""
        names = (*METRICS, "wsr_promised", "wsr_feasible")
        columns = self.columns | {name: factor * self.columns[name] for name in names}
        history = None if self.history is None else factor * self.history
        return self._replace(columns=columns, rates=factor * self.rates, history=history)


def measure(
    problem: Problem, contender: Contender, group: Group | None = None, objective: str = "sum"
) -> Measurement:
    """Solve and time, each process its share. Times add up, as if one process had done it all."""
    group = group or Group()
    run = group.share(len(problem))
    mine = problem[run] if group.size > 1 else problem
    known = mine.truth if contender.knows_truth else without_truth(mine)
    name = f"the answer of {contender.label!r}"
    if isinstance(contender.method, Stored):
        answer, seconds = contender.method, math.nan
        precoders = shaped_precoders(name, problem, _precoders(answer))[run]
    else:
        answer, seconds = _timed(contender, known)
        shaped_like = mine.as_batch() if isinstance(contender.method, nn.Module) else mine
        precoders = shaped_precoders(name, shaped_like, _precoders(answer))
    solution = answer if isinstance(answer, Solution) else None
    mode = solution.mode if solution else "ncjt"
    with torch.no_grad():
        columns, delivered = _scores(as_scored(mine).as_batch(), precoders, mode)
        columns["wsr_promised"] = columns["wsr"]
        if mine.true_channels is not None:
            columns["wsr_promised"] = _scores(known.as_batch(), precoders, mode)[0]["wsr"]
    unknown = torch.full_like(columns["wsr"], math.nan)
    columns["ms_per_network"] = torch.full_like(unknown, 1e3 * seconds / len(mine))
    columns |= dict.fromkeys(("iterations", "converged", "fronthaul", "raw_fronthaul"), unknown)
    history = None
    if solution and not isinstance(contender.method, Stored):
        columns |= {"iterations": solution.iterations, "converged": solution.converged}
    if solution and not isinstance(contender.method, Stored) and _follows(solution, objective):
        parts = group.gather(_as_scores(solution, mine.as_batch()))
        history = torch.cat([pad_history(part, max(p.shape[1] for p in parts)) for part in parts])
    if solution and contender.name:
        loads = (x * (contender.name not in LOCAL) for x in fronthaul_reals(mine, solution.streams))
        columns |= zip(("fronthaul", "raw_fronthaul"), loads, strict=True)
        if solution.exchanged is not None:
            columns["fronthaul"] = solution.exchanged
    table = torch.stack([column.double().flatten() for column in columns.values()], 1)
    whole = dict(zip(columns, torch.cat(group.gather(table)).unbind(1), strict=True))
    return Measurement(
        whole,
        torch.cat(group.gather(delivered)),
        history,
        mode,
        solution.backend if solution else None,
    )


def _as_scores(solution: Solution, batch: Problem) -> Tensor:
    """Its history [B, T + 1], with Σ α ln R turned into the geometric mean."""
    history = torch.atleast_2d(solution.history)
    if solution.objective != "proportional":
        return history
    total = without_unreachable(batch, batch.serving).weights.sum(1, keepdim=True)
    return (history / total).exp().nan_to_num()


def _follows(solution: Solution, objective: str) -> bool:
    """Whether its history is of that objective. That of `sdr` is always the WSR."""
    return objective == ("sum" if solution.method == "sdr" else solution.objective)


def _precoders(answer: Any) -> Any:
    return answer.precoders if isinstance(answer, Solution) else answer


def _timed(contender: Contender, problem: Problem) -> tuple[Any, float]:
    given = problem if contender.name else private_copy(problem)
    finish(problem.channels.device)
    began = time.perf_counter()
    answer = contender.answer(given)
    finish(problem.channels.device)
    return answer, time.perf_counter() - began


def _scores(batch: Problem, precoders: Tensor, mode: str) -> tuple[dict[str, Tensor], Tensor]:
    """The scores, the WSR once mended and the faults; then the rates. A NaN scores zero."""
    batch, precoders = batch.to(dtype=torch.complex128), precoders.to(torch.complex128)
    finite = precoders.isfinite().flatten(1).all(1)
    precoders = torch.where(finite.view(-1, 1, 1, 1, 1), precoders, 0)
    faults = {"not finite": ~finite} | violations(batch, precoders, mode)
    feasible = ~torch.stack(list(faults.values())).any(0)
    reached, counted = (
        rates(batch, precoders, mode),
        without_unreachable(batch, batch.serving).weights,
    )
    fair = {METRICS[kind]: score(kind, counted, reached) for kind in list(Objective)[1:]}
    wsr = mended = (batch.weights * reached).sum(1)
    if not feasible.all():
        mended = (
            batch.weights * rates(batch, unchecked_feasible(batch, precoders, mode), mode)
        ).sum(1)
    return {
        "wsr": wsr,
        "wsr_feasible": torch.where(feasible, wsr, mended),
        "feasible": feasible,
    } | fair | faults, reached


def finish(device: torch.device) -> None:
    """Wait for a GPU, whose calls return before their work is done."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
