"""Which networks of a problem take another path than the rest, and so are solved apart."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..support.derivatives import is_followed
from ..support.tracing import is_readable, is_traced
from .antenna_limits import may_bind
from .iterates import choose
from .problem import Problem, binding, groups_of, samples_of, with_fields


def limited_networks(problem: Problem) -> Tensor | None:
    """The networks [B] in which an antenna's limit may bind, or None if there is none."""
    if problem.max_antenna_power is None:
        return None
    limited = may_bind(problem.max_antenna_power, problem.max_power, problem.ap_antennas)
    any_limited = limited.any() if is_readable(limited) else binding(problem) != "none"
    return limited if any_limited else None


def shares_budgets(problem: Problem) -> bool:
    """Whether it is coherent or has antenna limits, so that its budgets need prices."""
    return groups_of(problem).mode != "ncjt" or limited_networks(problem) is not None


def kinds_of(problem: Problem) -> list[Tensor] | None:
    """The indices of the networks whose antenna limits may bind and of the rest, if both exist.

    The two take different paths, and are kept apart so that neither depends on the other.
    """
    return split(limited_networks(problem))


def split(mask: Tensor | None) -> list[Tensor] | None:
    """The indices at which a `mask` [B] holds and at which it does not, if both exist."""
    if mask is None or mask.all() or not mask.any():
        return None
    return [part.nonzero()[:, 0] for part in (mask, ~mask)]


def flat_rows(problem: Problem) -> Tensor | None:
    """The rows [B] of the networks whose samples are all equal, or None if there is none.

    Such a network is a narrowband one, unless a derivative is to tell its samples apart, or traced
    code cannot look at them. On a GPU, the mask may be empty for a part of a batch.
    """
    samples = samples_of(problem)
    if samples.total == 1 or is_followed(problem.channels) or is_traced(problem.channels):
        return None
    if not problem.channels.is_cpu:
        return samples.are_equal(problem.channels) if problem._has_flat else None
    return flat if (flat := samples.are_equal(problem.channels)).any() else None


def by_kind(
    problem: Problem,
    compute: Callable[..., Tensor],
    *inputs: Tensor,
    kinds: list[Tensor] | None = None,
) -> Tensor:
    """`compute(problem, *inputs)`, for each of `kinds_of` by itself, or of the `kinds` given.

    Traced code cannot split a batch, and a GPU would have to wait. If a batch has both kinds
    there, all of it runs as each.
    """
    if kinds is None and not is_readable(problem.max_antenna_power, problem.max_power):
        found = compute(problem, *inputs)
        if binding(problem) != "some" or (limited := limited_networks(problem)) is None:
            return found
        return choose(
            limited, found, compute(with_fields(problem, max_antenna_power=None), *inputs)
        )
    if (kinds := kinds or kinds_of(problem)) is None:
        return compute(problem, *inputs)
    parts = [compute(problem[index], *(x[index] for x in inputs)) for index in kinds]
    return torch.cat(parts)[torch.cat(kinds).argsort()]
