"""What problem and solution files share: their suffixes, their version and their ranks."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.atomic import PathLike, replacing, require_writable
from ...support.checks import InputError
from ...support.formats import require_readable_version
from ..containers.container import Container
from ..layouts.side_inputs import SHARED_LISTS

SUFFIXES = (".npz", ".mat")
MAT_LIMIT = 2**31
"""A variable of a .mat file before version 7.3 must have fewer bytes than this."""
RANKS = dict.fromkeys(("channels", "true_channels", "precoders"), 5)
RANKS |= dict.fromkeys(("serving", "streams", "error_power", "max_antenna_power"), 3)
RANKS |= dict.fromkeys(("noise_power", "max_power", "weights", "rates", "history"), 2)
"""The number of axes of each field, B included, where it is not 1."""
BY_SAMPLE = ("channels", "true_channels", "precoders", "streams")
"""These have one more where networks have samples."""


def require_output(path: PathLike, size: int = 0) -> None:
    """Refuse an output that cannot be written, has an unknown suffix or is too large."""
    suffix = Path(path).suffix.lower()
    require_writable(path)
    if suffix not in SUFFIXES:
        raise InputError(f"the output {path} must end in {' or '.join(SUFFIXES)}")
    if suffix == ".mat" and size >= MAT_LIMIT:
        raise InputError(f"{path} would hold {size / 1e9:.1f} GB, too much for .mat; use .npz")


def write_fields(path: PathLike, arrays: dict[str, Any], version: int, batched: bool) -> None:
    """Write the arrays and the version atomically, in the format that the suffix names."""
    require_output(path, max(array.nbytes for array in arrays.values()))
    arrays = arrays | {"format_version": version}
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if Path(path).suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            from scipy.io import savemat

            savemat(stream, arrays | {"batched": batched})


def read_scalar(container: Container, name: str) -> Any:
    """One value, or else a list. A whole number is an integer, though MATLAB stores a double."""
    stored = container.read(name)
    found = stored.item() if stored.size == 1 else stored.tolist()
    return int(found) if isinstance(found, float) and found.is_integer() else found


def checked_version(container: Container, newest: int) -> int:
    """The format version of a file, which is refused if it is from a later release."""
    version = read_scalar(container, "format_version")
    require_readable_version(container.path, version, newest)
    return int(version)


def read_fields(
    container: Container, names: list[str], has_samples: bool
) -> dict[str, NDArray[Any]]:
    """Read fields of a file of ours, and restore the ranks that MATLAB's format loses."""
    arrays = {name: container.read(name) for name in names}
    if "batched" not in container.variables:
        return arrays
    batched = bool(container.read("batched").all())
    for name, array in arrays.items():
        axes = 1 if name in SHARED_LISTS else RANKS.get(name, 1) - (not batched)
        axes += has_samples and name in BY_SAMPLE
        if axes > 1:
            arrays[name] = array.reshape(array.shape + (1,) * (axes - array.ndim))
        else:
            arrays[name] = array.reshape(-1 if axes else ())
    return arrays
