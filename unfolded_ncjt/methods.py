"""`solve`: the one table from a name to a method."""

import dataclasses
import functools
from typing import Any

import torch

from .baselines.brnb import Brnb
from .baselines.cjt import Cjt
from .baselines.closed_forms import Ezf, Mrt
from .baselines.fp import Fp
from .baselines.inap_admm import InapAdmm
from .baselines.local_mmse import LocalMmse, Rzf
from .baselines.sca import Sca
from .baselines.sdr import Sdr
from .core.objectives import OBJECTIVES, Objective, score, value_of
from .core.problem import Problem, has_error, require_problem, without_truth
from .core.rates import require_no_overflow
from .core.solution import OPTIONAL_FIELDS, Solution
from .solvers.allocation import RwmmseLsa, RwmmseLus
from .solvers.fairness import warn_of_left_out, without_unreachable
from .solvers.fixed import Rwmmse, Wmmse
from .solvers.loop import pad_history
from .solvers.method import ChunkSolution, Method
from .support.checks import InputError, extremes, require_choice
from .support.memory import UNCHECKED_BYTES, chunks, is_out_of_memory, new_output, require_memory
from .support.progress import progress_bar, report
from .unfolded.method import Unfolded

TABLE: dict[str, type[Method]] = {
    "mrt": Mrt,
    "ezf": Ezf,
    "rzf": Rzf,
    "l-mmse": LocalMmse,
    "wmmse": Wmmse,
    "rwmmse": Rwmmse,
    "rwmmse-lsa": RwmmseLsa,
    "rwmmse-lus": RwmmseLus,
    "unfolded": Unfolded,
    "fp": Fp,
    "sca": Sca,
    "cjt": Cjt,
    "sdr": Sdr,
    "brnb": Brnb,
    "inap-admm": InapAdmm,
}
METHODS = tuple(TABLE)
DEFAULT_METHOD = "rwmmse-lsa"


def configure(method: str, options: dict[str, Any]) -> Method:
    """Look a method up, and check its options."""
    require_choice("method", method, TABLE)
    for name in options.keys() - _options_of(method):
        require_choice(f"{method} option", name, _options_of(method))
    return TABLE[method](**options)


@functools.cache
def _options_of(method: str) -> list[str]:
    return [field.name for field in dataclasses.fields(TABLE[method])]


def solve(problem: Problem, method: str = DEFAULT_METHOD, **options: Any) -> Solution:
    """Design precoders for every network of `problem`.

    Args:
        problem: the networks.
        method: one of `METHODS`.
        **options: the method's own, such as `streams`, `start`, `max_iterations`, `tolerance` or
            `checkpoint`. docs/api.md lists them.

    Each network is solved by itself, and a large batch is cut into chunks. Where the problem's
    tensors require gradients, the precoders and rates carry them.
    """
    require_problem(problem)
    solver = configure(method, options)
    try:
        with progress_bar(method, len(problem), solver.progress and not solver.draws_own_bar):
            return _solve(problem, method, solver)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"solving {problem} by {method} ran out of memory; use fewer networks at a time, or "
            "fewer APs, UEs or antennas"
        ) from None


def _solve(problem: Problem, method: str, solver: Method) -> Solution:
    if solver.needs_known_channels and has_error(problem):
        raise InputError(
            f"method {method} takes the channels as known, but error_power is not zero; use "
            "problem.replace(error_power=0) to trust the estimates, or problem.truth"
        )
    batch = without_truth(problem).as_batch()
    networks, aps, ues, ue_antennas, ap_antennas = batch.shape
    channels = batch.channels
    if (needed := channels.nbytes + solver.bytes_each(batch)) >= UNCHECKED_BYTES:
        require_memory(f"solving {problem} by {method}", needed, channels.device)
    precoders = new_output(channels, (networks, aps, ues, ap_antennas, ue_antennas))
    given = solver.prepare(problem)._replace(out=precoders)
    stated, goal = batch, solver.goal
    if goal is not Objective.SUM:
        batch = without_unreachable(stated, solver.usable_links(stated, given))
        warn_of_left_out(stated, batch)

    parts = []
    runs = [slice(1)]
    if networks > 1:
        runs = chunks(networks, solver.chunk_cost(batch, given), channels.device)
    for run in runs:
        part, given_part = (batch, given) if len(runs) == 1 else (batch[run], given.part(run))
        outcome = solver.run(part, given_part)
        found, rates, streams = outcome.scored(part, solver.mode)
        if found is not given_part.out:
            precoders[run] = found
        parts.append(outcome._replace(precoders=precoders, rates=rates, streams=streams))
        report(len(part))

    whole, real = _joined(parts), channels.dtype.to_real()
    assert whole.rates is not None
    rates, wsr = whole.rates, (stated.weights * whole.rates).sum(-1)
    require_no_overflow(rates)
    history, entries = whole.history, int(extremes(whole.iterations)[1]) + 1
    if entries < history.shape[1]:
        history = history[:, :entries]
    fields: dict[str, Any] = {
        "precoders": precoders,
        "streams": whole.streams,
        "rates": rates.to(real),
        "wsr": wsr.to(real),
        "iterations": whole.iterations,
        "converged": whole.converged,
        "history": history.to(real),
    }
    if goal is not Objective.SUM:
        fields["value"] = value_of(goal, batch.weights, score(goal, batch.weights, rates)).to(real)
    for name in OPTIONAL_FIELDS:
        if (value := getattr(whole, name)) is not None:
            fields[name] = value.to(real if value.is_floating_point() else torch.int64)
    if "upper_bound" in fields:  # rounding must not put it below what was reached
        fields["upper_bound"] = fields["upper_bound"].maximum(fields["wsr"].detach())
    if not problem.batched:
        fields = {name: value[0] for name, value in fields.items()}
    names = {"method": method, "mode": solver.mode, "objective": OBJECTIVES[goal]}
    return Solution(**fields, **names, backend=whole.backend)  # type: ignore[arg-type]


def _joined(parts: list[ChunkSolution]) -> ChunkSolution:
    """The chunks one after another. They share their precoders already."""
    if len(parts) == 1:
        return parts[0]
    width = max(part.history.shape[1] for part in parts)
    parts = [part._replace(history=pad_history(part.history, width)) for part in parts]
    fields: dict[str, Any] = {
        name: torch.cat([getattr(part, name) for part in parts])
        for name, value in parts[0]._asdict().items()
        if isinstance(value, torch.Tensor) and name != "precoders"
    }
    return parts[0]._replace(**fields)
