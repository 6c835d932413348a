"""Files written by `torch.save`, of which only tensors and plain collections are loaded."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ...support.torch_files import load_weights_only
from .nested import EMPTY, Cells, Node, as_struct
from .variable import Variable, to_numpy


def torch_tree(path: Path) -> Node:
    """The entries of a saved dictionary, or of a list of them. Anything else is "tensor"."""
    contents = load_weights_only(path)
    node = _node(contents)
    return node if isinstance(contents, Mapping) or as_struct(node) else {"tensor": lambda: node}


def _node(value: Any) -> Node:
    if isinstance(value, Mapping):
        return {str(name): partial(_node, v) for name, v in value.items() if v is not None}
    if value is None:
        return EMPTY
    if isinstance(value, list | tuple) and not _is_plain(value):
        return Cells((len(value),), lambda index: _node(value[index[0]]))
    try:
        return Variable.from_array(to_numpy(value))
    except (TypeError, ValueError, RuntimeError):  # such as a sparse tensor
        return Variable((), f"{type(value).__name__} that is no plain array")


def _is_plain(value: Any) -> bool:
    """Whether there is no dictionary and no None within lists, at any depth."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is not None and not isinstance(value, Mapping)
