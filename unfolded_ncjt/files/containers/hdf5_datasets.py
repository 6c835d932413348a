"""An HDF5 dataset as a variable."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .variable import NUMBERS, Part, Variable, join_fields, kind_of


def dataset_variable(dataset: Any, transposed: bool) -> Variable:
    """MATLAB and Octave keep columns together, so they store their axes `transposed`."""
    if dataset.shape is None:
        return Variable((), "empty dataset")
    kind = "text" if dataset.dtype.hasobject else kind_of(dataset.dtype)
    if kind not in NUMBERS:
        return Variable((), kind)

    def load_part(part: Part) -> NDArray[Any]:
        array = join_fields(np.asarray(dataset[part[::-1] if transposed else part]))
        return array.T if transposed else array

    shape = dataset.shape[::-1] if transposed else dataset.shape
    return Variable(shape, kind, lambda: load_part(()), load_part=load_part, identity=hash(dataset))


def characters(dataset: Any) -> Variable:
    """A row of character codes as one text."""
    return Variable((1,), "text", lambda: np.array(["".join(map(_character, dataset[()].flat))]))


def as_text(value: Any) -> str:
    """An attribute or a scalar dataset's value."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _character(code: Any) -> str:
    return chr(int(code) % 2**16)
