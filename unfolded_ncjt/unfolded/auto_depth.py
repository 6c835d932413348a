"""`layers="auto"`: each network goes through ever larger runs, until one is enough for it.

The gain of a run's last layer does not tell easy networks from hard ones. The cost of the streams'
interference does, as a share of their benefit, which is also what sets off the solver's search.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.objectives import Objective, score
from ..problem.channels import link_gains
from ..problem.parts import pad_history, shares_budgets
from ..problem.problem import Problem, samples_of
from ..problem.reduction import network_bytes
from ..solvers.method import ChunkSolution
from ..solvers.search import SMALL_INTERFERENCE, STRONG_SNR
from ..support.derivatives import is_followed
from ..support.memory import chunks

AUTO = "auto"
HIGHEST_BRIEF_SNR_DB = 35
"""Above this mean SNR, array gain included, interference costs little even where beams are poor."""
STARVED_RATE = 0.01
CROWDED = 0.6
"""Above this share of interference, a network has many local optima and goes to the search."""
UNSETTLED_GAIN = 0.03
"""So does one in which the plain run gains this share over the brief one."""
CROWDED_WITHOUT_BRIEF = 0.3
"""The share that counts as crowded where there is no brief run to compare with."""
UNEQUAL_RATES = 0.01
"""Max-min has not settled while the least weighted rate is this share below their median."""


class Effort(NamedTuple):
    """The size of one run."""

    layers: int
    starts: int = 1


BRIEF = Effort(2)
SEARCH = Effort(32, 8)
SEARCH_ALIGNING = Effort(60, 8)
"""Crowded UEs of three or more antennas can align their interference, which takes many rounds."""
SEARCH_ONE_ANTENNA = Effort(16, 8)
"""With N = 1 the question is who sends, which more starts answer and more layers do not."""
SEARCH_FAIR = Effort(60, 4)
SEARCH_SAMPLES = Effort(60)
"""A start would have to be better in all subbands at once, so a band gets depth alone."""
Attempt = Callable[[Tensor | None, Effort], ChunkSolution]
"""Solves the rows with these numbers, or with None all of them."""


def search_effort(problem: Problem, goal: Objective) -> Effort:
    """The search for this problem. None has more starts."""
    if samples_of(problem).total > 1:
        return SEARCH_SAMPLES
    if goal is not Objective.SUM:
        return SEARCH_FAIR
    return SEARCH_ONE_ANTENNA if problem.shape[3] == 1 else SEARCH


def at_auto_depth(problem: Problem, goal: Objective, own: int, run: Attempt) -> ChunkSolution:
    """Solve a problem in rows with a model of `own` layers. Each network keeps its best answer.

    The runs are brief, plain and a search. Prices and fair weights need some layers to settle, so
    only the WSR under the APs' own budgets has a brief one.
    """
    plain, search = Effort(own if goal is Objective.SUM else 2 * own), search_effort(problem, goal)
    has_own_budgets = samples_of(problem).total == 1 and not shares_budgets(problem)
    if goal is not Objective.SUM or not has_own_budgets or own <= BRIEF.layers:
        best = _measured(problem, goal, run(None, plain))
        assert best.rates is not None and best.evidence is not None
        hard = best.evidence[:, 0] > CROWDED_WITHOUT_BRIEF
        if goal is Objective.MAX_MIN:
            hard = hard | _has_unequal_rates(problem, best.rates)
        return _improved(problem, goal, best, hard, search, run)._replace(evidence=None)

    best = _measured(problem, goal, run(None, BRIEF))
    assert best.rates is not None and best.evidence is not None
    (interference, snr), rates = best.evidence.unbind(1), best.rates.detach()
    doubtful = (interference > SMALL_INTERFERENCE) | (snr > 10 ** (HIGHEST_BRIEF_SNR_DB / 10))
    doubtful = doubtful | _starves_a_ue(problem, rates)
    if doubtful.any():
        crowded, brief = interference > CROWDED, score(goal, problem.weights.detach(), rates)
        best = _improved(problem, goal, best, doubtful & ~crowded, plain, run)
        assert best.rates is not None
        unsettled = score(goal, problem.weights, best.rates) > brief * (1 + UNSETTLED_GAIN)
        aligning = crowded & (problem.shape[3] > 2)
        best = _improved(problem, goal, best, (crowded | unsettled) & ~aligning, search, run)
        best = _improved(problem, goal, best, aligning, SEARCH_ALIGNING, run)
    return best._replace(evidence=None)


def _measured(problem: Problem, goal: Objective, found: ChunkSolution) -> ChunkSolution:
    precoders, rates, streams = found.scored(problem)
    return found._replace(precoders=precoders, rates=rates, streams=streams)


def _starves_a_ue(problem: Problem, rates: Tensor) -> Tensor:
    """Whether each network [B] leaves out a UE with a strong channel."""
    starved = (rates < STARVED_RATE) & (problem.weights > 0)
    suspects = starved.any(1)
    if not suspects.any():
        return suspects
    part = problem[suspects]
    gains = (link_gains(part.channels) * part.serving * part.max_power[..., None]).sum(1)
    strong = gains > STRONG_SNR * part.noise_power * part.ue_antennas
    return suspects.masked_scatter(suspects, (starved[suspects] & strong).any(1))


def _has_unequal_rates(problem: Problem, rates: Tensor) -> Tensor:
    counted = problem.weights > 0
    levels = torch.where(counted, rates / problem.weights, torch.nan).detach()
    least = score(Objective.MAX_MIN, problem.weights, rates)
    return least < (1 - UNEQUAL_RATES) * levels.nanmedian(1).values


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
    if len(networks) == 0:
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
    precoders, rates, streams = found.scored(part)
    wins = score(goal, part.weights, rates) > score(goal, part.weights, best.rates[rows])
    width = max(best.history.shape[1], found.history.shape[1])
    history, depth = pad_history(found.history, width), found.history.shape[1] - 1
    history[:, depth:] = history[:, depth:].maximum(best.history[rows, -1:])
    return best._replace(
        precoders=_put(best.precoders, rows[wins], precoders[wins]),
        rates=_put(best.rates, rows[wins], rates[wins]),
        streams=_put(best.streams, rows[wins], streams[wins]),
        history=_put(pad_history(best.history, width), rows, history),
        iterations=_put(best.iterations, rows, found.iterations),
    )


def _put(old: Tensor, rows: Tensor, new: Tensor) -> Tensor:
    """In place unless a derivative follows, since all the precoders of a batch are large."""
    put = old.index_put if is_followed(old, new) else old.index_put_
    return put((rows,), new.to(old.dtype))
