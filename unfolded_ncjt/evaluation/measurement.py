"""Timing one entry of a comparison, and scoring its precoders."""

import math
import time
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..network.objectives import METRICS, Objective, score
from ..problem.criteria import SUM_RATE, TOLERANCE, Criteria, not_warning_of_unmet
from ..problem.parts import limited_networks, pad_history
from ..problem.precoders import shaped_precoders
from ..problem.problem import Problem, as_scored, groups_of, in_mode, without_truth
from ..problem.solution import Solution
from ..protocol import fronthaul_reals
from ..scoring.feasibility import ap_powers, unchecked_feasible, violations
from ..scoring.rates import rates
from ..solvers.fairness import judge_of, without_unreachable
from .entries import Entry, Stored, private_copy
from .sharding import Group

VIOLATIONS = ("not finite", "power", "antenna power", "serving", "streams")
VALUE = "value"
"""The metric under criteria that need steering. It is NaN where the constraints are not met."""
LOCAL = ("ezf", "rzf", "l-mmse")
"""The methods that need no central unit."""


class Measurement(NamedTuple):
    """The results of one entry on a batch.

    Attributes:
        columns: a value [B] under each name, including those of `VIOLATIONS`. It is NaN where the
            method does not give it.
        rates: the rates [B, K] on the true channels.
        history: the score [B, T + 1] after each iteration, on the channels that the method knew. It
            assumes successive cancellation, whatever the receiver of the other fields. It is the
            final score alone [B, 1] for bare or stored precoders, and for another objective.
        mode: the transmission that the rates assume: "ncjt", "partial" or "cjt".
        backend: the code that ran, if it was ours.
    """

    columns: dict[str, Tensor]
    rates: Tensor
    history: Tensor
    mode: str
    backend: str | None

    def mean(self, name: str) -> float | None:
        """Return the mean of a column, or None if it is unknown."""
        value = float(self.columns[name].nanmean())
        return None if math.isnan(value) else value

    def scaled(self, factor: float) -> "Measurement":
        """Return the measurement with every rate multiplied by `factor`."""
        names = (*METRICS, "wsr_promised", "wsr_feasible")
        columns = self.columns | {name: factor * self.columns[name] for name in names}
        rates, history = factor * self.rates, factor * self.history
        return self._replace(columns=columns, rates=rates, history=history)


def metric_of(criteria: Criteria) -> str:
    """The column by which methods are compared."""
    return VALUE if criteria.needs_steering else METRICS[Objective.named(criteria.objective_name)]


def measure(
    problem: Problem,
    entry: Entry,
    group: Group | None = None,
    criteria: Criteria = SUM_RATE,
    receiver: str = "sic",
) -> Measurement:
    """Run, time and score an entry. Each process takes its shard, and their times are added up."""
    group = group or Group()
    shard = group.shard(len(problem))
    local = problem[shard] if group.size > 1 else problem
    known = local.truth if entry.knows_truth else without_truth(local)
    name = f"the answer of {entry.label!r}"
    if isinstance(entry.method, Stored):
        answer, seconds = entry.method, math.nan
        precoders = shaped_precoders(name, problem, _precoders(answer))[shard]
    else:
        answer, seconds = _timed(entry, known, criteria.needs_steering)
        shaped_like = local.as_batch() if isinstance(entry.method, nn.Module) else local
        precoders = shaped_precoders(name, shaped_like, _precoders(answer))
    solution = answer if isinstance(answer, Solution) else None
    mode = solution.mode if solution else groups_of(problem).mode
    columns, delivered = _scores(as_scored(local), precoders, mode, receiver)
    if criteria.needs_steering:
        judge, numbers = judge_of(criteria, problem), torch.arange(len(problem))[shard]
        sent = ap_powers(local.as_batch(), torch.where(precoders.isfinite(), precoders, 0))
        value = judge.value(delivered, sent, numbers)
        met = judge.shortfalls(delivered, sent, numbers).amax(1) <= TOLERANCE
        met &= ~columns["not finite"]
        columns |= {"met": met, VALUE: torch.where(met, value, torch.nan)}
    exact = local.true_channels is None
    promised = columns if exact else _scores(known, precoders, mode, receiver)[0]
    columns["wsr_promised"] = promised["wsr"]
    unknown = torch.full_like(columns["wsr"], math.nan)
    columns["ms_per_network"] = torch.full_like(unknown, 1e3 * seconds / len(local))
    columns |= dict.fromkeys(("iterations", "converged", "fronthaul", "raw_fronthaul"), unknown)
    run = None if isinstance(entry.method, Stored) else solution
    if run:
        columns |= {"iterations": run.iterations, "converged": run.converged}
    if criteria.needs_steering:
        follows = run is not None and run.objective == criteria.objective_name
        curves = torch.atleast_2d(run.history) if run and follows else value[:, None]
    elif run and _has_history_of(run, criteria.objective_name):
        curves = _as_scores(run, local.as_batch())
    else:
        final = promised if receiver == "sic" else _scores(known, precoders, mode, "sic")[0]
        curves = final[metric_of(criteria)][:, None]
    parts = group.gather(curves)
    length = max(part.shape[1] for part in parts)
    history = torch.cat([pad_history(part, length) for part in parts])
    if solution and entry.name:
        columns["fronthaul"], columns["raw_fronthaul"] = _fronthaul(local, solution)
    table = torch.stack([column.double().flatten() for column in columns.values()], 1)
    whole = dict(zip(columns, torch.cat(group.gather(table)).unbind(1), strict=True))
    backend = solution.backend if solution else None
    return Measurement(whole, torch.cat(group.gather(delivered)), history, mode, backend)


def _fronthaul(problem: Problem, solution: Solution) -> tuple[Tensor, Tensor]:
    """Count the real numbers [B] that our method exchanges, and those of raw H and P.

    A Gram matrix hides the single antennas, so under their limits the raw ones have to be sent.
    """
    load, raw = fronthaul_reals(problem, solution.streams)
    if (limited := limited_networks(problem)) is not None:
        load = torch.where(limited, raw, load)
    if solution.exchanged is not None:
        load = solution.exchanged
    return (0 * load, 0 * raw) if solution.method in LOCAL else (load, raw)


def _as_scores(solution: Solution, batch: Problem) -> Tensor:
    """Return the history [B, T + 1], with Σ α ln R turned into the geometric mean."""
    history = torch.atleast_2d(solution.history)
    if solution.objective != "proportional":
        return history
    total = without_unreachable(batch, batch.serving).weights.sum(1, keepdim=True)
    return (history / total).exp().nan_to_num()


def _has_history_of(solution: Solution, objective: str) -> bool:
    """Tell whether the history is of that objective. That of `sdr` is always the WSR."""
    recorded = "sum" if solution.method == "sdr" else solution.objective
    return solution.receiver == "sic" and objective == recorded


def _precoders(answer: Any) -> Any:
    return answer.precoders if isinstance(answer, Solution) else answer


def _timed(entry: Entry, problem: Problem, expects_unmet: bool) -> tuple[Any, float]:
    given = problem if entry.name else private_copy(problem)
    synchronize(problem.channels.device)
    began = time.perf_counter()
    with not_warning_of_unmet() if expects_unmet else nullcontext():
        answer = entry.answer(given)
    synchronize(problem.channels.device)
    return answer, time.perf_counter() - began


@torch.no_grad()
def _scores(
    problem: Problem, precoders: Tensor, mode: str, receiver: str
) -> tuple[dict[str, Tensor], Tensor]:
    """Return the columns of scores and violations, and the rates. A network with a NaN gets 0."""
    batch = in_mode(problem.as_batch(), mode).to(dtype=torch.complex128)
    precoders = precoders.to(torch.complex128)
    finite = precoders.isfinite().flatten(1).all(1)
    precoders = torch.where(finite.view(-1, *[1] * (precoders.ndim - 1)), precoders, 0)
    broken = {"not finite": ~finite} | violations(batch, precoders)
    feasible = ~torch.stack(list(broken.values())).any(0)
    reached = rates(batch, precoders, receiver=receiver)
    counted = without_unreachable(batch, batch.serving).weights
    fair = {METRICS[kind]: score(kind, counted, reached) for kind in list(Objective)[1:]}
    wsr = wsr_feasible = (batch.weights * reached).sum(1)
    if not feasible.all():
        repaired = rates(batch, unchecked_feasible(batch, precoders), receiver=receiver)
        wsr_feasible = torch.where(feasible, wsr, (batch.weights * repaired).sum(1))
    return {"wsr": wsr, "wsr_feasible": wsr_feasible, "feasible": feasible} | fair | broken, reached


def synchronize(device: torch.device) -> None:
    """Wait for a GPU, whose calls return before their work is done."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()
