"""Timing one contender, and scoring its precoders like everyone else's."""

import math
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.feasibility import unchecked_feasible, violations
from ..core.problem import Problem
from ..core.rates import rates, shaped_precoders
from ..core.solution import Solution
from ..protocol import fronthaul_reals
from ..solvers.loop import pad_history
from .contenders import Contender, Stored, private_copy
from .sharding import Group

FAULTS = ("not finite", "power", "serving", "streams")


class Measurement(NamedTuple):
    """One contender on a batch.

    Attributes:
        columns: name → [B], NaN where the contender does not tell. Each of `FAULTS` is one.
        history: [B, T + 1], or None for bare precoders.
        mode: the transmission that the rates assume.
        backend: the code that ran, if it was ours.
    """

    columns: dict[str, Tensor]
    history: Tensor | None
    mode: str
    backend: str | None

    def mean(self, name: str) -> float | None:
        """The mean of a column; None if it is unknown."""
        value = float(self.columns[name].mean())
        return None if math.isnan(value) else value


def measure(problem: Problem, contender: Contender, group: Group | None = None) -> Measurement:
    """Solve and time, each process its share. Times add up, as if one process had done it all."""
    group = group or Group()
    run = group.share(len(problem))
    mine = problem[run] if group.size > 1 else problem
    name = f"the answer of {contender.label!r}"
    if isinstance(contender.method, Stored):
        answer, seconds = contender.method, math.nan
        precoders = shaped_precoders(name, problem, _precoders(answer))[run]
    else:
        answer, seconds = _timed(contender, mine)
        shaped_like = mine.as_batch() if isinstance(contender.method, nn.Module) else mine
        precoders = shaped_precoders(name, shaped_like, _precoders(answer))
    solution = answer if isinstance(answer, Solution) else None
    mode = solution.mode if solution else "ncjt"
    with torch.no_grad():
        columns = _scores(mine.as_batch(), precoders, mode)
    unknown = torch.full_like(columns["wsr"], math.nan)
    columns["ms_per_network"] = torch.full_like(unknown, 1e3 * seconds / len(mine))
    columns |= dict.fromkeys(("iterations", "converged", "fronthaul", "raw_fronthaul"), unknown)
    history = None
    if solution and not isinstance(contender.method, Stored):
        columns |= {"iterations": solution.iterations, "converged": solution.converged}
        parts = group.gather(torch.atleast_2d(solution.history))
        history = torch.cat([pad_history(part, max(p.shape[1] for p in parts)) for part in parts])
    if solution and contender.name:
        # Local EZF needs no central unit.
        loads = (x * (contender.name != "ezf") for x in fronthaul_reals(mine, solution.streams))
        columns |= zip(("fronthaul", "raw_fronthaul"), loads, strict=True)
        if solution.exchanged is not None:
            columns["fronthaul"] = solution.exchanged
    table = torch.stack([column.double().flatten() for column in columns.values()], 1)
    whole = dict(zip(columns, torch.cat(group.gather(table)).unbind(1), strict=True))
    return Measurement(whole, history, mode, solution.backend if solution else None)


def _precoders(answer: Any) -> Any:
    return answer.precoders if isinstance(answer, Solution) else answer


def _timed(contender: Contender, problem: Problem) -> tuple[Any, float]:
    given = problem if contender.name else private_copy(problem)
    finish(problem.channels.device)
    began = time.perf_counter()
    answer = contender.answer(given)
    finish(problem.channels.device)
    return answer, time.perf_counter() - began


def _scores(batch: Problem, precoders: Tensor, mode: str) -> dict[str, Tensor]:
    """The WSR as given and once mended, and the faults. A network with a NaN scores zero."""
    batch, precoders = batch.to(dtype=torch.complex128), precoders.to(torch.complex128)
    finite = precoders.isfinite().flatten(1).all(1)
    precoders = torch.where(finite.view(-1, 1, 1, 1, 1), precoders, 0)
    faults = {"not finite": ~finite} | violations(batch, precoders, mode)
    feasible = ~torch.stack(list(faults.values())).any(0)
    wsr = mended = (batch.weights * rates(batch, precoders, mode)).sum(1)
    if not feasible.all():
        mended = (
            batch.weights * rates(batch, unchecked_feasible(batch, precoders, mode), mode)
        ).sum(1)
    return {
        "wsr": wsr,
        "wsr_feasible": torch.where(feasible, wsr, mended),
        "feasible": feasible,
    } | faults


def finish(device: torch.device) -> None:
    """Wait for a GPU, whose calls return before their work is done."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
