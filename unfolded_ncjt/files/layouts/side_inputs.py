"""Finding side inputs in a file, and giving them the axes that `Problem` takes.

A side input is any argument of `Problem` other than the channels. The true channels have the layout
of the channels, so `ChannelReader` reads those. Throughout, `shape` is the (B, I, K, N, M) of the
channels.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.problem import FIELDS
from ...support.checks import InputError, warn
from ..containers.container import Container
from ..containers.detection import open_container
from ..containers.lookup import matches
from .axes import BATCH_AXES, Groups, arrange, flatten_cells
from .candidates import only_candidate
from .slicing import ChannelReader

SIDE_AXES = {
    "noise_power": ("ue",),
    "weights": ("ue",),
    "max_power": ("ap",),
    "serving": ("ap", "ue"),
    "error_power": ("ap", "ue"),
}
"""The axes that each side input has in a `Problem`, after B."""
Array = NDArray[Any]
Shape = Sequence[int]


def side_input_names(container: Container, name: str) -> dict[str, str]:
    """Map each side input to the variable that is called after it, next to the channels `name`.

    It may be in the struct that holds the channels or in any struct around that. The nearest wins.
    """
    *parents, _ = name.split(container.separator)
    found = {}
    for depth in range(len(parents) + 1):
        for field in FIELDS[1:]:
            if (full := container.separator.join([*parents[:depth], field])) in container.variables:
                found[field] = full
    return {field: full for field, full in found.items() if full != name}


def names_a_file(value: Any, container: Container) -> bool:
    """Whether an option is the path of a file, and not the name of a variable in `container`."""
    if isinstance(value, str):
        return not matches(container, value) and Path(value).is_file()
    return isinstance(value, Path)


def read_mask(path: Path) -> Any:
    """Read a serving mask from a file of its own: the variable `serving`, or its only array."""
    with open_container(path) as container:
        has_mask = "serving" in container.variables
        return container.read("serving" if has_mask else only_candidate(container, None, ()))


def arrange_side_input(name: str, values: Array, channels: ChannelReader, is_named: bool) -> Array:
    """Give a side input from a file the axes that `Problem` takes.

    `is_named` is true if an option named its variable, and false if it was found by its own name.
    """
    if values.dtype == object:
        return _from_cells(name, values, channels)
    if name == "error_power" and is_named:
        return _error_power_in_layout(values, channels)
    return column_to_row(name, values, channels.shape) if channels.from_matlab else values


def _from_cells(name: str, cells: Array, channels: ChannelReader) -> Array:
    """Join a side input that has a value for each struct, match or file of the channels.

    The axes of the cells are the leading axes of the layout, and each cell holds the remaining axes
    of the side input.
    """
    groups, shape, from_matlab = channels.groups, channels.shape, channels.from_matlab
    leaves = _leaves(cells)
    if any(leaf.size == 0 or leaf.dtype.kind not in "biuf" for leaf in leaves):
        raise InputError(f"{name} is stored with the channels, but is not real numbers for each")
    same = all(np.array_equal(leaf, leaves[0]) for leaf in leaves)
    if name not in SIDE_AXES:  # the antenna counts, which all networks share
        if not same:
            raise InputError(f"{name} differs between the parts of the channels")
        return leaves[0].reshape(-1)
    if same and leaves[0].size == 1:
        return leaves[0].reshape(())
    leading = groups[: _depth(cells, groups, from_matlab)]
    cells = flatten_cells(cells, [*leading, ("ue_ant",), ("ap_ant",)], from_matlab)
    outer = [group[:1] for group in groups[: cells.ndim]]
    sizes = {"ap": shape[1], "ue": shape[2]}
    inner = [axis for axis in SIDE_AXES[name] if (axis,) not in outer]
    lengths = [sizes[axis] for axis in inner]
    if same and len(inner) < len(SIDE_AXES[name]) and leaves[0].size > math.prod(lengths):
        return column_to_row(name, leaves[0], shape)  # each part has the values of all
    parts = [_with_network_axis(name, leaf, lengths) for leaf in cells.flat]
    if len(outer) == 1 and set(outer[0]) <= set(BATCH_AXES) and sum(map(len, parts)) == shape[0]:
        return np.concatenate(parts)
    if any(len(part) > 1 for part in parts):
        raise InputError(f"{name} has values for several networks, but not one for each")
    stacked = np.array(parts).reshape(*cells.shape, *lengths)
    values = arrange(stacked, [*outer, *((axis,) for axis in inner)], {}, False).channels
    return _drop_unused_axes(name, values, shape, groups, outer)


def _leaves(cells: Array) -> list[Array]:
    """The arrays within cells, at any depth."""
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


def _with_network_axis(name: str, leaf: Array, lengths: list[int]) -> Array:
    """Reshape one cell to [1 or networks, *lengths].

    It may hold one value, a row, a column or the full array.
    """
    if leaf.size == 1:
        return np.broadcast_to(leaf.reshape(()), (1, *lengths))
    wanted = tuple(length for length in lengths if length > 1)
    if leaf.squeeze().shape in (wanted, (len(leaf), *wanted)):
        return leaf.reshape(-1, *lengths)
    raise InputError(f"{name} has a part of shape {list(leaf.shape)}, where {lengths} is needed")


def _drop_unused_axes(
    name: str, values: Array, shape: Shape, groups: Groups, outer: Groups
) -> Array:
    """Reduce values [B, I, K, N, M] to the axes of the side input, with an entry per network.

    The values must not vary along the axes that are dropped. `outer` are the axes of the cells.
    """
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


def column_to_row(name: str, values: Array, shape: Shape, own_file: bool = False) -> Array:
    """Read a column as one value per UE or AP, since MATLAB has no arrays with one axis.

    If there are as many networks, the column is ambiguous and is refused. In a problem file of our
    own, it is read as one value per network, with a warning.
    """
    if name.endswith("_antennas"):
        return np.ravel(values)
    length = shape[1] if name == "max_power" else shape[2]
    if len(SIDE_AXES.get(name, ())) != 1 or length == 1 or values.shape != (length, 1):
        return values
    if length != shape[0]:
        return values.T
    ambiguity = f"{name} is a column of {length}, which fits the networks too"
    advice = "save it as a row, or as a full matrix with one row per network"
    if not own_file:
        raise InputError(f"{ambiguity}; {advice}")
    warn(f"{ambiguity}, and is read as one value for each network; otherwise {advice}")
    return values


def _error_power_in_layout(values: Array, channels: ChannelReader) -> Array:
    """Rearrange an error power to [B, I, K].

    It has the layout of the channels without the antenna axes, and perhaps without the batch axes.
    """
    if values.size == 1:
        return values.reshape(())
    networks, aps, ues, *_ = channels.shape
    one_network = values.size == aps * ues and networks > 1
    names = ("ap", "ue") if one_network else ("ap", "ue", *BATCH_AXES)
    kept = [tuple(name for name in group if name in names) for group in channels.groups]
    groups, sizes = list(filter(None, kept)), {"ap": aps, "ue": ues}
    try:
        return arrange(values, groups, sizes, channels.from_matlab).channels[..., 0, 0]
    except InputError as error:
        raise InputError(f"in error_power: {error}") from None


def select_networks(name: str, values: Any, first: int, end: int, count: int) -> Any:
    """The values for networks `first` to before `end`, out of `count`.

    A value without an entry for each network is returned as it is.
    """
    axes = SIDE_AXES.get(name.removesuffix("_dbm"), ())
    shape: Shape = np.shape(values) if axes else ()
    if (first, end) == (0, count) or len(shape) != len(axes) + 1 or shape[0] == 1:
        return values
    if shape[0] != count:
        raise InputError(f"{name} has shape {list(shape)}, but there are {count} networks")
    return values[first:end]
