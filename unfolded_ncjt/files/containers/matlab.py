"""MATLAB's formats up to v7, read by SciPy one variable at a time."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, matlab, whosmat

from ...support.checks import warn
from ...support.memory import require_memory
from .nested import Cells, Node, Struct
from .variable import Variable, as_text, kind_of

HEADER = 128
ARRAY_TAGS = (14, 15)
"""miMATRIX and miCOMPRESSED, the two elements that can stand at the top of a file."""


def matlab_tree(path: Path) -> Struct:
    """The variables of a v5 to v7 file. One that SciPy cannot read does not cost the others."""
    contents: dict[str, Any] = {}
    for number, single in enumerate(_one_variable_files(path), 1):
        _require_memory_for(path, single)
        try:
            contents |= _load(single)
        except (zlib.error, OSError, MemoryError):
            raise
        except Exception as error:
            if "compress" in str(error):
                raise
            warn(f"variable {number} of {path} cannot be read, and is skipped: {error}")
    return {name: partial(_node, value) for name, value in contents.items()}


def version_4_tree(path: Path) -> Struct:
    """The matrices of a v4 file."""
    return {name: partial(_node, value) for name, value in _load(path.read_bytes()).items()}


def _one_variable_files(path: Path) -> Iterator[bytes]:
    """Yield each variable as the bytes of a file of its own, so that SciPy reads it alone."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        header = stream.read(HEADER)
        if len(header) < HEADER:
            raise EOFError("it ends within its header")
        while tag := stream.read(8):
            kind, length = struct.unpack("<II" if header.endswith(b"IM") else ">II", tag)
            if kind not in ARRAY_TAGS or stream.tell() + length > size:
                raise EOFError(f"no whole variable begins at byte {stream.tell() - 8}")
            require_memory(f"reading {path}", 2 * length)
            yield header + tag + stream.read(length)


def _require_memory_for(path: Path, single: bytes) -> None:
    try:
        listed = whosmat(io.BytesIO(single))
    except Exception:  # it fails on MATLAB's newer classes, which are small
        return
    # SciPy holds the real and the imaginary part beside the complex array that it makes of them.
    sizes = {"sparse": 0, "logical": 1, "single": 17}
    needed = sum(sizes.get(kind, 34) * math.prod(shape) for _, shape, kind in listed)
    require_memory(f"reading {path}", needed, advice="save it with -v7.3")


def _load(contents: bytes) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = loadmat(io.BytesIO(contents))
    named = {}
    for name, value in found.items():
        # SciPy leaves the name of a string, table or object in its first field.
        if isinstance(value, matlab.MatlabOpaque) and name == "None":
            name = as_text(value.flat[0][0])
        if not name.startswith("__"):
            named[name] = value
    return named


def _node(value: Any) -> Node:
    if sparse.issparse(value):
        return Variable(value.shape, kind_of(value.dtype), value.toarray, "sparse")
    if isinstance(value, matlab.MatlabOpaque):
        names = [as_text(part) for part in value.flat[0] if isinstance(part, bytes | str)]
        return Variable((), f"{names[-1] if names else 'MATLAB'} object")
    if isinstance(value, matlab.MatlabFunction):
        return Variable((), "function handle")
    if not isinstance(value, np.ndarray):
        return Variable((), "struct with no fields" if value is None else "unreadable variable")
    if value.dtype.names and value.size == 0:
        return Variable((), "empty struct")
    if value.dtype.names and value.size == 1:
        return _struct(value.flat[0])
    if value.dtype.names:
        return Cells(value.shape, lambda index: _struct(value[index]), is_structs=True)
    if value.dtype == object:
        return Cells(value.shape, lambda index: _node(value[index]))
    return Variable.from_array(value)


def _struct(record: Any) -> dict[str, Callable[[], Node]]:
    return {name: partial(_node, record[name]) for name in record.dtype.names}
