"""Flattening structs, groups and cells into a list of named arrays.

A reader describes its file as a tree of `Node` objects. A field inside cells or a struct array
takes on their axes: `ue(k).H` becomes the cell array `ue.H`, and `data{i}.user{j}.channel` becomes
the cells of cells `data.user.channel`.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .variable import Variable, kind_of_cells

SAMPLED_CELLS = 16
"""Only this many cells are opened to learn their fields and kind, as there may be millions."""
EMPTY = Variable.from_array(np.empty((0, 0)))


@dataclass(frozen=True)
class Cells:
    """A cell array, or an array of structs. Its elements are opened on demand."""

    shape: tuple[int, ...]
    at: Callable[[tuple[int, ...]], "Node"]

    def sample(self) -> list["Node"]:
        """The first few elements that are not empty."""
        nodes = map(self.at, np.ndindex(self.shape))
        filled = (node for node in nodes if not (isinstance(node, Variable) and 0 in node.shape))
        return list(itertools.islice(filled, SAMPLED_CELLS))


Struct = Mapping[str, Callable[[], "Node"]]
"""A struct or a group, which maps each field to a function that opens it."""
Node = Variable | Cells | Struct


def flatten(tree: Struct, separator: str, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """Yield every array with its name, which joins the fields that lead to it by `separator`."""
    for field, opened in tree.items():
        name, node = prefix + field, opened()
        if branch := as_struct(node):
            yield from flatten(branch, separator, name + separator)
        else:
            yield name, _variable(node)


def as_struct(node: Node) -> Struct:
    """The fields of a struct, or of the structs within cells, each with the axes of those cells."""
    return {field: partial(_field_of, node, field) for field in _fields(node)}


def _fields(node: Node) -> list[str]:
    """The field names of a struct, or of the structs within cells."""
    if isinstance(node, Cells):
        return list(dict.fromkeys(field for item in node.sample() for field in _fields(item)))
    return [] if isinstance(node, Variable) else list(node)


def _field_of(node: Node, field: str) -> Node:
    if isinstance(node, Cells):
        return Cells(node.shape, lambda index: _field_of(node.at(index), field))
    return EMPTY if isinstance(node, Variable) or field not in node else node[field]()


def _variable(node: Node) -> Variable:
    if isinstance(node, Cells):
        kind = kind_of_cells(map(_variable, node.sample()))
        return Variable(node.shape, kind, partial(_load, node), "cell")
    return node if isinstance(node, Variable) else Variable((), "struct with no fields")


def _load(node: Node) -> NDArray[Any]:
    if not isinstance(node, Cells):
        return _variable(node).read()
    cells = np.empty(node.shape, object)
    for index in np.ndindex(node.shape):
        cells[index] = _load(node.at(index))
    return cells
