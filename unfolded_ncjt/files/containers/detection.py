"""Recognising the format of a file from its first bytes. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from ...support.checks import InputError
from ...support.damage import reporting_damage
from ...support.memory import require_memory
from ...support.torch_files import require_file
from .container import Container
from .nested import flatten
from .netcdf import netcdf_variables
from .numpy_files import npy_variable, npz_variables
from .pytorch import torch_tree
from .text import is_text, read_table

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
SAVE_AS_V7 = "save it with save('-v7', 'H.mat', 'H')"
UNSUPPORTED = {
    rb"# Created by Octave|(#.*\r?\n)*# name: ": f"in Octave's text format; {SAVE_AS_V7}",
    rb"Octave-1-[LB]": f"in Octave's binary format; {SAVE_AS_V7}",
    rb"\x1f\x8b": f"compressed with gzip, as by Octave's -zip; unpack it, or {SAVE_AS_V7}",
    rb"CDF\x05": "in netCDF's 64-bit data format, CDF-5; convert it with nccopy -k nc4",
    rb"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
}
"""The first bytes of the formats that are recognised but not read, with advice for each."""
MATLAB_4_HEADER = (
    rb"(?s)[\x00\x01\x02\x0a\x14\x1e\x28\x32\x33]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]"
)
"""Version 4 has no signature, so this matches the header of a first matrix: its type, its rows
and columns, whether it is complex, the length of its name, and the name's first letter."""


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """List a file's variables. The format is told from its contents, not its name."""
    require_file(path)
    with ExitStack() as files:
        with reporting_damage(path):
            container = _detect(path, files)
        yield container


def _detect(path: Path, files: ExitStack) -> Container:
    """Call the reader of the file's format. A reader that keeps it open adds it to `files`."""
    with path.open("rb") as stream:
        head = stream.read(520)
    if head.startswith(npy.MAGIC_PREFIX):
        return Container(path, "npy", {"array": npy_variable(path)})
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _from_zip(path)
    if head.startswith((b"CDF\1", b"CDF\2")):
        return Container(path, "netcdf", netcdf_variables(path))
    if HDF5_SIGNATURE in (head[:8], head[512:]) or head.startswith(b"MATLAB 7.3"):
        import h5py

        from .hdf5 import hdf5_tree

        file = files.enter_context(h5py.File(path, "r"))
        tree, from_matlab = hdf5_tree(file, head.startswith(b"MATLAB"))
        return _from_tree(path, "mat" if from_matlab else "hdf5", tree)
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or head.startswith(b"MATLAB 5"):
        from .matlab import matlab_tree

        return _from_tree(path, "mat", matlab_tree(path))
    if re.match(MATLAB_4_HEADER, head):
        from .matlab import version_4_tree

        return _from_tree(path, "mat", version_4_tree(path))
    if head.startswith(b"\x80"):
        return _from_tree(path, "pt", torch_tree(path))
    for beginning, advice in UNSUPPORTED.items():
        if re.match(beginning, head):
            raise InputError(f"{path} is {advice}")
    marks = npy.MAGIC_PREFIX, HDF5_SIGNATURE, b"MATLAB 5", b"CDF"
    if any(mark.startswith(head) for mark in marks):
        raise EOFError("it ends within its first bytes")
    if is_text(head):
        require_memory(f"reading {path}", 4 * path.stat().st_size, advice="save it as .npy")
        return Container(path, "text", {"table": read_table(path)})
    raise InputError(f"{path} is not a .npy, .npz, .mat, HDF5, netCDF, .pt or text file")


def _from_tree(path: Path, kind: str, tree: Any) -> Container:
    container = Container(path, kind, {})
    container.variables.update(flatten(tree, container.separator))
    return container


def _from_zip(path: Path) -> Container:
    """NumPy, torch and spreadsheets all write zip archives, which differ in their members."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("/data.pkl") for name in names):
        return _from_tree(path, "pt", torch_tree(path))
    if "xl/workbook.xml" in names or "mimetype" in names:
        raise InputError(f"{path} is a workbook; save the sheet as CSV")
    return Container(path, "npz", npz_variables(path))
