"""Which networks of a problem take another path than the rest, and so are solved apart."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics.indexing import choose
from ..support.derivatives import is_followed
from ..support.tracing import is_readable, is_traced
from .antenna_limits import may_bind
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


def parts_of(problem: Problem) -> list[Tensor] | None:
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


def by_part(problem: Problem, compute: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`compute(problem, *inputs)`, for each of `parts_of` by itself.

    Traced code cannot split a batch, and a GPU would have to wait. If a batch has both parts
    there, all of it runs as each.
    """
    if not is_readable(problem.max_antenna_power, problem.max_power):
        found = compute(problem, *inputs)
        if binding(problem) != "some" or (limited := limited_networks(problem)) is None:
            return found
        return choose(
            limited, found, compute(with_fields(problem, max_antenna_power=None), *inputs)
        )
    if (parts := parts_of(problem)) is None:
        return compute(problem, *inputs)
    return in_parts(parts, lambda index: [compute(problem[index], *(x[index] for x in inputs))])[0]


def in_parts(
    parts: Sequence[Tensor], compute: Callable[..., Sequence[Any]], *more: Iterable[Any]
) -> list[Any]:
    """The results of `compute` on the indices of each part, put back in the order of the batch.

    Each of `more` gives every part one further argument.
    """
    order = torch.cat([*parts]).argsort()
    fields = concatenated([compute(*each) for each in zip(parts, *more, strict=True)])
    return [field[order] if isinstance(field, Tensor) else field for field in fields]


def concatenated(results: Sequence[Sequence[Any]]) -> list[Any]:
    """The tensors of several `results`, one batch after another. Other fields are the first's.

    Only histories can differ in width, and they are padded.
    """

    def whole(fields: Sequence[Tensor]) -> Tensor:
        if any(field.shape[1:] != fields[0].shape[1:] for field in fields):
            fields = [pad_history(field, max(x.shape[1] for x in fields)) for field in fields]
        return torch.cat([*fields])

    return [whole(x) if isinstance(x[0], Tensor) else x[0] for x in zip(*results, strict=True)]


def pad_history(history: Tensor, width: int) -> Tensor:
    """A copy of `history` that is `width` wide, each row repeating its last value."""
    return torch.cat([history, history[:, -1:].expand(-1, width - history.shape[1])], 1)
