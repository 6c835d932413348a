"""The named arrays in a file, whatever its format. Nothing is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from ...support.checks import InputError
from ...support.memory import is_out_of_memory, require_memory
from ...support.torch_files import load_weights_only, require_file
from .nested import Node, flatten
from .numpy_files import npy_variable, npz_variables
from .text import is_text, read_table
from .variable import NUMBERS, Part, Variable, to_numpy

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
SAVE_AS_V7 = "save it with save('-v7', 'H.mat', 'H')"
UNREAD = {
    rb"# Created by Octave|(#.*\r?\n)*# name: ": f"in Octave's text format; {SAVE_AS_V7}",
    rb"Octave-1-[LB]": f"in Octave's binary format; {SAVE_AS_V7}",
    rb"\x1f\x8b": f"compressed with gzip, as by Octave's -zip; unpack it, or {SAVE_AS_V7}",
    rb"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
}
"""How the formats that are known but not read begin, and what to say of each."""
MATLAB_4 = (
    rb"(?s)[\x00\x01\x02\x0a\x14\x1e\x28\x32\x33]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]"
)


@dataclass(frozen=True)
class Container:
    """The variables of a file. `format` is "npy", "npz", "mat", "hdf5", "pt" or "text"."""

    path: Path
    format: str
    variables: dict[str, Variable]

    @property
    def separator(self) -> str:
        """What stands between a struct or a group and its fields."""
        return "." if self.format == "mat" else "/"

    def numbers(self, name: str) -> Variable:
        """A variable that must hold numbers. Reading it checks the memory, and reports damage."""
        variable = self.variables[name]
        if variable.kind not in NUMBERS:
            pickled = variable.kind.startswith("pickled")
            advice = ", which is never loaded; save plain numeric arrays" if pickled else ""
            raise InputError(f"{name} in {self.path} is not numbers, but {variable}{advice}")
        load_part = variable.load_part and partial(self._read_part, variable)
        return replace(variable, load=partial(self.read, name), load_part=load_part)

    def read(self, name: str) -> NDArray[Any]:
        """Load one variable."""
        variable = self.variables[name]
        if variable.load is None:
            self.numbers(name)
        require_memory(f"reading {name} from {self.path}", 16 * math.prod(variable.shape))
        with _reading(self.path):
            return variable.read()

    def _read_part(self, variable: Variable, part: Part) -> NDArray[Any]:
        assert variable.load_part is not None
        with _reading(self.path):
            return variable.load_part(part)


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """List a file's variables. The format is told from its contents, not its name."""
    require_file(path)
    with ExitStack() as files:
        with _reading(path):
            container = _container(path, files)
        yield container


def _container(path: Path, files: ExitStack) -> Container:
    with path.open("rb") as stream:
        head = stream.read(520)
    if head.startswith(npy.MAGIC_PREFIX):
        return Container(path, "npy", {"array": npy_variable(path)})
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive(path)
    if HDF5_SIGNATURE in (head[:8], head[512:]) or head.startswith(b"MATLAB 7.3"):
        import h5py

        from .hdf5 import hdf5_tree

        file = files.enter_context(h5py.File(path, "r"))
        tree, writer = hdf5_tree(file, head.startswith(b"MATLAB"))
        return _of_tree(path, "hdf5" if writer == "other" else "mat", tree)
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or head.startswith(b"MATLAB 5"):
        from .matlab import matlab_tree

        return _of_tree(path, "mat", matlab_tree(path))
    if re.match(MATLAB_4, head):
        from .matlab import version_4_tree

        return _of_tree(path, "mat", version_4_tree(path))
    if head.startswith(b"\x80"):
        return _torch_container(path)
    for beginning, fault in UNREAD.items():
        if re.match(beginning, head):
            raise InputError(f"{path} is {fault}")
    if any(mark.startswith(head) for mark in (npy.MAGIC_PREFIX, HDF5_SIGNATURE, b"MATLAB 5")):
        raise EOFError("it ends within its first bytes")
    if is_text(head):
        require_memory(f"reading {path}", 20 * path.stat().st_size, advice="save it as .npy")
        return Container(path, "text", {"table": Variable.holding(read_table(path))})
    raise InputError(f"{path} is not a .npy, .npz, .mat, HDF5, .pt or text file")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # each library reports damage with types of its own
        if is_out_of_memory(error):
            raise InputError(f"there is not enough memory to read {path}") from None
        reason = (str(error) or type(error).__name__).splitlines()[0]
        if isinstance(error, BlockingIOError | PermissionError) or "plugin" in reason:
            raise InputError(f"cannot read {path}: {reason}") from error
        raise InputError(f"{path} is truncated or damaged: {reason}") from error


def _of_tree(path: Path, kind: str, tree: Any) -> Container:
    container = Container(path, kind, {})
    container.variables.update(flatten(tree, container.separator))
    return container


def _archive(path: Path) -> Container:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("/data.pkl") for name in names):
        return _torch_container(path)
    if "xl/workbook.xml" in names or "mimetype" in names:
        raise InputError(f"{path} is a workbook; save the sheet as CSV")
    return Container(path, "npz", npz_variables(path))


def _torch_container(path: Path) -> Container:
    contents = load_weights_only(path)
    tree = contents if isinstance(contents, Mapping) else {"tensor": contents}
    return _of_tree(path, "pt", _torch_node(tree))


def _torch_node(value: Any) -> Node:
    if isinstance(value, Mapping):
        return {str(name): partial(_torch_node, v) for name, v in value.items() if v is not None}
    try:
        return Variable.holding(to_numpy(value))
    except (TypeError, ValueError, RuntimeError):  # such as a sparse tensor
        return Variable((), f"{type(value).__name__} that is no plain array")
