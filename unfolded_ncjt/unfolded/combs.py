"""Long bands of large arrays, which a model solves as several combs of subcarriers.

A comb is every C-th subcarrier. It spans the whole band, so it loses almost nothing by sharing a
budget among its own subcarriers alone. But it fits in the cache, which halves the time, and threads
can take whole combs. Under a fair objective or shared budgets, a band stays whole.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..network.objectives import Objective
from ..network.samples import Samples
from ..problem.parts import in_parts, shares_budgets
from ..problem.problem import Problem, samples_of, with_fields

LEAST_TEETH = 16
ENTRIES_PER_COMB = 2**17
"""A comb has up to this many channel coefficients, or else up to `LEAST_TEETH` subcarriers."""


def comb_count(problem: Problem, objective: Objective) -> int:
    """The number C of combs in each network of a problem in rows. It is 1 for a whole band."""
    samples = samples_of(problem)
    if samples.total <= LEAST_TEETH or samples.share_streams or objective is not Objective.SUM:
        return 1
    teeth = max(LEAST_TEETH, ENTRIES_PER_COMB // math.prod(problem.shape[1:]))
    return 1 if shares_budgets(problem) else -(-samples.total // teeth)


def by_comb(
    problem: Problem, combs: int, compute: Callable[[Problem], tuple[Tensor, ...]]
) -> tuple[Tensor, ...]:
    """The results of `compute` for each row, where each comb is a network of its own."""
    if combs == 1:
        return compute(problem)
    total = samples_of(problem).total
    rows = torch.arange(len(problem), device=problem.channels.device).view(-1, total)
    by_length: dict[int, list[Tensor]] = {}
    for first in range(combs):
        teeth = rows[:, first::combs]
        by_length.setdefault(teeth.shape[1], []).append(teeth.flatten())
    parts = {length: torch.cat(teeth) for length, teeth in by_length.items()}

    def of_length(index: Tensor, length: int) -> tuple[Tensor, ...]:
        return compute(with_fields(problem[index], _samples=Samples(length)))

    return tuple(in_parts([*parts.values()], of_length, parts))
