"""An array in a file, and the forms in which files hold complex numbers."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

NUMERIC_KINDS = ("complex", "real")
Slices = tuple[slice, ...]
Place = tuple[tuple[int, ...], ...]
"""The way into a variable: an index for each level of cells, and perhaps one for an entry."""


@dataclass(frozen=True)
class Variable:
    """An array in a file, whose values are read only when they are needed.

    Attributes:
        shape: its shape. For a cell array these are the axes of the cells, not of their contents.
        kind: one of `NUMERIC_KINDS`, or else what it holds instead, such as "text" or "table".
        load: reads all of it. This is None if it cannot be read.
        form: "dense", "sparse", or "cell" for an object array whose entries are arrays.
        load_slice: reads a slice of each axis. This is None if the format cannot read a part alone.
        identity: a key that is the same for two names that are links to one array.
        axes: the layout's name for each axis, if the file names them, as a long table does.
        labels: the ids that a table gives its entries, by axis name or by "rows" and "columns".
        dimensions: netCDF's own names for the axes. They are shown, but never taken for a layout.
        called: what a message calls a `Place` in it, such as "ue(2).H in drop.mat". The empty
            place is the whole. This is None for an array that is not from a file.
        itemsize: the bytes of an entry once it is read, if those are known to be fewer than 16.
    """

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], NDArray[Any]] | None = None
    form: str = "dense"
    load_slice: Callable[[Slices], NDArray[Any]] | None = None
    identity: Hashable = None
    axes: tuple[str, ...] | None = None
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    called: Callable[[Place], str] | None = None
    itemsize: int = 16

    @classmethod
    def from_array(cls, array: NDArray[Any]) -> "Variable":
        """Wrap an array that is already in memory."""
        if array.dtype != object:
            return cls(array.shape, kind_of(array.dtype), lambda: array, itemsize=array.itemsize)
        arrays = [cell for cell in array.flat if isinstance(cell, np.ndarray)]
        return cls(array.shape, kind_of_cells(map(cls.from_array, arrays)), lambda: array, "cell")

    @property
    def has_numbers(self) -> bool:
        """Whether there is at least one number in it."""
        return self.kind in NUMERIC_KINDS and 0 not in self.shape

    @property
    def title(self) -> str:
        """What a message calls it."""
        return self.called(()) if self.called else "the array"

    def read(self) -> NDArray[Any]:
        """Read the array. What cannot be read gives an empty one."""
        return np.empty((0, 0)) if self.load is None else self.load()

    def part(self, cuts: Slices) -> "Variable":
        """Read a slice of each axis. Its entries keep the names that they have in the whole."""
        assert self.load_slice is not None
        of_whole, corner = self.called, [cut.start for cut in cuts]

        def called(place: Place) -> str:
            assert of_whole is not None
            return of_whole((tuple(np.add(place[0] if place else 0, corner).tolist()),))

        return replace(self.from_array(self.load_slice(cuts)), called=of_whole and called)

    def outline(self) -> NDArray[Any]:
        """An array of the right shape and kind, for deciding on a layout.

        If the variable can be read in slices, this holds zeros and takes no memory. Otherwise it is
        the array itself.
        """
        if self.load_slice is None or len(self.shape) == 0:
            return self.read()
        return np.broadcast_to(
            np.zeros((), complex if self.kind == "complex" else float), self.shape
        )

    def __str__(self) -> str:
        if self.load is None:
            return self.kind
        form = {"dense": "", "sparse": " sparse", "cell": " cells"}[self.form]
        over = f" over ({', '.join(self.dimensions)})" if self.dimensions else ""
        return f"{list(self.shape)} {self.kind}{form}{over}"


def kind_of(dtype: np.dtype[Any]) -> str:
    """The `Variable.kind` of a NumPy type."""
    if dtype.hasobject:
        return "pickled object array"
    if dtype.kind == "c" or _complex_fields(dtype):
        return "complex"
    if dtype.kind in "biuf":
        return "real"
    return "text" if dtype.kind in "SU" else "table" if dtype.names else dtype.name


def kind_of_cells(cells: Iterable[Variable]) -> str:
    """The kind of a cell array: complex if any cell is, as MATLAB stores zeros as real."""
    kinds = [cell.kind for cell in cells if 0 not in cell.shape]
    if odd := [kind for kind in kinds if kind not in NUMERIC_KINDS]:
        return odd[0]
    return "complex" if "complex" in kinds else "real" if kinds else "empty"


def complex_from_fields(array: NDArray[Any]) -> NDArray[Any]:
    """Turn a compound of real and imaginary fields into complex numbers."""
    fields = _complex_fields(array.dtype)
    return array if fields is None else complex_from_parts(array[fields[0]], array[fields[1]])


def complex_from_parts(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    """real + j·imag, in single precision only if both parts are."""
    single = all(part.dtype.kind == "f" and part.itemsize <= 4 for part in (real, imag))
    joined = np.empty(real.shape, np.complex64 if single else np.complex128)
    joined.real, joined.imag = real, imag
    return joined


def to_numpy(value: Any) -> NDArray[Any]:
    """Convert a tensor or an array to NumPy. A nested list of them becomes a cell array."""
    if isinstance(value, torch.Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if not isinstance(value, list | tuple) or all(np.isscalar(item) for item in value):
        return np.asarray(value)
    return cell_array([to_numpy(item) for item in value])


def cell_array(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Put the arrays into a cell array with one axis."""
    cells = np.empty(len(arrays), object)
    for index, array in enumerate(arrays):
        cells[index] = array
    return cells


def map_cells(cells: NDArray[Any], change: Callable[[NDArray[Any]], Any]) -> Any:
    """Apply `change` to each array within cells, at any depth."""
    if cells.dtype != object or cells.size == 0:
        return change(cells)
    changed = np.empty(cells.shape, object)
    for index in np.ndindex(cells.shape):
        changed[index] = map_cells(np.asarray(cells[index]), change)
    return changed


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The names of the real and imaginary fields, if the type is such a compound."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in (("real", "imag"), ("r", "i"), ("re", "im")):
        if names.keys() == {real, imag}:
            return names[real], names[imag]
    return None


def subscript(index: tuple[int, ...], from_matlab: bool, brackets: str = "()") -> str:
    """An index as MATLAB writes it, counted from 1, or else as Python does."""
    if not from_matlab:
        return str(list(index))
    return brackets[0] + ",".join(str(at + 1) for at in index) + brackets[1]


def as_text(value: Any) -> str:
    """Decode a name or an attribute, which libraries give as bytes or as a string."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
