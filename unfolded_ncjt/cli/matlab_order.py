"""Warning of flat vectors, which we read with the last axis fastest and MATLAB with the first."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files.containers.variable import Variable, to_numpy
from ..files.layouts.axes import Axes
from ..files.layouts.found import SideValues
from ..files.layouts.importing import ProblemReader
from ..files.layouts.readings import Reading, length, problem_axes
from ..files.layouts.side_inputs import SIDE_INPUTS, quantity_of
from ..support.checks import warn

VECTORS = {"coherent": "ap", "min_rates": "ue"}
"""The options that have no matrix form, with their axes."""


def warn_of_flat_values(reader: ProblemReader, axes: Axes, arrays: Mapping[str, Variable]) -> None:
    """Warn where one axis of an input runs over several of the channels, and `x(:)` would differ.

    `axes` are those of the networks, and `arrays` are the options that were given as numbers.
    """
    shapes = {name: x.shape for name, x in (reader.found.stored | reader.found.named).items()}
    given = reader.options.side_inputs.items()
    shapes |= {name: np.shape(x.values) for name, x in given if isinstance(x, SideValues)}
    for name, shape in shapes.items():
        if (quantity := quantity_of(name)) not in SIDE_INPUTS.keys() & reader.side_inputs:
            continue
        target = problem_axes(axes, SIDE_INPUTS[quantity].axes)
        values = np.broadcast_to(to_numpy(reader.side_inputs[quantity]), list(map(length, target)))
        for axis, parts in enumerate(target):
            is_flat = length(parts) in shape and Counter(p.size for p in parts) - Counter(shape)
            if is_flat and _order_matters(np.moveaxis(values, axis, 0), parts, axes):
                _warn(name, parts, f"Give it with these axes as in the channels, {_size(parts)}")
    for name in sorted(VECTORS.keys() & arrays):
        values, parts = arrays[name].read(), problem_axes(axes, [VECTORS[name]])[1]
        if values.size == length(parts) and _order_matters(values.ravel(), parts, axes):
            _warn(name, parts, "Give it in this order as text, such as '1,1,2,2'")


def _order_matters(values: NDArray[Any], parts: Reading, axes: Axes) -> bool:
    """Whether the first axis of `values` would mean something else in the order of MATLAB."""
    by_columns = [part for axis in reversed(axes) for part in axis if part in parts]
    numbers = np.arange(len(values)).reshape([part.size for part in by_columns])
    meant = values[numbers.transpose([by_columns.index(part) for part in parts]).ravel()]
    return not np.array_equal(values, meant, equal_nan=True)


def _size(parts: Reading) -> str:
    return "-by-".join(str(part.size) for part in sorted(parts, key=lambda part: part.place))


def _warn(name: str, parts: Reading, remedy: str) -> None:
    names = " ".join(part.name for part in parts)
    warn(
        f'{name} has {length(parts)} values in a row for the axes "{names}". They are read with '
        f"the last of these varying fastest, which is not the order of x(:) for a {_size(parts)} "
        f"matrix x. {remedy}, which ends this warning"
    )
