"""Turning a user's arguments into checked values, with errors that name the fault."""

import difflib
import importlib
import math
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_LISTED_VALUES = 128


class InputError(ValueError):
    """The error for an argument, a setting or a file that cannot be used.

    It is a `ValueError`. Its message names the input and the fault, with the first bad index of an
    array. It is also raised for a missing optional dependency, an output that cannot be written and
    work that does not fit in memory. The `ncjt` command prints the message, and exits with status
    2.
    """


class InputWarning(UserWarning):
    """The warning for input that can be used, but is probably not what was meant.

    Examples are channels that are purely real, and a file whose axes fit a layout in several ways.
    It also reports networks for which a method could not do what was asked, such as `min_rates`
    that cannot be reached. The call goes on. It is a `UserWarning`, so
    ``warnings.simplefilter("error", ncjt.InputWarning)`` makes it raise instead.
    """


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


def as_tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a tensor, sharing its memory where torch can."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype.name} values")
    dtype = array.dtype.newbyteorder("=")
    if dtype.char in "gG":  # torch has no long double
        dtype = np.dtype(dtype.char.replace("g", "d").replace("G", "D"))
    unsupported_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if dtype != array.dtype or unsupported_strides or not array.flags.writeable:
        array = np.array(array, dtype=dtype)
    return torch.from_numpy(array)


def refuse_where(name: str, values: Tensor, bad: Tensor, requirement: str) -> None:
    """Raise an `InputError` that names the first entry of `values` at which `bad` is true."""
    if bad.is_meta or not bad.any():
        return
    first = int(bad.flatten().to(torch.uint8).argmax())
    index = tuple(int(position) for position in np.unravel_index(first, tuple(bad.shape)))
    place = f"{name}{list(index)}" if index else name
    raise InputError(f"{place} is {values[index].item()}, but {requirement}")


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity."""
    values = values.detach()
    # The sum is a cheap first check that needs no mask as large as the input.
    if not values.is_meta and not values.sum().isfinite():
        refuse_where(name, values, ~values.isfinite(), "every entry must be finite")


def real_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    """Return finite, non-negative real numbers as a float64 tensor."""
    return real_range(name, value, device)[0]


def real_range(name: str, value: Any, device: torch.device) -> tuple[Tensor, float, float]:
    """Return what `real_tensor` does, together with its least and largest value."""
    values = as_tensor(name, value)
    if values.is_complex():
        raise InputError(f"{name} must be real, not complex")
    values = values.to(device, torch.float64)
    low, high = extremes(values)
    if not 0 <= low <= high < math.inf:
        require_finite(name, values)
        refuse_where(name, values, values < 0, "it must not be negative")
    return values, low, high


def extremes(values: Tensor) -> tuple[float, float]:
    """Return the least and the largest value. Both are NaN if one is, or if there are none."""
    if listed := few_values(values):
        return (math.nan, math.nan) if math.isnan(sum(listed)) else (min(listed), max(listed))
    if values.is_meta or values.numel() == 0:
        return math.nan, math.nan
    low, high = values.detach().aminmax() if values.ndim else (values.detach(),) * 2
    return low.item(), high.item()


def few_values(values: Tensor) -> list[Any] | None:
    """Return a small CPU tensor as a flat list, which is faster to check, and otherwise None."""
    if type(values) is not Tensor or not values.is_cpu or values.numel() > MOST_LISTED_VALUES:
        return None
    try:
        listed = [values.tolist()]
    except RuntimeError:  # inside torch.func, a tensor may have no memory of its own
        return None
    for _ in range(values.ndim):
        listed = [value for row in listed for value in row]
    return listed


def count_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    """Return whole, non-negative numbers as an int64 tensor."""
    given = as_tensor(name, value)
    values = real_tensor(name, given, device)
    if given.is_floating_point():
        refuse_where(name, values, values != values.round(), "it must be a whole number")
    return values.clamp(max=2**31).long()


def broadcast(name: str, values: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    """Expand `values` to `shape`, whose axes are called `axes` in the error."""
    if values.shape == shape:
        return values
    try:
        return values.expand(shape)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {list(values.shape)}, "
            f"which does not broadcast to [{axes}] = {list(shape)}"
        ) from None


def require_count(name: str, value: Any, least: int = 0) -> None:
    """Refuse anything but an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")


def require_number(name: str, value: Any, least: float = -math.inf) -> None:
    """Refuse anything but a finite real number of at least `least`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and value >= least):
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a finite number{bound}, not {value!r}")


def require_positive(name: str, value: Any) -> None:
    """Refuse anything but a finite real number above zero."""
    require_number(name, value)
    if value <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")


def require_flag(name: str, value: Any) -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")


def require_choice(kind: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a name that is not among `choices`, and suggest the nearest."""
    names = list(choices)
    if isinstance(value, str) and value in names:
        return
    nearest = difflib.get_close_matches(str(value).lower(), names, n=1)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    raise InputError(f"unknown {kind} {value!r}{hint} Choose from: {', '.join(names) or 'none'}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}: run `pip install ".[{extra}]"` in the project folder'
        ) from None
