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

from .derivatives import in_transform
from .devices import moved
from .tracing import is_traced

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
    if torch.compiler.is_compiling():
        return torch.from_numpy(np.asarray(value))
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
    if is_traced(bad) or not bad.any():
        return
    first = int(bad.flatten().to(torch.uint8).argmax())
    index = tuple(int(position) for position in np.unravel_index(first, tuple(bad.shape)))
    place = f"{name}{list(index)}" if index else name
    raise InputError(f"{place} is {values[index].item()}, but {requirement}")


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity."""
    values = values.detach()
    # The sum is a cheap first check that needs no mask as large as the input.
    if not is_traced(values) and not values.sum().isfinite():
        refuse_where(name, values, ~values.isfinite(), "every entry must be finite")


def real_tensor(
    name: str, value: Any, device: torch.device, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Return finite, non-negative real numbers as a tensor."""
    return real_range(name, value, device, dtype)[0]


def real_range(
    name: str, value: Any, device: torch.device, dtype: torch.dtype = torch.float64
) -> tuple[Tensor, float, float]:
    """Return what `real_tensor` does, together with its least and largest value."""
    # A Python number is known even while code is traced.
    if type(value) in (int, float) and (value == 0 or 1e-30 < value < 1e30):
        return torch.full((), float(value), dtype=dtype, device=device), value, value
    values, low, high = checked_reals(name, as_tensor(name, value))
    return narrowed(name, values, device, dtype), low, high


def checked_reals(name: str, values: Tensor) -> tuple[Tensor, float, float]:
    """Return what `real_range` does, but leave the `values` on their device."""
    if values.is_complex():
        raise InputError(f"{name} must be real, not complex")
    if values.dtype != torch.float64:
        values = values.to(torch.float64 if values.is_cpu or values.is_cuda else torch.float32)
    low, high = extremes(values)
    if not 0 <= low <= high < math.inf:
        require_finite(name, values)
        refuse_where(name, values, values < 0, "it must not be negative")
    return values, low, high


def narrowed(name: str, values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move real `values`, which are not negative, and refuse any that `dtype` cannot hold."""
    if values.dtype == torch.float64 and dtype == torch.float32:
        limits = torch.finfo(dtype)
        lost = ((values > 0) & (values < limits.tiny)) | ((values > limits.max) & values.isfinite())
        refuse_where(name, values, lost, f"{device} holds it in single precision; use other units")
    return moved(values, device, dtype)


def extremes(values: Tensor) -> tuple[float, float]:
    """Return the least and the largest value. Both are NaN if one is, or if none can be read."""
    if listed := few_values(values):
        return (math.nan, math.nan) if math.isnan(sum(listed)) else (min(listed), max(listed))
    if is_traced(values) or values.numel() == 0:
        return math.nan, math.nan
    low, high = values.detach().aminmax() if values.ndim else (values.detach(),) * 2
    return low.item(), high.item()


def few_values(values: Tensor) -> list[Any] | None:
    """Return a small CPU tensor as a flat list, which is faster to check, and otherwise None."""
    if is_traced(values) or type(values) is not Tensor:
        return None
    if not values.is_cpu or values.numel() > MOST_LISTED_VALUES:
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
    values = checked_reals(name, given)[0]
    if given.is_floating_point():
        refuse_where(name, values, values != values.round(), "it must be a whole number")
    return values.clamp(max=2**31).long().to(device)


def fixed_numbers(name: str, value: Any, checked: Tensor) -> tuple[int, ...]:
    """Return the whole numbers of an argument that decides sizes, from its `checked` tensor [n]."""
    if not is_traced(checked):
        # Inside torch.func, torch 2.6 can read single values only.
        return tuple(map(int, checked) if in_transform() else checked.tolist())
    if isinstance(value, Tensor) and is_traced(value):
        raise InputError(f"{name} must be given as Python integers, since it cannot be traced")
    listed = value.tolist() if hasattr(value, "tolist") else value
    found = tuple([int(x) for x in listed]) if isinstance(listed, Iterable) else (int(listed),)
    return found * (len(checked) // len(found))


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
