"""The named arrays in a file, whatever its format. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..support.checks import InputError
from ..support.memory import require_memory
from ..support.torch_files import load_weights_only, require_file
from .arrays import Variable, join_fields, kind_of, to_numpy

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Container:
    """The variables of a file. `format` is "npy", "npz", "mat", "hdf5" or "pt"."""

    path: Path
    format: str
    variables: dict[str, Variable]

    def read(self, name: str) -> NDArray[Any]:
        """Load one variable."""
        variable = self.variables[name]
        if variable.kind == "pickled":
            raise InputError(
                f"{name} in {self.path} is a pickled object array, which is never loaded; "
                "save plain numeric arrays"
            )
        require_memory(f"reading {name} from {self.path}", 16 * math.prod(variable.shape))
        with _reading(self.path):
            return variable.load()


def open_container(path: Path) -> Container:
    """List a file's variables. The format is told from its contents, not its name."""
    require_file(path)
    with _reading(path):
        with path.open("rb") as stream:
            head = stream.read(520)
        if head.startswith(npy.MAGIC_PREFIX):
            with path.open("rb") as stream:
                array = _numpy_variable(stream, path.stat().st_size, partial(np.load, path))
            return Container(path, "npy", {"array": array})
        if head.startswith(b"PK"):
            return _zip_container(path)
        if HDF5_SIGNATURE in (head[:8], head[512:]) or head.startswith(b"MATLAB 7.3"):
            from .hdf5 import hdf5_variables

            variables, from_matlab = hdf5_variables(path)
            return Container(path, "mat" if from_matlab else "hdf5", variables)
        if head[126:128] in (b"IM", b"MI") or head.startswith(b"MATLAB"):
            return Container(path, "mat", _mat_variables(path))
        if head.startswith(b"\x80"):
            return _torch_container(path)
    raise InputError(
        f"{path} is truncated or is not a .npy, .npz, .mat (v5 to v7.3), HDF5 or .pt file"
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library reports damage with types of its own
        reason = (str(error) or type(error).__name__).splitlines()[0]
        raise InputError(f"{path} is truncated or damaged: {reason}") from error


def _numpy_variable(stream: IO[bytes], size: int, load: Callable[[], NDArray[Any]]) -> Variable:
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise EOFError(f"an array of shape {list(shape)} does not fit its {size} bytes")
    return Variable(shape, kind_of(dtype), lambda: join_fields(load()))


def _zip_container(path: Path) -> Container:
    def load(member: str) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename
            if name.endswith("/data.pkl"):
                return _torch_container(path)
            if name.endswith(".npy"):
                with archive.open(member) as stream:
                    variable = _numpy_variable(stream, member.file_size, partial(load, name))
                variables[name.removesuffix(".npy")] = variable
    return Container(path, "npz", variables)


def _torch_container(path: Path) -> Container:
    contents = load_weights_only(path)
    tree = contents if isinstance(contents, Mapping) else {"tensor": contents}
    return Container(path, "pt", dict(_flatten(tree)))


def _flatten(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}/")
        elif value is not None:
            yield f"{prefix}{name}", Variable.holding(to_numpy(value))


def _mat_variables(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    def plain(value: Any) -> Any:
        """Structs become dictionaries, and sparse matrices dense ones."""
        value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        if value.dtype.names:
            # An array of structs has no one reading, so its fields are left out.
            fields = value.dtype.names if value.size == 1 else ()
            return {name: plain(value[name].item()) for name in fields}
        if value.dtype == object:
            for index in np.ndindex(value.shape):
                value[index] = plain(value[index])
        return value

    with path.open("rb") as stream:
        entries = sum(math.prod(shape) for _, shape, _ in whosmat(stream))
        require_memory(f"reading {path}", 16 * entries)
        stream.seek(0)
        contents = loadmat(stream)
    named = {name: plain(value) for name, value in contents.items() if not name.startswith("__")}
    return dict(_flatten(named))
