"""An HDF5 dataset as a variable."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .netcdf import unpacked
from .variable import NUMERIC_KINDS, Slices, Variable, complex_from_fields, kind_of


def dataset_variable(dataset: Any, transposed: bool) -> Variable:
    """A dataset that can be read in slices.

    MATLAB and Octave store arrays column by column, so HDF5 shows their axes in reverse order.
    `transposed` undoes that.
    """
    if dataset.shape is None:
        return Variable((), "empty dataset")
    kind = "text" if dataset.dtype.hasobject else kind_of(dataset.dtype)
    if kind not in NUMERIC_KINDS:
        return Variable((), kind)

    def load_slice(part: Slices) -> NDArray[Any]:
        array = complex_from_fields(np.asarray(dataset[part[::-1] if transposed else part]))
        if kind == "real" and "_NCProperties" in dataset.file.attrs:  # netCDF-4
            array = unpacked(array, dataset.attrs)
        return array.T if transposed else array

    shape = dataset.shape[::-1] if transposed else dataset.shape
    return Variable(
        shape,
        kind,
        lambda: load_slice(()),
        load_slice=load_slice,
        identity=hash(dataset),
        itemsize=dataset.dtype.itemsize,
    )


def text_variable(dataset: Any) -> Variable:
    """A dataset of character codes as one string."""

    def load() -> NDArray[Any]:
        return np.array(["".join(chr(int(code) % 2**16) for code in dataset[()].flat)])

    return Variable((1,), "text", load)
