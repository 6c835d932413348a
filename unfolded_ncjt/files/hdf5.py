"""HDF5 files, and MATLAB's v7.3 files, which are HDF5 with the axes reversed."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .arrays import Variable, join_fields, kind_of


def hdf5_variables(path: Path) -> tuple[dict[str, Variable], bool]:
    """Every dataset by its path in the file, and whether MATLAB wrote the file."""
    with path.open("rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"
    datasets = {}

    def collect(name: str, item: Any) -> None:
        # MATLAB keeps the contents of cells under "#refs#".
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            datasets[name] = (item.shape, _kind(item), "MATLAB_class" in item.attrs)

    with h5py.File(path, "r") as file:
        file.visititems(collect)
    from_matlab = from_matlab or any(marked for _, _, marked in datasets.values())
    variables = {
        name: Variable(
            shape[::-1] if from_matlab else shape, kind, partial(_load, path, name, from_matlab)
        )
        for name, (shape, kind, _) in datasets.items()
    }
    return variables, from_matlab


def _kind(dataset: Any) -> str:
    if h5py.check_ref_dtype(dataset.dtype):
        return "cell"
    matlab_class = dataset.attrs.get("MATLAB_class")
    not_numbers = (
        matlab_class in (b"char", "char")
        or "MATLAB_object_decode" in dataset.attrs
        or dataset.attrs.get("MATLAB_empty", 0)
        or dataset.dtype.hasobject
    )
    return "text" if not_numbers else kind_of(dataset.dtype)


def _load(path: Path, name: str, from_matlab: bool) -> NDArray[Any]:
    with h5py.File(path, "r") as file:
        return _read(file[name], from_matlab)


def _read(item: Any, from_matlab: bool) -> NDArray[Any]:
    # An empty MATLAB array stores its size in place of its data.
    if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_empty", 0):
        return np.empty((0, 0))
    array = join_fields(np.asarray(item[()]))
    if _kind(item) == "cell":
        for index in np.ndindex(array.shape):
            array[index] = _read(item.file[array[index]], from_matlab)
    elif _kind(item) == "text":
        return np.full(array.shape, "")
    return array.T if from_matlab else array
