"""Writing a solution file a chunk of networks at a time, for one that does not fit in memory."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...problem.solution import Solution
from ...support.atomic import PathLike, replacing
from ...support.checks import InputError
from .solutions import LATER_TEXTS, OF_VERSION_6, SOLUTION_VERSION, TEXT_FIELDS, solution_arrays
from .storage import require_output


def require_chunked_output(path: PathLike, size: int) -> None:
    """Refuse a format that cannot be written in parts, or a disk without room for `size` bytes."""
    require_output(path)
    if Path(path).suffix.lower() != ".npz":
        raise InputError(
            f"the networks do not fit in memory together, and {path} cannot be written in parts; "
            "use .npz, or fewer --networks"
        )
    if size > (free := shutil.disk_usage(Path(path).resolve().parent).free):
        raise InputError(
            f"{path} would hold {size / 1e9:,.1f} GB, but its disk has {free / 1e9:,.1f} GB free"
        )


@contextmanager
def writing_in_chunks(path: PathLike, networks: int) -> Iterator[Callable[[Solution], None]]:
    """Yield a function that takes the solutions in turn. `path` appears once all have come.

    Until then the file is a hidden one, and has no format version, so it never opens as a solution.
    """
    with replacing(path) as scratch, ExitStack() as files:
        archive = files.enter_context(zipfile.ZipFile(scratch, "w"))
        writer = _ChunkWriter(archive, networks, scratch.parent, files)
        with archive.open("precoders.npy", "w", force_zip64=True) as member:
            yield lambda solution: writer.add(solution, member)
        writer.finish()


class _ChunkWriter:
    """Appends the solution of each chunk to an .npz archive.

    An archive takes one member at a time. So the precoders go straight in, and the smaller fields
    wait in temporary files until `finish`.
    """

    def __init__(
        self, archive: zipfile.ZipFile, total: int, folder: Path, files: ExitStack
    ) -> None:
        self.archive, self.total, self.folder, self.files = archive, total, folder, files
        self.spools: dict[str, IO[bytes]] = {}
        self.texts: dict[str, Any] = {}
        self.written = self.chunks = self.history_width = 0

    def add(self, solution: Solution, member: IO[bytes]) -> None:
        # Only the last chunk may show that the file needs the keys of version 6.
        arrays, version = solution_arrays(solution, in_full=True)
        shared = arrays.keys() & {*TEXT_FIELDS, *LATER_TEXTS, "has_subbands"}
        version = max(version, self.texts.get("format_version", 1))
        self.texts = {name: arrays.pop(name) for name in sorted(shared)}
        self.texts["format_version"] = version
        self._append(member, arrays.pop("precoders"), self.chunks == 0)
        for name, array in arrays.items():
            if name not in self.spools:
                spool = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
                self.spools[name] = self.files.enter_context(spool)
            np.save(self.spools[name], array)
        self.history_width = max(self.history_width, arrays["history"].shape[1])
        self.written += len(solution.wsr)
        self.chunks += 1

    def finish(self) -> None:
        if self.written != self.total:
            raise InputError(f"only {self.written} of {self.total} networks were solved")
        for name in OF_VERSION_6 if self.texts["format_version"] < SOLUTION_VERSION else ():
            (self.spools if name in self.spools else self.texts).pop(name)
        for name, spool in self.spools.items():
            spool.seek(0)
            with self.archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                for chunk in range(self.chunks):
                    array = np.load(spool)
                    if name == "history":
                        missing = self.history_width - array.shape[1]
                        array = np.pad(array, ((0, 0), (0, missing)), "edge")
                    self._append(member, array, chunk == 0)
        for name, value in self.texts.items():
            with self.archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value))

    def _append(self, member: IO[bytes], array: NDArray[Any], is_first: bool) -> None:
        if is_first:
            shape, kind = (self.total, *array.shape[1:]), npy.dtype_to_descr(array.dtype)
            npy.write_array_header_1_0(
                member, {"descr": kind, "fortran_order": False, "shape": shape}
            )
        member.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
