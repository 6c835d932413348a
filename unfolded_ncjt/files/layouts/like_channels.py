"""Precoders in the layout of the channels, with their streams in the place of `ue_ant`.

Each entry of the channels then has one entry of the precoders, so a subband's are repeated for
each of its samples.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...problem.problem import Problem, groups_of, has_sample_axis, samples_of
from ...support.checks import InputError, as_tensor
from ..containers.variable import map_cells, to_numpy
from .axes import BATCH_AXES, LINK_AXES, Axes, totals
from .importing import ProblemReader
from .readings import length, parts_named

Array = NDArray[Any]


def like_channels(precoders: Tensor, problem: Problem, reader: ProblemReader) -> Array:
    """Give precoders [B, I, K, M, N] or [B, S, I, K, M, N] the shape of the reader's channels.

    If they are for the first networks only, an array is cut short along its slowest batch axis.
    Any other entries of the networks that are missing are zero.
    """
    outline = reader.found.channels.outline()
    rows = to_numpy((_live_first(precoders, problem) if outline.dtype == object else precoders).mT)
    if has_sample_axis(problem):
        rows = rows.repeat(samples_of(problem).subband, 1)[:, : problem.samples]
        rows = rows.reshape(-1, *rows.shape[2:])
    if outline.dtype == object:
        return _as_cells(rows, outline, reader)
    array = _as_array(rows, reader.channels.axes)
    return array.reshape(outline.shape) if array.size == outline.size else array


def from_like_channels(name: str, array: Array, problem: Problem, reader: ProblemReader) -> Tensor:
    """Undo `like_channels` for the precoders that are called `name`."""
    try:
        rows = reader.arranged(array)
    except InputError as error:
        raise InputError(f"in {name}: {error}") from None
    needed = len(problem) * problem.samples
    if not needed <= len(rows) <= reader.channels.shape[0]:
        raise InputError(
            f"{name} has {len(rows)} sets of precoders, but the channels need {needed}"
        )
    rows = rows[:needed]
    if has_sample_axis(problem):
        runs = rows.reshape(-1, problem.samples, *rows.shape[1:])
        subband = samples_of(problem).subband
        rows = runs[:, ::subband]
        if not np.array_equal(rows.repeat(subband, 1)[:, : problem.samples], runs, equal_nan=True):
            raise InputError(f"{name} differs within a subband of {subband} samples")
    return as_tensor(name, rows).mT


def _live_first(precoders: Tensor, problem: Problem) -> Tensor:
    """Move a stream from beyond its UE's antennas to a free column, alike for all of a group."""
    live, groups = (precoders != 0).any(-2), groups_of(problem)
    if samples_of(problem).hardening:
        live = live.any(1, keepdim=True).expand_as(live)
    live = groups.at_aps(groups.any(live.flatten(0, -4))).view_as(live)
    places = torch.arange(live.shape[-1])
    antennas = problem.ue_antennas.view(-1, 1)
    is_beyond = (live & (places >= antennas)).any(-1, keepdim=True)
    order = (~live & is_beyond).int().argsort(dim=-1, stable=True)
    return precoders.take_along_dim(order[..., None, :], -1)


def _as_array(rows: Array, axes: Axes) -> Array:
    """Undo `arrange` for the first rows [B, I, K, N, M] of an array that had these `axes`."""
    order = parts_named(axes, ("re_im", *BATCH_AXES, *LINK_AXES))
    sizes = {part: part.size for part in order}
    if batch := parts_named(axes, BATCH_AXES):
        step = length(batch[1:])
        sizes[batch[0]] = -(-len(rows) // step)
        rows = np.pad(rows, [(0, -len(rows) % step)] + [(0, 0)] * 4)
    if "re_im" in totals(axes):
        rows = np.stack([rows.real, rows.imag])
    split = rows.reshape(list(sizes.values())).transpose(np.argsort([p.place for p in order]))
    return split.reshape([math.prod(sizes.get(part, 1) for part in axis) for axis in axes])


def _as_cells(rows: Array, cells: Array, reader: ProblemReader) -> Array:
    """Undo `arrange` for cells of any depth and size, by arranging the numbers of their entries."""
    count = 1  # 0 is the padding of APs and UEs with fewer antennas

    def numbered(cell: Array) -> Array:
        nonlocal count
        count += cell.size
        return np.arange(count - cell.size, count, dtype=float).reshape(cell.shape)

    numbers = map_cells(cells, numbered)
    places = reader.arranged(numbers)[: len(rows)]
    if rows[places == 0].any():
        raise InputError(
            "a link has more streams than its UE has antennas, so its precoders do not fit its cell"
        )
    has_parts = "re_im" in totals(reader.channels.axes)
    entries = np.zeros(count, rows.real.dtype if has_parts else rows.dtype)
    entries[places.real.astype(int)] = rows.real if has_parts else rows
    if has_parts:
        entries[places.imag.astype(int)] = rows.imag
    return map_cells(numbers, lambda cell: entries[cell.astype(int)])
