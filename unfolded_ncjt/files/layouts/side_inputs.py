"""Giving the values that are stored beside the channels the axes that `Problem` takes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.checks import InputError, warn
from .axes import BATCH_AXES, Groups, arrange, flat_cells

SIDE_AXES = {
    "noise_power": ("ue",),
    "weights": ("ue",),
    "max_power": ("ap",),
    "serving": ("ap", "ue"),
    "error_power": ("ap", "ue"),
}
"""Those of each field, after B."""
Array = NDArray[Any]
Shape = Sequence[int]


def side_input_from_cells(
    name: str, cells: Array, groups: Groups, shape: Shape, from_matlab: bool
) -> Array:
    """A field with one value for each struct, match or file, whose axes lead the layout."""
    leaves = _leaves(cells)
    if any(leaf.size == 0 or leaf.dtype.kind not in "biuf" for leaf in leaves):
        raise InputError(f"{name} is stored with the channels, but is not real numbers for each")
    same = all(np.array_equal(leaf, leaves[0]) for leaf in leaves)
    if same and (leaves[0].size == 1 or name not in SIDE_AXES):
        return leaves[0].reshape(-1) if name not in SIDE_AXES else leaves[0].reshape(())
    if name not in SIDE_AXES:
        raise InputError(f"{name} differs between the parts of the channels")
    leading = groups[: _depth(cells, groups, from_matlab)]
    cells = flat_cells(cells, [*leading, ("ue_ant",), ("ap_ant",)], from_matlab)
    outer = [group[:1] for group in groups[: cells.ndim]]
    sizes = {"ap": shape[1], "ue": shape[2]}
    inner = [axis for axis in SIDE_AXES[name] if (axis,) not in outer]
    lengths = [sizes[axis] for axis in inner]
    if same and len(inner) < len(SIDE_AXES[name]) and leaves[0].size > math.prod(lengths):
        return column_to_row(name, leaves[0], shape)  # each part has the values of all
    parts = [_by_network(name, leaf, lengths) for leaf in cells.flat]
    if len(outer) == 1 and set(outer[0]) <= set(BATCH_AXES) and sum(map(len, parts)) == shape[0]:
        return np.concatenate(parts)
    if any(len(part) > 1 for part in parts):
        raise InputError(f"{name} has values for several networks, but not one for each")
    stacked = np.array(parts).reshape(*cells.shape, *lengths)
    values = arrange(stacked, [*outer, *((axis,) for axis in inner)], {}, False).channels
    return _for_problem(name, values, shape, groups, outer)


def _leaves(cells: Array) -> list[Array]:
    if cells.dtype != object:
        return [cells]
    return [leaf for cell in cells.flat for leaf in _leaves(np.asarray(cell))]


def _depth(cells: Array, groups: Groups, from_matlab: bool) -> int:
    """How many axes of the layout the cells stand for."""
    if cells.dtype != object:
        return 0
    own = 1 if from_matlab and cells.ndim == 2 and 1 in cells.shape else cells.ndim
    if own == 1 and groups[:1] == [()]:
        own = cells.ndim
    return own + _depth(np.asarray(cells.flat[0]), groups[own:], from_matlab)


def _by_network(name: str, leaf: Array, lengths: list[int]) -> Array:
    """[1 or networks, *lengths], from one value, a vector either way round, or the full array."""
    if leaf.size == 1:
        return np.broadcast_to(leaf.reshape(()), (1, *lengths))
    wanted = tuple(length for length in lengths if length > 1)
    if leaf.squeeze().shape in (wanted, (len(leaf), *wanted)):
        return leaf.reshape(-1, *lengths)
    raise InputError(f"{name} has a part of shape {list(leaf.shape)}, where {lengths} is needed")


def _for_problem(name: str, values: Array, shape: Shape, groups: Groups, outer: Groups) -> Array:
    """From [B, I, K, N, M], in which the axes that the field lacks must make no difference."""
    index = (slice(None), *(slice(None) if a in SIDE_AXES[name] else 0 for a in ("ap", "ue")), 0, 0)
    kept = tuple(slice(0, 1) if part == 0 else part for part in index)
    in_batch = [axis for axis in BATCH_AXES if any(axis in group for group in groups)]
    leading = {axis for group in outer for axis in group if axis in BATCH_AXES}
    repeats = set(in_batch[: len(leading)]) == leading and shape[0] % len(values) == 0
    if not (values == values[kept]).all() or not repeats:
        raise InputError(
            f"{name} differs between the parts of the channels, but must have one value for each "
            f"{' and '.join(SIDE_AXES[name])} of a network; give it as an option instead"
        )
    return values[index] if len(values) == 1 else values[index].repeat(shape[0] // len(values), 0)


def column_to_row(name: str, values: Array, shape: Shape, native: bool = False) -> Array:
    """MATLAB has no 1-D arrays: read a column as one value per UE or AP where that is clear."""
    if name.endswith("_antennas"):
        return np.ravel(values)
    length = shape[1] if name == "max_power" else shape[2]
    if len(SIDE_AXES.get(name, ())) != 1 or length == 1 or values.shape != (length, 1):
        return values
    if length != shape[0]:
        return values.T
    doubt = f"{name} is a column of {length}, which fits the networks too"
    advice = "save it as a row, or as a full matrix with one row per network"
    if not native:
        raise InputError(f"{doubt}; {advice}")
    warn(f"{doubt}, and is read as one value for each network; otherwise {advice}")
    return values


def arrange_error_power(values: Array, groups: Groups, shape: Shape, from_matlab: bool) -> Array:
    """[B, I, K], from the axes of the channels less those of antennas, and perhaps of networks."""
    if values.size == 1:
        return values.reshape(())
    one_network = values.size == shape[1] * shape[2] and shape[0] > 1
    names = ("ap", "ue") if one_network else ("ap", "ue", *BATCH_AXES)
    kept = [tuple(name for name in group if name in names) for group in groups]
    sizes = {"ap": shape[1], "ue": shape[2]}
    try:
        return arrange(values, list(filter(None, kept)), sizes, from_matlab).channels[..., 0, 0]
    except InputError as error:
        raise InputError(f"in error_power: {error}") from None


def select_networks(name: str, values: Any, first: int, end: int, count: int) -> Any:
    """The part of a field that belongs to some of `count` networks."""
    field = name.removesuffix("_dbm")
    shape: Shape = np.shape(values) if field in SIDE_AXES and not isinstance(values, str) else ()
    if (
        (first, end) == (0, count)
        or len(shape) != len(SIDE_AXES.get(field, ())) + 1
        or shape[0] == 1
    ):
        return values
    if shape[0] != count:
        raise InputError(f"{name} has shape {list(shape)}, but there are {count} networks")
    return values[first:end]
