"""Files written by `torch.save`, of which only tensors and plain collections are loaded."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ...support.torch_files import load_weights_only
from .nested import Node
from .variable import Variable, to_numpy


def torch_tree(path: Path) -> Node:
    """The entries of a saved dictionary. Anything else gets the name "tensor"."""
    contents = load_weights_only(path)
    return _node(contents if isinstance(contents, Mapping) else {"tensor": contents})


def _node(value: Any) -> Node:
    if isinstance(value, Mapping):
        return {str(name): partial(_node, v) for name, v in value.items() if v is not None}
    try:
        return Variable.from_array(to_numpy(value))
    except (TypeError, ValueError, RuntimeError):  # such as a sparse tensor
        return Variable((), f"{type(value).__name__} that is no plain array")
