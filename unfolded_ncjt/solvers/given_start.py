"""The promise that going on from feasible precoders never ends below them.

Not every step raises the objective. The UE multipliers of max-min need some iterations to settle,
and a selection of streams has no safeguard.
"""

import torch
from torch import Tensor

from ..iteration.streams import live_streams
from ..network.objectives import Objective, score, value_of
from ..numerics.indexing import choose
from ..problem.problem import Problem
from ..scoring.feasibility import violations, within_budgets
from ..scoring.rates import unchecked_rates
from .method import ChunkSolution, Method

CLEAR_GAIN = 1e-4
"""A WSR that has risen by this share has risen in any precision, and is not scored again."""


def at_least_the_start(
    method: Method, problem: Problem, start: Tensor, outcome: ChunkSolution
) -> ChunkSolution:
    """Return the `outcome`, but with the `start` wherever that is better and may be an answer."""
    first, last = outcome.history[:, 0], outcome.history[:, -1]
    if method.goal is Objective.SUM and (last >= first * (1 + CLEAR_GAIN)).all():
        return outcome
    return or_better(method, problem, start, outcome)


def or_better(
    method: Method, problem: Problem, start: Tensor, outcome: ChunkSolution
) -> ChunkSolution:
    """The same for any precoders `start`, which need not be those that the run began at."""
    goal, history, weights = method.goal, outcome.history, problem.weights
    start = within_budgets(problem, start.to(problem.channels.dtype))
    broken = violations(problem, start)
    allowed = ~torch.stack([broken[name] for name in method.limits_kept()]).any(0)
    found, rates, streams = outcome.scored(problem)
    start_rates = unchecked_rates(problem, start)
    start_score = score(goal, weights, start_rates).detach()
    better = allowed & (start_score > score(goal, weights, rates))
    floor = value_of(goal, weights.detach(), start_score)[:, None]
    return outcome._replace(
        precoders=choose(better, start, found),
        rates=choose(better, start_rates, rates),
        streams=choose(better, live_streams(start).sum(-1), streams),
        is_decoupled=False,
        history=choose(allowed, history.maximum(floor), history),
    )
