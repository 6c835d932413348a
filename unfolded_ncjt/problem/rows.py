"""Between a problem with samples and its rows, one per sample (see `samples`).

Each function leaves alone a problem that has no axis of samples, or is in rows already.
"""

from collections.abc import Callable

from torch import Tensor

from ..network.samples import NARROWBAND
from ..numerics.indexing import choose
from .parts import by_part, flat_rows, in_parts, split
from .problem import (
    WITH_B_AXIS,
    Problem,
    has_sample_axis,
    samples_of,
    with_fields,
    with_sizes_of,
)


def in_rows(problem: Problem) -> Problem:
    """The problem with a B axis, on which each sample has a row."""
    problem = problem.as_batch()
    if not has_sample_axis(problem):
        return problem
    fields = {name: getattr(problem, name) for name in WITH_B_AXIS}
    rows = {
        name: values.flatten(0, 1) if values.ndim == 6 else repeated(problem, values)
        for name, values in fields.items()
        if values is not None
    }
    return with_sizes_of(problem, with_fields(problem, **rows))


def repeated(problem: Problem, values: Tensor) -> Tensor:
    """Give each row the `values` [B, ...] of its network."""
    return values.repeat_interleave(problem.samples, 0) if has_sample_axis(problem) else values


def by_network(problem: Problem, values: Tensor) -> Tensor:
    """Undo `repeated`."""
    return values[:: problem.samples].contiguous() if has_sample_axis(problem) else values


def to_rows(problem: Problem, values: Tensor) -> Tensor:
    """Give each row the `values` [B, subbands, ...] of its subband, such as precoders."""
    return samples_of(problem).to_rows(values.flatten(0, 1)) if has_sample_axis(problem) else values


def by_subband(problem: Problem, values: Tensor) -> Tensor:
    """Undo `to_rows`."""
    if not has_sample_axis(problem):
        return values
    return samples_of(problem).of_subbands(values).unflatten(0, (len(problem), -1))


def on_rows(problem: Problem, compute: Callable[..., Tensor], *precoders: Tensor) -> Tensor:
    """The precoders `compute(rows, *precoders)`, in the shape that the user's `problem` needs."""
    given = [to_rows(problem, each) for each in precoders]
    result = by_subband(problem, by_part(in_rows(problem), compute, *given))
    return result if problem.batched else result[0]


def by_flatness(rows: Problem, compute: Callable[[Problem], Tensor]) -> Tensor:
    """`compute(rows)`, where each of the `flat_rows` is a network of its own."""
    if (flat := flat_rows(rows)) is None:
        return compute(rows)
    if not flat.is_cpu:
        return choose(flat, compute(separately(rows)), compute(rows))
    if (parts := split(flat)) is None:
        return compute(separately(rows))
    return in_parts(parts, lambda index: [by_flatness(rows[index], compute)])[0]


def separately(rows: Problem) -> Problem:
    """The problem in which each of these `rows` is a network of its own."""
    return with_fields(rows, _samples=NARROWBAND)
