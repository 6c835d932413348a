"""The version check that every file format of ours shares."""

from pathlib import Path
from typing import Any

from .checks import InputError


def require_readable_version(path: Path, found: Any, newest: int) -> None:
    """Refuse a file from a later release, or one whose version makes no sense."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} has the format version {found!r}, which no release wrote")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, newer than the {newest} that this release "
            "reads; upgrade unfolded-ncjt"
        )
