"""Layouts as text, and rearranging an array with named axes into channels [B, I, K, N, M]."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import einops
import numpy as np
from numpy.typing import NDArray

from ...core.padding import pad_links
from ...support.checks import InputError, require_choice
from ..containers.variable import complex_from_parts

BATCH_AXES = ("batch", "time", "subcarrier")
LINK_AXES = ("ap", "ue", "ue_ant", "ap_ant")
AXES = (*BATCH_AXES, *LINK_AXES, "re_im")
Groups = list[tuple[str, ...]]
"""A parsed layout: the names on each axis of the array, of which the last varies fastest."""


class Arranged(NamedTuple):
    """Channels in the axis order of `Problem`.

    Attributes:
        channels: the array [B, I, K, N, M].
        sizes: the size of each of `BATCH_AXES` that was folded into B.
        ap_antennas: M_i, if the cells differed in shape and were padded with zeros.
        ue_antennas: N_k, in the same case.
    """

    channels: NDArray[Any]
    sizes: dict[str, int]
    ap_antennas: list[int] | None = None
    ue_antennas: list[int] | None = None


def parse_layout(layout: str) -> Groups:
    """The names on each axis: "(ap ap_ant) ue 1" → [("ap", "ap_ant"), ("ue",), ()]."""
    text = layout.replace(",", " ").strip().removeprefix("[").removesuffix("]")
    token = r"\([^()]*\)|[^\s()]+"
    if re.sub(token, "", text).strip() or not text:
        raise InputError(f"layout {layout!r} is empty or has unbalanced or nested brackets")
    groups = [
        tuple(name for name in found.strip("()").split() if name != "1")
        for found in re.findall(token, text)
    ]
    names = [name for group in groups for name in group]
    for name in names:
        require_choice("layout axis", name, AXES)
        if names.count(name) > 1:
            raise InputError(f"layout {layout!r} names {name} twice")
    return groups


def format_layout(groups: Groups) -> str:
    """Write parsed axes as text again, which undoes `parse_layout`."""
    return " ".join(group[0] if len(group) == 1 else f"({' '.join(group)})" for group in groups)


def shape_text(array: NDArray[Any]) -> str:
    """The shape of an array, or of a cell array and its first cell."""
    if array.dtype == object and array.size and isinstance(array.flat[0], np.ndarray):
        return f"{list(array.shape)} cells of {shape_text(array.flat[0])}"
    return str(list(array.shape))


def rank(array: NDArray[Any]) -> int:
    """The number of axes, those of cells included."""
    nested = array.dtype == object and array.size > 0
    return array.ndim + (rank(np.asarray(array.flat[0])) if nested else 0)


def arrange(
    array: NDArray[Any], groups: Groups, sizes: Mapping[str, int], from_matlab: bool
) -> Arranged:
    """Rearrange an array, or a cell array whose own axes come first in the layout."""
    if array.size == 0:
        raise InputError(f"channels has shape {list(array.shape)}, which is empty")
    if array.dtype != object:
        return _arrange_array(array, groups, sizes, from_matlab)
    cells = flatten_cells(array, groups, from_matlab)
    outer, inner = groups[: cells.ndim], groups[cells.ndim :]
    if len({cell.shape for cell in cells.flat}) == 1:
        stacked = np.stack(list(cells.flat)).reshape(*cells.shape, *cells.flat[0].shape)
        return _arrange_array(stacked, groups, sizes, from_matlab)
    return _arrange_unequal_cells(cells, outer, inner, sizes, from_matlab)


def flatten_cells(array: NDArray[Any], groups: Groups, from_matlab: bool) -> NDArray[Any]:
    """Merge cells within cells into one cell array of numeric arrays."""
    # MATLAB has no lists: a row or column of cells is one axis, unless the layout gives it two.
    paired = len(groups) > 1 and all(
        set(group) <= {"ap", "ue", *BATCH_AXES} for group in groups[:2]
    )
    if from_matlab and array.ndim == 2 and 1 in array.shape:
        deepest = max(rank(np.asarray(cell)) for cell in array.flat)
        if deepest + 2 > len(groups) or not paired:
            array = array.reshape(-1)
    for index in np.ndindex(array.shape):
        cell = array[index]
        if not isinstance(cell, np.ndarray) or cell.dtype.kind not in "biufcO" or cell.size == 0:
            raise InputError(f"cell {list(index)} of channels is empty or not a numeric array")
    nested = [cell.dtype == object for cell in array.flat]
    if not any(nested):
        return array
    if all(nested):
        parts = [flatten_cells(cell, groups[array.ndim :], from_matlab) for cell in array.flat]
        if len({part.shape for part in parts}) == 1:
            return np.stack(parts).reshape(*array.shape, *parts[0].shape)
    raise InputError("the lists or cells in channels differ in length or depth")


def _arrange_unequal_cells(
    cells: NDArray[Any], outer: Groups, inner: Groups, sizes: Mapping[str, int], from_matlab: bool
) -> Arranged:
    """Pad cells of different shapes, which must be APs or UEs with different antenna counts.

    `outer` names the axes of the cell array, and `inner` those within each cell.
    """
    outside = {name for group in outer for name in group}
    if not outside <= {"ap", "ue"}:
        raise InputError(
            f"the cells of channels differ in shape, so their own axes must be ap and ue, "
            f"not {format_layout(outer)!r}"
        )
    cell_sizes = {name: size for name, size in sizes.items() if name not in outside}
    numbers = np.arange(cells.size).reshape(cells.shape)
    grid_sizes = {name: size for name, size in sizes.items() if name in outside}
    grid = _arrange_array(numbers, outer, grid_sizes, from_matlab).channels[0, :, :, 0, 0]
    arranged = [_arrange_array(cell, inner, cell_sizes, from_matlab) for cell in cells.flat]
    blocks = [block.channels for block in arranged]
    links = [
        [blocks[number][:, i, k] for number in row for k in range(blocks[number].shape[2])]
        for row in grid
        for i in range(min(blocks[number].shape[1] for number in row))
    ]
    if sum(map(len, links)) != sum(block.shape[1] * block.shape[2] for block in blocks):
        raise InputError("the cells of channels differ in their number of APs")
    channels, ap_antennas, ue_antennas = pad_links(links)
    return Arranged(channels.numpy(), arranged[0].sizes, ap_antennas, ue_antennas)


def _arrange_array(
    array: NDArray[Any], groups: Groups, sizes: Mapping[str, int], from_matlab: bool
) -> Arranged:
    shape = fitted_shape(array.shape, groups, from_matlab)
    known = axis_sizes(shape, groups, sizes)
    if "re_im" in known and array.dtype.kind == "c":
        raise InputError("layout has a re_im axis, but the array is already complex")

    def present(*names: str) -> str:
        return f"({' '.join(name for name in names if name in known)})"

    target = " ".join([present("re_im"), present(*BATCH_AXES), *map(present, LINK_AXES)])
    parts = einops.rearrange(array.reshape(shape), f"{format_layout(groups)} -> {target}", **known)
    channels = np.ascontiguousarray(parts[0] if len(parts) == 1 else complex_from_parts(*parts))
    return Arranged(channels, {name: known[name] for name in BATCH_AXES if name in known})


def fitted_shape(shape: tuple[int, ...], groups: Groups, from_matlab: bool) -> tuple[int, ...]:
    """Add or drop axes of size 1, where that is allowed, to give one for each of `groups`."""
    # MATLAB drops trailing axes of size 1, and adds one to a vector.
    if from_matlab and all(size == 1 for size in shape[len(groups) :]):
        return (shape + (1,) * len(groups))[: len(groups)]
    if len(shape) == 2 and len(groups) == 1 and shape[0] == 1:  # a row of a table
        return shape[1:]
    if len(shape) != len(groups):
        raise InputError(
            f"layout {format_layout(groups)!r} names {len(groups)} axes, "
            f"but the array has shape {list(shape)}"
        )
    return shape


def axis_sizes(shape: tuple[int, ...], groups: Groups, sizes: Mapping[str, int]) -> dict[str, int]:
    """The size of every named axis, from the array's shape and the `sizes` given."""
    given = {**sizes, "re_im": 2}
    known: dict[str, int] = {}
    for length, group in zip(shape, groups, strict=True):
        missing = [name for name in group if name not in given]
        if len(missing) > 1:
            raise InputError(
                f"the axis {format_layout([group])} has length {length}; give the size of all "
                f"but one of its parts, as in --sizes {missing[0]}=4 or "
                f"sizes={{{missing[0]!r}: 4}}"
            )
        stated = {name: given[name] for name in group if name in given}
        product = math.prod(stated.values())
        if length % product or (not missing and length != product):
            parts = ", ".join(f"{name}={size}" for name, size in stated.items()) or "size 1"
            raise InputError(
                f"the axis {format_layout([group])} of shape {list(shape)} has length {length}, "
                f"which does not fit {parts}"
            )
        known |= stated | dict.fromkeys(missing, length // product)
    for name, size in sizes.items():
        if name not in known and size != 1:
            raise InputError(f"{name} is given the size {size}, but the layout has no such axis")
    return known
