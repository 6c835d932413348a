"""`layers="auto"`: each network goes through ever larger runs, until its answer shows no doubt."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.objectives import BITS_PER_NAT, Objective, score
from ..problem.parts import limited_networks, pad_history
from ..problem.problem import Problem, groups_of, samples_of, stream_limits
from ..problem.reduction import network_bytes
from ..solvers.method import ChunkSolution
from ..support.derivatives import is_followed
from ..support.memory import chunks
from .evidence import Evidence

AUTO = "auto"
TOLERANCE = 0.02
"""The `_doubt` that a brief run may keep. A third of it buys a start, and four starts a search."""
SLOW = 0.1
"""A plain run that gains this share over the brief one is far from converged."""
MOST_SAMPLES = 8
"""Another start will not be better in more samples than this at once."""
SEARCHED_SIZE = 1300
"""Between 8 and 32 starts, a search's candidates have at most so many I K N in all."""


class Effort(NamedTuple):
    """The size of one run."""

    layers: int
    starts: int = 1


BRIEF, SHORT_SEARCH, LONG_SEARCH = 2, 24, 80
Attempt = Callable[[Tensor | None, Effort], ChunkSolution]
"""Solves the rows with these numbers, or with None all of them, and measures the evidence."""


def at_auto_depth(problem: Problem, goal: Objective, own: int, run: Attempt) -> ChunkSolution:
    """Solve a problem in rows with a model of `own` layers. Each network keeps its best answer."""
    brief, plain = (BRIEF, own) if goal is Objective.SUM else (own, 2 * own)
    found = run(None, Effort(brief))
    precoders, rates, streams = found.scored(problem)
    best = found._replace(precoders=precoders, rates=rates, streams=streams)
    doubtful = _doubt(problem, goal, best) > TOLERANCE
    if doubtful.any():
        before = score(goal, problem.weights, rates).detach()
        best = _improved(problem, goal, best, doubtful, Effort(plain), run)
        assert best.rates is not None
        gain = (1 - before / score(goal, problem.weights, best.rates.detach())).nan_to_num()
        wanted, most = 3 * _doubt(problem, goal, best, gain) / TOLERANCE, most_starts(problem)
        starts, doubtful = 2 ** wanted.clamp(1, most).log2().floor(), doubtful & (wanted >= 4)
        # Fair weights must settle as well as the beams, and a single start has only its depth.
        is_long = (gain > SLOW) | (goal is not Objective.SUM or most == 1)
        layers = torch.where(is_long, LONG_SEARCH, SHORT_SEARCH)
        efforts = torch.stack([layers, starts.long()], 1)
        for effort in sorted({Effort(*each) for each in efforts[doubtful].tolist()}):
            among = doubtful & (layers == effort.layers) & (starts == effort.starts)
            best = _improved(problem, goal, best, among, effort, run)
    return best._replace(evidence=None)


def most_starts(problem: Problem) -> int:
    """The limit on the starts of a search."""
    _, aps, ues, antennas, _ = problem.shape
    affordable = min(max(SEARCHED_SIZE // (aps * ues * antennas), 8), 32)
    return affordable if samples_of(problem).total <= MOST_SAMPLES else 1


def _doubt(
    problem: Problem, goal: Objective, found: ChunkSolution, gain: Tensor | None = None
) -> Tensor:
    """3 gap + gain + (interference + choice / 10) / streams [B]: what more work might add.

    The terms stand for other powers, more layers and other streams. `gain` is the share that the
    last run added. Before there is one, it is taken to grow with the rate of a stream, as a high
    SINR slows selection and antenna prices. `choice` is 1 where streams are left out.
    """
    assert found.rates is not None and found.evidence is not None
    rates, (interference, gap, streams, faded) = found.rates.detach(), Evidence(*found.evidence.T)
    if goal is Objective.MAX_MIN:  # its rates are equal at the optimum
        levels = torch.where(problem.weights > 0, rates / problem.weights, torch.nan)
        least = score(goal, problem.weights, rates) / levels.nanmedian(1).values
        gap = (1 - least.nan_to_num()) / 2
    choice = (faded > 0) | _selects(problem)
    if gain is None:
        limited = limited_networks(problem)
        is_slow = choice if limited is None else choice | limited
        gain = 0.003 * is_slow * rates.sum(1) / (BITS_PER_NAT * streams)
    # The choices of several subbands average out, though not as fast as independent ones would.
    stake = (interference + choice / 10) / (streams * samples_of(problem).allocations ** 0.5)
    return torch.where(streams > 0, 3 * gap + gain + stake, 0)


def _selects(problem: Problem) -> Tensor:
    """Whether a UE's links offer more streams than it may get, or all than can be sent [B]."""
    groups, limits = groups_of(problem), stream_limits(problem)
    links = 1 if groups.total == 1 else groups.any(problem.serving).sum(1)
    is_overloaded = limits.sum(1) > problem.ap_antennas.sum()
    return is_overloaded | (links * problem.ue_antennas > limits).any(1)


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
