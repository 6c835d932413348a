"""Reading torch's files without running code from them."""

import pickle
import traceback
import warnings
from pathlib import Path
from typing import Any

import torch

from .checks import InputError
from .damage import reporting_damage


def require_file(path: Path, kind: str = "file") -> None:
    """Refuse a path that is not a readable file with something in it."""
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"the {kind} {path} {fault}")
        with path.open("rb") as stream:
            if not stream.read(1):
                raise InputError(f"the {kind} {path} is empty")
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror}") from None


def load_weights_only(path: Path, kind: str = "file") -> Any:
    """Load the tensors and plain values in a file of `torch.save`. Errors call it a `kind`."""
    require_file(path, kind)
    subject = f"the {kind} {path}"
    with reporting_damage(subject, "truncated or is not a torch file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                f"{subject} holds pickled objects, which are never loaded, or is not a torch "
                "file; save tensors and plain values only"
            ) from None
        except IndexError as error:
            if "_weights_only_unpickler" not in traceback.format_tb(error.__traceback__)[-1]:
                raise
            raise EOFError("its contents end too soon") from error
