"""Flattening structs, groups and cells into a list of named arrays.

A reader describes its file as a tree of `Node` objects. A field inside cells or a struct array
takes on their axes: `ue(k).H` becomes the cell array `ue.H`, and `data{i}.user{j}.channel` becomes
the cells of cells `data.user.channel`.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .variable import Place, Variable, kind_of_cells, subscript

SAMPLED_CELLS = 16
"""Only this many cells are opened to learn their fields and kind, as there may be millions."""
EMPTY = Variable.from_array(np.empty((0, 0)))


@dataclass(frozen=True)
class Cells:
    """A cell array, or an array of structs. Its elements are opened on demand.

    In HDF5, a struct array is a struct of cells, each of which `is_field`.
    """

    shape: tuple[int, ...]
    at: Callable[[tuple[int, ...]], "Node"]
    is_structs: bool = False
    is_field: bool = False

    def sample(self) -> list["Node"]:
        """The first few elements that are not empty."""
        nodes = map(self.at, np.ndindex(self.shape))
        filled = (node for node in nodes if not (isinstance(node, Variable) and 0 in node.shape))
        return list(itertools.islice(filled, SAMPLED_CELLS))


Struct = Mapping[str, Callable[[], "Node"]]
"""A struct or a group, which maps each field to a function that opens it."""
Node = Variable | Cells | Struct


def flatten(tree: Node, separator: str) -> Iterator[tuple[str, Variable]]:
    """Yield every array with its name, which joins the fields that lead to it by `separator`."""
    for fields, node in _arrays(as_struct(tree), ()):
        called = partial(_called, tree, fields, separator)
        yield separator.join(fields), replace(_variable(node), called=called)


def _arrays(tree: Struct, above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Node]]:
    for field, opened in tree.items():
        if branch := as_struct(node := opened()):
            yield from _arrays(branch, (*above, field))
        else:
            yield (*above, field), node


def _called(node: Node, fields: tuple[str, ...], separator: str, place: Place) -> str:
    """The expression that gives a place, such as `data{2}.user(3).channel(1,4)`."""
    text, left, indices, from_matlab = "", list(fields), list(place), separator == "."

    def stepped(cells: Cells, brackets: str) -> tuple[str, Node]:
        index = indices.pop(0)
        is_vector = len(cells.shape) == 2 and 1 in cells.shape and from_matlab
        shown = (sum(index),) if is_vector else index
        return subscript(shown, from_matlab, brackets), cells.at(index)

    while (isinstance(node, Cells) and indices) or (isinstance(node, Mapping) and left):
        if isinstance(node, Cells):
            step, node = stepped(node, "()" if node.is_structs else "{}")
        else:
            step, node = separator + left[0], _field_of(node, left.pop(0))
            if isinstance(node, Cells) and node.is_field and indices:
                before, node = stepped(node, "()")
                step = before + step
        text += step
    entry = "".join(subscript(index, from_matlab) for index in indices)
    return separator.join([text, *left]).removeprefix(separator) + entry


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
