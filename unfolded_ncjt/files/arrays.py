"""An array in a file, and the forms in which files hold complex numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray


@dataclass(frozen=True)
class Variable:
    """An array in a file, which is read when `load` is called.

    `kind` is "complex", "real", "cell" (an object array of arrays), "text" or "pickled".
    """

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], NDArray[Any]]

    @classmethod
    def holding(cls, array: NDArray[Any]) -> "Variable":
        """An array that is already in memory."""
        kind = "cell" if array.dtype == object else kind_of(array.dtype)
        return cls(array.shape, kind, lambda: array)


def kind_of(dtype: np.dtype[Any]) -> str:
    """The `Variable.kind` of a NumPy type."""
    if dtype.hasobject:
        return "pickled"
    if dtype.kind == "c" or _complex_fields(dtype):
        return "complex"
    return "real" if dtype.kind in "biuf" else "text"


def join_fields(array: NDArray[Any]) -> NDArray[Any]:
    """Turn a compound of real and imaginary fields into complex numbers."""
    fields = _complex_fields(array.dtype)
    return array if fields is None else join_parts(array[fields[0]], array[fields[1]])


def join_parts(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    """real + j·imag, in single precision only if both parts are."""
    single = all(part.dtype.kind == "f" and part.itemsize <= 4 for part in (real, imag))
    joined = np.empty(real.shape, np.complex64 if single else np.complex128)
    joined.real, joined.imag = real, imag
    return joined


def to_numpy(value: Any) -> NDArray[Any]:
    """An array from a tensor or array; a nested list of them becomes a cell array."""
    if isinstance(value, torch.Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if not isinstance(value, list | tuple) or all(np.isscalar(item) for item in value):
        return np.asarray(value)
    cells = np.empty(len(value), object)
    for index, item in enumerate(value):
        cells[index] = to_numpy(item)
    return cells


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in (("real", "imag"), ("r", "i"), ("re", "im")):
        if names.keys() == {real, imag}:
            return names[real], names[imag]
    return None
