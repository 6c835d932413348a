"""Selecting and adding up entries by an index.

Compiled code uses only `gather` and `scatter_add` on real numbers. On a CPU with several threads,
Inductor can write out of bounds for `index_add` (pytorch pull request 191861), which is also the
backward pass of `index_select` and of `values[index]`.
"""

from typing import Any

import torch
from torch import Tensor

from ..support.backward import with_backward
from ..support.tracing import is_traced


def selected(values: Tensor, axis: int, index: Tensor) -> Tensor:
    """`torch.index_select`."""
    if values.is_complex() or not torch.compiler.is_compiling():
        return values.index_select(axis, index)
    return values.gather(axis, along(index, axis, values))


def added(values: Tensor, axis: int, index: Tensor, count: int) -> Tensor:
    """So many entries along an axis, each the sum of the `values` that the `index` sends to it."""
    sums = values.new_zeros(*values.shape[:axis], count, *values.shape[axis + 1 :])
    if torch.compiler.is_compiling() and not values.is_complex():
        return sums.scatter_add(axis, along(index, axis, values), values)
    add = sums.index_add if is_traced(index, values) else sums.index_add_
    return add(axis, index, values)


def taken(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`. Outside compiled code, the index may be a mask."""
    return rows_at(values, index) if torch.compiler.is_compiling() else values[index]


def rows_added(values: Tensor, index: Tensor, count: int) -> Tensor:
    """So many rows, each the sum of the `values` that the flattened `index` sends to it."""
    if values.is_complex():  # torch adds real numbers six times as quickly
        parts = torch.view_as_real(values.contiguous().resolve_conj())
        return torch.view_as_complex(rows_added(parts, index, count))
    return added(values.contiguous(), 0, index.flatten(), count)


def rows_at(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, by the call that is quickest."""
    select = _complex_rows_at if values.is_complex() else selected
    return select(values, 0, index.flatten()).unflatten(0, index.shape)


@with_backward(lambda gradient, index, count: (rows_added(gradient, index, count),))
def _complex_rows_at(values: Tensor, axis: int, index: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    return values.index_select(axis, index), (index, len(values))


def along(index: Tensor, axis: int, like: Tensor) -> Tensor:
    """The index along one axis, repeated along the other axes of `like`."""
    before, after = like.shape[:axis], like.shape[axis + 1 :]
    return index.reshape(-1, *[1] * len(after)).expand(*before, -1, *after)


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one decision per network."""
    return torch.where(mask.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
