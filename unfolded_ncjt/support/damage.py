"""Telling a damaged file from any other failure to read it."""

import errno
import struct
import traceback
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .checks import InputError
from .memory import is_out_of_memory

DECODERS = (
    "zipfile",
    "numpy.lib.format",
    "numpy.lib._format_impl",
    "h5py",
    "scipy.io",
    "torch.serialization",
)
"""The modules that decode files."""
DAMAGE = (EOFError, zipfile.BadZipFile, zlib.error, struct.error)
"""The exceptions that mean damage wherever they are raised. Our readers raise the first."""
REFUSALS = (OSError, ValueError, KeyError, RuntimeError)
"""The exceptions that mean damage if a decoder raises them."""


@contextmanager
def reporting_damage(subject: Path | str, damage: str = "truncated or damaged") -> Iterator[None]:
    """Turn a failure to read `subject` into an `InputError` that says whose fault it is.

    The file is called `damage` only if a check or a decoder has rejected its bytes. Any other
    exception is reported by its type and place, and is kept as the error's cause.
    """
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise InputError(f"there is not enough memory to read {subject}") from None
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        if _is_out_of_reach(error, reason):
            raise InputError(f"cannot read {subject}: {reason}") from error
        frames = traceback.walk_tb(error.__traceback__)
        places = [(frame.f_globals.get("__name__", ""), line) for frame, line in frames]
        in_decoder = any(module.startswith(DECODERS) for module, _ in places)
        is_refusal = isinstance(error, REFUSALS) and not isinstance(error, RecursionError)
        if isinstance(error, DAMAGE) or (in_decoder and is_refusal):
            raise InputError(f"{subject} is {damage}: {reason}") from error
        module, line = places[-1]
        raise InputError(
            f"the reader of {subject} failed with {type(error).__name__} in {module}, line {line}: "
            f"{reason}. If the program that wrote the file can open it, please report this"
        ) from error


def _is_out_of_reach(error: Exception, reason: str) -> bool:
    """Whether the system refused, or the file needs a feature or password that is not at hand."""
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return True  # EINVAL is a seek before the start of a short file
    lacking = isinstance(error, NotImplementedError | ImportError | PermissionError)
    return lacking or "plugin" in reason or "encrypted" in reason
