"""`layers="auto"`: each network goes through ever larger runs, until its answer shows no doubt."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.objectives import BITS_PER_NAT, Objective, score
from ..problem.parts import pad_history
from ..problem.problem import Problem, groups_of, samples_of, stream_limits
from ..problem.reduction import network_bytes
from ..solvers.allocation import AGREEMENT, HIGH_RATE
from ..solvers.method import ChunkSolution
from ..solvers.search import SMALL_INTERFERENCE, SMALL_NETWORK
from ..support.derivatives import is_followed
from ..support.memory import chunks
from .evidence import Evidence

AUTO = "auto"
LARGEST_GAP = 0.005
"""The share of its objective that an answer may leave to a better split of the power."""
MANY_STREAMS = 16
"""Among so many streams, a poor choice of one costs too little to search for a better."""
STRONG_STREAM = 3
"""So does a stream of this many nats, where all arrays have twice the antennas of all the UEs."""


class Effort(NamedTuple):
    """The size of one run."""

    layers: int
    starts: int = 1


BRIEF = Effort(2)
Attempt = Callable[[Tensor | None, Effort], ChunkSolution]
"""Solves the rows with these numbers, or with None all of them, and measures the evidence."""


def search_effort(problem: Problem, goal: Objective) -> Effort:
    """The largest run for this problem. That of a small network is cheap at any size."""
    _, aps, ues, antennas, _ = problem.shape
    is_small, samples = aps * ues * antennas <= SMALL_NETWORK, samples_of(problem)
    if samples.total > 1:  # a start has to be better in all subbands at once
        return Effort(40, 8) if is_small and samples.allocations <= 8 else Effort(60)
    if goal is not Objective.SUM:  # the weights must settle as well as the beams
        return Effort(40, 16) if is_small else Effort(60, 4)
    # With N = 1 the question is who sends. Larger UEs align interference, which takes many rounds.
    if antennas == 1:
        return Effort(32, 32) if is_small else Effort(16, 8)
    return Effort(40, 16) if is_small else Effort(60 if antennas > 2 else 32, 8)


def at_auto_depth(problem: Problem, goal: Objective, own: int, run: Attempt) -> ChunkSolution:
    """Solve a problem in rows with a model of `own` layers. Each network keeps its best answer.

    A brief run is enough if it is easy. A plain one is if it gains little over that. Either must
    also be `_settled`, and the other networks are searched.
    """
    brief, plain = (BRIEF, Effort(own)) if goal is Objective.SUM else (Effort(own), Effort(2 * own))
    found = run(None, brief)
    precoders, rates, streams = found.scored(problem)
    best = found._replace(precoders=precoders, rates=rates, streams=streams)
    has_choice = _has_choice(problem, best)
    doubtful = ~(_settled(problem, goal, best, has_choice) & _is_easy(problem, best, has_choice))
    if doubtful.any():
        before = score(goal, problem.weights, rates).detach()
        best = _improved(problem, goal, best, doubtful, plain, run)
        assert best.rates is not None
        has_gained = score(goal, problem.weights, best.rates) > before * (1 + AGREEMENT)
        # With room, or among many streams that need no selection, a gain only shows slow progress.
        has_gained &= (_selects(problem) | ~_has_many(problem, best)) & ~_has_room(problem, best)
        doubtful &= has_gained | ~_settled(problem, goal, best, has_choice)
        # Where the streams hardly interfere, more starts can help, but more layers cannot.
        search, is_calm = search_effort(problem, goal), ~has_gained & _is_calm(problem, goal, best)
        best = _improved(problem, goal, best, doubtful & is_calm, search._replace(layers=own), run)
        best = _improved(problem, goal, best, doubtful & ~is_calm, search, run)
    return best._replace(evidence=None)


def _evidence(found: ChunkSolution) -> Evidence:
    assert found.evidence is not None
    return Evidence(*found.evidence.unbind(1))


def _selects(problem: Problem) -> Tensor:
    """Whether a UE's links offer more streams than it may get, or all than can be sent [B]."""
    groups, limits = groups_of(problem), stream_limits(problem)
    links = 1 if groups.total == 1 else groups.any(problem.serving).sum(1)
    is_overloaded = limits.sum(1) > problem.ap_antennas.sum()
    return is_overloaded | (links * problem.ue_antennas > limits).any(1)


def _has_choice(problem: Problem, found: ChunkSolution) -> Tensor:
    """Whether the answer [B] leaves out streams that it could send, which it may do badly."""
    return (_evidence(found).faded > 0) | _selects(problem)


def _has_many(problem: Problem, found: ChunkSolution) -> Tensor:
    # The choices of several subbands average out, though not as fast as independent ones would.
    return _evidence(found).streams * samples_of(problem).allocations ** 0.5 >= MANY_STREAMS


def _has_room(problem: Problem, found: ChunkSolution) -> Tensor:
    """Whether the arrays null everyone at little cost, and a link's gain enters by its log [B]."""
    assert found.rates is not None
    is_roomy = min(groups_of(problem).sizes) * problem.shape[4] >= 2 * problem.ue_antennas.sum()
    # Channels of few paths have less room than their size says, and then many streams are off.
    streams = _evidence(found).streams
    sends_most = 3 * streams > 2 * stream_limits(problem).sum(1)
    return is_roomy & sends_most & (found.rates.sum(1) > STRONG_STREAM * BITS_PER_NAT * streams)


def _settled(problem: Problem, goal: Objective, found: ChunkSolution, has_choice: Tensor) -> Tensor:
    """Whether neither its powers nor the choice of one stream can matter much [B]."""
    assert found.rates is not None
    gap = _evidence(found).gap
    if goal is Objective.MAX_MIN:  # its rates are equal at the optimum
        levels = torch.where(problem.weights > 0, found.rates / problem.weights, torch.nan)
        gap = (1 - score(goal, problem.weights, found.rates) / levels.nanmedian(1).values) / 2
    is_minor = _has_many(problem, found) | _has_room(problem, found)
    return ~(gap > LARGEST_GAP) & (is_minor | ~has_choice)


def _is_calm(problem: Problem, goal: Objective, found: ChunkSolution) -> Tensor:
    """Whether a faint answer for the WSR has neither interference nor powers left to settle [B]."""
    assert found.rates is not None
    interference, gap, streams, _ = _evidence(found)
    is_faint = found.rates.sum(1) < STRONG_STREAM * BITS_PER_NAT * streams
    is_still = (interference <= SMALL_INTERFERENCE) & (gap <= LARGEST_GAP)
    return is_faint & is_still & (goal is Objective.SUM)


def _is_easy(problem: Problem, found: ChunkSolution, has_choice: Tensor) -> Tensor:
    """Whether its streams hardly compete [B], by the tests that spare the solver its search."""
    assert found.rates is not None
    rates, counted = found.rates.detach(), problem.weights > 0
    is_high = rates.sum(1) > HIGH_RATE * BITS_PER_NAT * problem.ue_antennas.sum()
    starves = ((rates < AGREEMENT * rates.mean(1, keepdim=True)) & counted).any(1)
    interference, _, streams, _ = _evidence(found)
    is_small = interference <= SMALL_INTERFERENCE * (streams / MANY_STREAMS).clamp(max=1)
    starves &= _selects(problem) | ~_has_many(problem, found)
    return is_small & ~(has_choice & (is_high | starves))


def _improved(
    problem: Problem,
    goal: Objective,
    best: ChunkSolution,
    among: Tensor,
    effort: Effort,
    run: Attempt,
) -> ChunkSolution:
    """Give the networks `among` [B] a run of that `effort`, and keep its answer where it wins."""
    samples = samples_of(problem)
    networks = among[:: samples.total].nonzero()[:, 0]
    if len(networks) == 0 or (effort.layers <= best.history.shape[1] - 1 and effort.starts == 1):
        return best
    bytes_each = effort.starts * samples.total * network_bytes(problem)
    for chunk in chunks(len(networks), bytes_each, among.device):
        rows = samples.rows_of(networks[chunk])
        best = _merged(problem[rows], goal, best, rows, run(rows, effort))
    return best


def _merged(
    part: Problem, goal: Objective, best: ChunkSolution, rows: Tensor, found: ChunkSolution
) -> ChunkSolution:
    assert best.rates is not None and best.streams is not None
    assert best.evidence is not None and found.evidence is not None
    precoders, rates, streams = found.scored(part)
    wins = score(goal, part.weights, rates) > score(goal, part.weights, best.rates[rows])
    width = max(best.history.shape[1], found.history.shape[1])
    history, depth = pad_history(found.history, width), found.history.shape[1] - 1
    history[:, depth:] = history[:, depth:].maximum(best.history[rows, -1:])
    return best._replace(
        precoders=_put(best.precoders, rows[wins], precoders[wins]),
        rates=_put(best.rates, rows[wins], rates[wins]),
        streams=_put(best.streams, rows[wins], streams[wins]),
        evidence=_put(best.evidence, rows[wins], found.evidence[wins]),
        history=_put(pad_history(best.history, width), rows, history),
        iterations=_put(best.iterations, rows, found.iterations),
    )


def _put(old: Tensor, rows: Tensor, new: Tensor) -> Tensor:
    """In place unless a derivative follows, since all the precoders of a batch are large."""
    put = old.index_put if is_followed(old, new) else old.index_put_
    return put((rows,), new.to(old.dtype))
