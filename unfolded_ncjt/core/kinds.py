"""Which networks of a problem share budgets, and so take another path than the rest."""

from collections.abc import Callable

import torch
from torch import Tensor

from .antenna_limits import may_bind
from .problem import Problem, groups_of


def limited_networks(problem: Problem) -> Tensor | None:
    """The networks [B] in which an antenna's limit may bind, or None if there is none."""
    if problem.max_antenna_power is None:
        return None
    limited = may_bind(problem.max_antenna_power, problem.max_power, problem.ap_antennas)
    return limited if limited.any() else None


def shares_budgets(problem: Problem) -> bool:
    """Whether it is coherent or has antenna limits, so that its budgets need prices."""
    return groups_of(problem).mode != "ncjt" or limited_networks(problem) is not None


def kinds_of(problem: Problem) -> list[Tensor] | None:
    """The indices of the networks whose antenna limits may bind and of the rest, if both exist.

    The two take different paths, and are kept apart so that neither depends on the other.
    """
    limited = limited_networks(problem)
    if limited is None or limited.all():
        return None
    return [mask.nonzero()[:, 0] for mask in (limited, ~limited)]


def by_kind(problem: Problem, compute: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`compute(problem, *inputs)`, for each of `kinds_of` by itself. All have a B axis."""
    if (kinds := kinds_of(problem)) is None:
        return compute(problem, *inputs)
    parts = [compute(problem[index], *(x[index] for x in inputs)) for index in kinds]
    return torch.cat(parts)[torch.cat(kinds).argsort()]
