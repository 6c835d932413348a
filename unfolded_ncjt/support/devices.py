"""Devices without double precision, which are Apple's GPUs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")
WITHOUT_DOUBLE = ("mps",)
"""They also lack the factorisations of complex matrices, or get them wrong without an error."""


def lacks_double(device: torch.device) -> bool:
    """Whether the device can hold no float64 or complex128 tensor."""
    return device.type in WITHOUT_DOUBLE


def side_dtype(channels: Tensor) -> torch.dtype:
    """The type of the powers and weights that go with these `channels`.

    It is float64 on the CPU and on CUDA. Any other device gets no more than the channels have.
    """
    is_single = channels.dtype in (torch.complex64, torch.float32)
    return (
        torch.float32 if is_single and not (channels.is_cpu or channels.is_cuda) else torch.float64
    )


def moved(values: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`values.to(device, dtype)`, converted on the side that has both types."""
    if values.dtype == dtype and values.device == device:
        return values
    if lacks_double(values.device):
        return values.to(device).to(dtype)
    return values.to(dtype).to(device)


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Copy a CPU tensor to the `device`, without waiting for the work that is queued there."""
    if device.type == "cuda":
        values = values.contiguous().pin_memory()
    return values.to(device, non_blocking=True)


def factorised(function: Callable[..., Any], *matrices: Tensor, **options: Any) -> Any:
    """Call a function of `torch.linalg`, on the CPU if the device of the `matrices` lacks it."""
    device = matrices[0].device
    if not lacks_double(device):
        return function(*matrices, **options)
    found = function(*(x.cpu() for x in matrices), **options)
    return found.to(device) if isinstance(found, Tensor) else tuple(x.to(device) for x in found)
