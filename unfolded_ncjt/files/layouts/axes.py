"""Layouts as text, and rearranging an array with named axes into channels [B, I, K, N, M]."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import einops
import numpy as np
from numpy.typing import NDArray

from ...problem.padding import pad_links
from ...support.checks import InputError, require_choice
from ..containers.variable import complex_from_parts

BATCH_AXES = ("batch", "time", "subcarrier")
LINK_AXES = ("ap", "ue", "ue_ant", "ap_ant")
AXES = (*BATCH_AXES, *LINK_AXES, "re_im")
Groups = list[tuple[str, ...]]
"""A parsed layout: the names on each axis of the array, of which the last varies fastest."""


class Part(NamedTuple):
    """One name in a layout, with its size and its place among all the names of that layout."""

    name: str
    size: int
    place: int


Axes = tuple[tuple[Part, ...], ...]
"""A layout that was fitted to an array: the parts of each axis."""


class Arranged(NamedTuple):
    """Channels in the axis order of `Problem`.

    Attributes:
        channels: the array [B, I, K, N, M].
        sizes: the size of each of `BATCH_AXES` that was folded into B.
        axes: the axes that the array had.
        ap_antennas: M_i, if the cells differed in shape and were padded with zeros.
        ue_antennas: N_k, in the same case.
    """

    channels: NDArray[Any]
    sizes: dict[str, int]
    axes: Axes = ()
    ap_antennas: list[int] | None = None
    ue_antennas: list[int] | None = None


class CellError(InputError):
    """An error about some `cells`, with a `{}` in its message for the name of each."""

    def __init__(self, template: str, *cells: Any) -> None:
        self.template, self.cells = template, cells
        super().__init__(self.naming(["a cell", "another"]))

    def naming(self, names: Sequence[str]) -> str:
        """The message with those names."""
        return self.template.format(*names)


def parse_layout(layout: str) -> Groups:
    """The names on each axis: "(ap ap_ant) ue 1" → [("ap", "ap_ant"), ("ue",), ()].

    A name may occur several times. Its parts are then merged, with the last varying fastest.
    """
    text = layout.replace(",", " ").strip().removeprefix("[").removesuffix("]")
    token = r"\([^()]*\)|[^\s()]+"
    if re.sub(token, "", text).strip() or not text:
        raise InputError(f"layout {layout!r} is empty or has unbalanced or nested brackets")
    groups = [
        tuple(name for name, _ in itertools.groupby(found.strip("()").split()) if name != "1")
        for found in re.findall(token, text)
    ]
    names = [name for group in groups for name in group]
    for name in names:
        require_choice("layout axis", name, AXES)
    if names.count("re_im") > 1:
        raise InputError(f"layout {layout!r} names re_im twice")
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
    for cell in array.flat:
        if not isinstance(cell, np.ndarray) or cell.dtype.kind not in "biufcO" or cell.size == 0:
            raise CellError("{} is empty or not a numeric array", cell)
    nested = [cell.dtype == object for cell in array.flat]
    if not any(nested):
        return array
    if not all(nested):
        pair = (array.flat[nested.index(kind)] for kind in (True, False))
        raise CellError("{} holds further cells or lists, but {} holds numbers", *pair)
    parts = [flatten_cells(cell, groups[array.ndim :], from_matlab) for cell in array.flat]
    for cell, part in zip(array.flat, parts, strict=True):
        if part.shape != parts[0].shape:
            raise _unlike(cell, array.flat[0], "cells or lists must not differ in length or depth")
    return np.stack(parts).reshape(*array.shape, *parts[0].shape)


def _unlike(cell: NDArray[Any], other: NDArray[Any], rule: str) -> CellError:
    shapes = f"{{}} has shape {shape_text(cell)}, but {{}} has {shape_text(other)}"
    return CellError(f"{shapes}; {rule}", cell, other)


def _arrange_unequal_cells(
    cells: NDArray[Any], outer: Groups, inner: Groups, sizes: Mapping[str, int], from_matlab: bool
) -> Arranged:
    """Pad cells of different shapes, which must be APs or UEs with different antenna counts.

    `outer` names the axes of the cell array, and `inner` those within each cell.
    """
    outside = {name for group in outer for name in group}
    if not outside <= {"ap", "ue"}:
        odd = next(cell for cell in cells.flat if cell.shape != cells.flat[0].shape)
        rule = f"only APs and UEs may differ in shape, but these run over {format_layout(outer)!r}"
        raise _unlike(odd, cells.flat[0], rule)
    inside = {name for group in inner for name in group}
    cell_sizes = {name: size for name, size in sizes.items() if name not in outside}
    numbers = np.arange(cells.size).reshape(cells.shape)
    grid_sizes = {name: size for name, size in sizes.items() if name in outside - inside}
    grid = _arrange_array(numbers, outer, grid_sizes, from_matlab).channels[0, :, :, 0, 0]
    arranged = []
    for cell in cells.flat:
        try:
            arranged.append(_arrange_array(cell, inner, cell_sizes, from_matlab))
        except InputError as error:
            raise CellError("{}: " + re.sub("[{}]", r"\g<0>\g<0>", str(error)), cell) from None
    blocks = [block.channels for block in arranged]
    _require_matching(cells.ravel(), [block.shape for block in blocks], grid)
    links = [
        [blocks[number][:, i, k] for number in row for k in range(blocks[number].shape[2])]
        for row in grid
        for i in range(blocks[row[0]].shape[1])
    ]
    channels, ap_antennas, ue_antennas = pad_links(links)
    found = totals(arranged[0].axes) | dict(zip(LINK_AXES, channels.shape[1:], strict=True))
    for name in sizes.keys() & outside & inside:
        if sizes[name] != found[name]:
            raise InputError(f"{name} is given the size {sizes[name]}, but it has {found[name]}")
    # The parts of a repeated name may differ from cell to cell, so the first stands for all.
    places = itertools.count()
    axes = tuple(
        tuple(Part(name, found.pop(name, 1), next(places)) for name in group)
        for group in outer + inner
    )
    return Arranged(channels.numpy(), arranged[0].sizes, axes, ap_antennas, ue_antennas)


def _require_matching(
    cells: NDArray[Any], shapes: list[tuple[int, ...]], grid: NDArray[Any]
) -> None:
    """Refuse `cells` whose `shapes` [B, I, K, N, M] do not fit their places in the `grid`."""
    ues = [[number for number in row for _ in range(shapes[number][2])] for row in grid]
    for row, of_ues in zip(grid, ues, strict=True):
        # APs may cut their UEs into cells in different ways, as long as the totals agree.
        counted = zip(row, grid[0], strict=True) if len(of_ues) != len(ues[0]) else ()
        for axis, pairs, rule in (
            (0, itertools.product(row, grid[0, :1]), "all must have equally many networks"),
            (1, itertools.product(row, row[:1]), "they must not differ in their number of APs"),
            (2, counted, "all APs must have equally many UEs"),
            (3, zip(of_ues, ues[0], strict=False), "they reach one UE, so must agree in ue_ant"),
            (4, itertools.product(row, row[:1]), "they are from one AP, so must agree in ap_ant"),
        ):
            for number, other in pairs:
                if shapes[number][axis] != shapes[other][axis]:
                    raise _unlike(cells[number], cells[other], rule)


def _arrange_array(
    array: NDArray[Any], groups: Groups, sizes: Mapping[str, int], from_matlab: bool
) -> Arranged:
    shape = fitted_shape(array.shape, groups, from_matlab)
    axes = fit_axes(shape, groups, sizes)
    known = totals(axes)
    if "re_im" in known and array.dtype.kind == "c":
        raise InputError("layout has a re_im axis, but the array is already complex")
    labels = {part: f"part{part.place}" for axis in axes for part in axis}

    def merged(*names: str) -> tuple[str, ...]:
        return tuple(labels[part] for name in names for part in labels if part.name == name)

    source = format_layout([tuple(labels[part] for part in axis) for axis in axes])
    target = format_layout([merged("re_im"), merged(*BATCH_AXES), *map(merged, LINK_AXES)])
    lengths = {label: part.size for part, label in labels.items()}
    parts = einops.rearrange(array.reshape(shape), f"{source} -> {target}", **lengths)
    channels = np.ascontiguousarray(parts[0] if len(parts) == 1 else complex_from_parts(*parts))
    return Arranged(channels, {name: known[name] for name in BATCH_AXES if name in known}, axes)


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


def fit_axes(shape: tuple[int, ...], groups: Groups, sizes: Mapping[str, int]) -> Axes:
    """Find the size of every part, from the array's shape and the `sizes` given.

    A size is that of all the parts of its name together.
    """
    given, names = {**sizes, "re_im": 2}, [name for group in groups for name in group]
    counter = itertools.count()
    on_axes = [[next(counter) for _ in group] for group in groups]
    of_names = {name: [at for at, other in enumerate(names) if other == name] for name in names}
    known = {
        at: given[name] for name, (at, *more) in of_names.items() if name in given and not more
    }
    repeated = [name for name, places in of_names.items() if name in given and places[1:]]
    products = [*zip(on_axes, shape, strict=True), *((of_names[n], given[n]) for n in repeated)]
    for places, product in products * len(products):  # each may settle a part of another
        if len(missing := [at for at in places if at not in known]) == 1:
            known[missing[0]] = max(1, product // math.prod(known.get(at, 1) for at in places))
    for places, group, length in zip(on_axes, groups, shape, strict=True):
        if missing := [at for at in places if at not in known]:
            name = names[min(missing, key=lambda at: names[at] in given)]
            raise InputError(
                f"the axis {format_layout([group])} has length {length}; give the size of all "
                f"but one of its parts, as in --sizes {name}=4 or sizes={{{name!r}: 4}}"
            )
        if math.prod(known[at] for at in places) != length:
            parts = ", ".join(f"{name}={given[name]}" for name in group if name in given)
            raise InputError(
                f"the axis {format_layout([group])} of shape {list(shape)} has length {length}, "
                f"which does not fit {parts or 'size 1'}"
            )
    axes = tuple(tuple(Part(names[at], known[at], at) for at in places) for places in on_axes)
    for name, size in sizes.items():
        if size != (found := totals(axes).get(name, 1)) and name != "re_im":
            reason = f"its axes make {found}" if name in names else "the layout has no such axis"
            raise InputError(f"{name} is given the size {size}, but {reason}")
    return axes


def totals(axes: Axes) -> dict[str, int]:
    """The size of each name, which is the product of its parts."""
    sizes: dict[str, int] = {}
    for part in itertools.chain(*axes):
        sizes[part.name] = sizes.get(part.name, 1) * part.size
    return sizes
