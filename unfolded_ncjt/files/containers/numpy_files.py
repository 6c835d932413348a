"""NumPy's .npy and .npz files."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .variable import Slices, Variable, complex_from_fields, kind_of

Header = tuple[tuple[int, ...], bool, np.dtype[Any]]
SHORTEST_READ = 2**16
"""The fewest bytes that are worth a seek. It is quicker to read through shorter gaps."""


def npy_variable(path: Path) -> Variable:
    """The array of a .npy file, of which a part can be read alone."""
    with path.open("rb") as stream:
        header = _header(stream, path.stat().st_size)
        offset = stream.tell()
    variable = _variable(header, partial(np.load, path))
    return replace(variable, load_slice=partial(_load_slice, path, offset, header))


def npz_variables(path: Path) -> dict[str, Variable]:
    """The arrays of an archive."""

    def load(member: str) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if (name := member.filename).endswith(".npy"):
                with archive.open(member) as stream:
                    header = _header(stream, member.file_size)
                variables[name.removesuffix(".npy")] = _variable(header, partial(load, name))
    return variables


def _header(stream: IO[bytes], size: int) -> Header:
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(stream)
    if not dtype.hasobject and stream.tell() + math.prod(shape) * dtype.itemsize > size:
        raise EOFError(f"an array of shape {list(shape)} does not fit its {size} bytes")
    return shape, fortran_order, dtype


def _variable(header: Header, load: Callable[[], NDArray[Any]]) -> Variable:
    shape, _, dtype = header
    read = None if dtype.hasobject else lambda: complex_from_fields(load())
    return Variable(shape, kind_of(dtype), read, itemsize=dtype.itemsize)


def _load_slice(path: Path, offset: int, header: Header, part: Slices) -> NDArray[Any]:
    """Read a slice of each axis of the array whose values begin at byte `offset`.

    This uses plain reads, since a memory map would count against a limit on the address space.
    """
    shape, fortran_order, dtype = header
    shape, part = (shape[::-1], part[::-1]) if fortran_order else (shape, part)
    spans = [range(size)[cut] for size, cut in zip(shape, part, strict=True)]
    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    cut = [axis for axis, span in enumerate(spans) if len(span) < shape[axis]]
    # Each read covers a range of this axis and all of the axes after it.
    axis = max((axis for axis in cut if shape[axis] * strides[axis] > SHORTEST_READ), default=0)
    array = np.empty([len(span) for span in spans], dtype)
    rows_per_read = max(1, 2**8 * SHORTEST_READ // strides[axis])
    with path.open("rb") as stream:
        for index in np.ndindex(array.shape[:axis]):
            before = sum(spans[a][at] * strides[a] for a, at in enumerate(index))
            stream.seek(offset + before + spans[axis].start * strides[axis])
            for first in range(0, len(spans[axis]), rows_per_read):
                target = array[index][first : first + rows_per_read]
                run = np.frombuffer(stream.read(len(target) * strides[axis]), dtype)
                target[...] = run.reshape(-1, *shape[axis + 1 :])[:, *part[axis + 1 :]]
    return complex_from_fields(array.T if fortran_order else array)
