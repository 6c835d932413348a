"""From file names and patterns to a list of paths."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from ...support.atomic import PathLike
from ...support.checks import InputError, warn
from .lookup import is_pattern, naturally_sorted

Paths = PathLike | Sequence[PathLike]


def is_source(value: object) -> bool:
    """Whether an option says where its values are, and does not hold them."""
    listed = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(entry, str | os.PathLike) for entry in listed)


def split_source(given: Paths) -> tuple[Paths, str | None]:
    """Split FILE:VARIABLE. A file whose own name has a colon in it is taken as it stands."""
    if isinstance(given, str) and not expand_paths(given)[0].exists():
        for colon in reversed([at for at, letter in enumerate(given) if letter == ":" and at]):
            if expand_paths(given[:colon])[0].exists():
                return given[:colon], given[colon + 1 :] or None
    return given, None


def expand_paths(given: Paths) -> list[Path]:
    """List the files in the order given, with the matches of each pattern in natural order."""
    listed = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(listed, Sequence) or not listed:
        raise InputError(f"path must be a file, a pattern or a list of files, not {given!r}")
    paths = []
    for entry in listed:
        if not isinstance(entry, str | os.PathLike):
            raise InputError(f"path must be a file, a pattern or a list of files, not {entry!r}")
        text = os.fspath(entry)
        fitting = glob.glob(text) if is_pattern(text) and not Path(text).exists() else []  # noqa: PTH207
        paths += naturally_sorted(fitting) or [text]
    if paths != (natural := naturally_sorted(paths)) and paths == sorted(paths):
        early = next(path for path, due in zip(paths, natural, strict=True) if path != due)
        warn(
            f"the files are taken in the order given, in which {early} comes early; put their "
            "pattern in quotes to have 2 before 10"
        )
    return [Path(path) for path in paths]
