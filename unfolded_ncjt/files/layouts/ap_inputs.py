"""The side inputs that describe the APs' hardware: their coherent groups and antenna limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...support.checks import InputError, warn
from ..containers.variable import cell_array, to_numpy
from .axes import BATCH_AXES, Axes, totals
from .found import SideValues
from .readings import squeezed
from .side_axes import all_equal, arrange_side_input, unnest


def arrange_groups(side: SideValues, axes: Axes) -> Any:
    """Return `coherent` as `Problem` takes it. All networks share it."""
    if side.origin == "option":
        return side.values
    aps, (_, leaves) = totals(axes).get("ap", 1), unnest("coherent", to_numpy(side.values))
    if any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        raise InputError("coherent must hold one integer for each AP")
    if len(leaves) == aps and all(leaf.size == 1 for leaf in leaves):
        labels = np.concatenate(leaves, None)
    elif all_equal(leaves):
        labels = np.atleast_1d(leaves[0].squeeze())
    else:
        raise InputError("coherent differs between the parts of the channels, but must be one list")
    # Many formats store true and false as numbers.
    return bool(labels.item()) if labels.size == 1 and labels.item() in (0, 1) else labels


def arrange_antenna_limits(
    name: str,
    side: SideValues,
    axes: Axes,
    layout: str | None,
    lengths: Sequence[int],
    ap_antennas: Any,
) -> Any:
    """`arrange_side_input` for antenna limits, whose cells may have each AP's own length.

    `ap_antennas` are the antenna counts [I], or None if they are equal.
    """
    aps, antennas = (totals(axes).get(axis, 1) for axis in ("ap", "ap_ant"))
    if not isinstance(side.values, list | tuple | np.ndarray):
        return arrange_side_input(name, side, axes, layout, lengths)
    cells = to_numpy(side.values)
    shape, leaves = unnest(name, cells)
    sizes = {leaf.size for leaf in leaves}
    are_vectors = all(len(squeezed(leaf.shape)) < 2 and leaf.size > 0 for leaf in leaves)
    if cells.dtype != object or not are_vectors or max(sizes) > antennas:
        # A column is [I, 1] to `Problem`, but in any other source it may be a plain vector.
        column = [] if side.origin in ("option", "problem file") else [(aps, 1)]
        is_vector = cells.shape in [(aps,), (1, aps), *column] and aps == antennas > 1
        if is_vector and layout is None and side.axes is None and np.unique(cells).size > 1:
            warn(
                f"{name} has {aps} values, which fits both the APs and their antennas; say which "
                'with --max-antenna-power-layout "ap" or "ap_ant"'
            )
        return arrange_side_input(name, side, axes, layout, lengths)
    if any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        raise InputError(f"{name} must hold real numbers")
    is_ragged = len(sizes) > 1 and not lengths
    first = next((part.name for axis in axes for part in axis if part.size > 1), None)
    may_be_drops = first in BATCH_AXES and (side.with_parts or side.origin == "file")
    per_ap = layout is None and squeezed(shape) == squeezed([aps])
    is_plain_list = side.origin == "option" and len(sizes) == 1  # `Problem` says how it is read
    per_ap &= is_ragged or (not may_be_drops and not is_plain_list and sizes <= {1, antennas})
    if not (per_ap or is_ragged):
        return arrange_side_input(name, side, axes, layout, lengths)

    def arranged(rows: list[Any]) -> Any:
        if per_ap:
            return np.stack(rows)
        origin = "named" if side.origin == "option" else side.origin
        whole = side._replace(values=cell_array(rows).reshape(shape), origin=origin)
        return arrange_side_input(name, whole, axes, layout, lengths)

    counts = np.full(aps, antennas) if ap_antennas is None else to_numpy(ap_antennas)
    if counts.shape == (aps,):  # otherwise `Problem` refuses the counts
        given = arranged([np.full(antennas, leaf.size) for leaf in leaves])
        given, needed = np.broadcast_arrays(given, counts[:, None])
        for at in map(tuple, np.argwhere((given != 1) & (given != needed) & (given != antennas))):
            raise InputError(
                f"{name} has {given[at]} values for AP {at[-2]}, which has {needed[at]} antennas"
            )
    return arranged([np.pad(leaf.ravel(), (0, antennas - leaf.size), "edge") for leaf in leaves])
