"""What Octave's `save -hdf5` writes: a group for each variable, with its `type` and its `value`."""

from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from .hdf5_datasets import dataset_variable, text_variable
from .nested import EMPTY, Cells, Node
from .variable import Variable, as_text


def is_octave_variable(item: Any) -> bool:
    """Whether an HDF5 object is such a group."""
    return isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs


def octave_node(group: Any) -> Node:
    """The variable in a group."""
    kind = as_text(group["type"][()]).rstrip("\0")
    value = group.get("value")
    if value is None:
        return Variable((), f"{kind} that Octave did not finish writing")
    if any("OCTAVE_EMPTY_MATRIX" in item.attrs for item in (group, value)):
        return EMPTY
    if kind == "cell":
        return _cells(value)
    if kind in ("struct", "scalar struct"):
        return _struct(value, kind == "struct")
    if not isinstance(value, h5py.Dataset):
        return Variable((), kind)
    if kind.endswith("string"):
        return text_variable(value)
    if kind.endswith("range"):
        return Variable.from_array(_range(value)[None])
    variable = dataset_variable(value, transposed=True)
    return Variable.from_array(variable.read().reshape(1, 1)) if value.shape == () else variable


def _cells(value: Any) -> Node:
    """The elements are _0, _1, ... column by column, perhaps with zeros in front."""
    if not isinstance(value, h5py.Group):
        return EMPTY
    shape = tuple(int(size) for size in value["dims"][()][::-1])
    names = {int(name[1:]): name for name in value if name.startswith("_")}

    def cell(index: tuple[int, ...]) -> Node:
        return octave_node(value[names[int(np.ravel_multi_index(index, shape, order="F"))]])

    return Cells(shape, cell)


def _struct(value: Any, is_array: bool) -> Node:
    """Each field of a struct array is a cell array. As in MATLAB, one struct alone has no axes."""

    def field(name: str) -> Node:
        node = octave_node(value[name])
        if not is_array or not isinstance(node, Cells):
            return node
        return node.at((0, 0)) if node.shape == (1, 1) else replace(node, is_field=True)

    if is_array and all(field(name) is EMPTY for name in value):
        return Variable((), "empty struct")
    return {name: partial(field, name) for name in value}


def _range(value: Any) -> np.ndarray[Any, Any]:
    """Expand a range such as 1:0.5:3, which Octave stores as its ends and its step."""
    first, last, step = value[()].item()[:3]
    count = value.attrs.get("OCTAVE_RANGE_NELEM")
    count = int((last - first) / step + 1 + 1e-9) if count is None else int(count)
    return first + step * np.arange(count)
