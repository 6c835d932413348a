"""Arrays of channels: their checks, their precision and the gains of their links."""

import math
from typing import Any

import torch
from torch import Tensor

from ..support.checks import InputError, as_tensor, refuse_where, require_finite
from ..support.devices import lacks_double, side_dtype
from ..support.memory import require_supported_size

MAX_SNR = 1e30
LEAST_THREADED = 2**17
"""Fewer entries are summed on one thread, since `dot` waits for the others on a busy machine."""


def checked_channels(value: Any) -> Tensor:
    """Return complex channels of rank 4, 5 or 6."""
    channels = as_tensor("channels", value)
    if channels.ndim not in (4, 5, 6):
        raise InputError(
            f"channels has shape {list(channels.shape)}, but it must be [B, I, K, N, M] "
            "(networks, APs, UEs, UE antennas, AP antennas), [I, K, N, M], or "
            "[B, F, I, K, N, M] for F subcarriers or draws of each network"
        )
    if channels.numel() == 0:
        raise InputError(f"channels has shape {list(channels.shape)}, which is empty")
    require_supported_size(channels)
    return channels.to(complex_dtype(channels.dtype))


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """complex64 for single or half precision; complex128 for double precision and integers."""
    single = (torch.complex64, torch.complex32, torch.float32, torch.float16, torch.bfloat16)
    return torch.complex64 if dtype in single else torch.complex128


def link_gains(channels: Tensor) -> Tensor:
    """‖H_ik‖²_F in `side_dtype`: [..., I, K, N, M] → [..., I, K]. Samples are averaged."""
    entries = torch.view_as_real(channels.detach().resolve_conj())
    gains = torch.linalg.vector_norm(entries, dim=(-3, -2, -1), dtype=side_dtype(entries)).square()
    return gains.mean(1) if channels.ndim == 6 else gains


def total_energy(channels: Tensor) -> float:
    """One pass that bounds every link's gain. It is NaN or infinite if any entry is."""
    entries = torch.view_as_real(channels.detach().resolve_conj())
    if entries.numel() < LEAST_THREADED:
        norm = torch.linalg.vector_norm(entries).item()
        return norm * norm
    entries = entries.reshape(-1)
    return torch.dot(entries, entries).item() if len(entries) < 2**31 else math.inf


def require_computable(channels: Tensor, noise: Tensor, power: Tensor, error: Tensor) -> None:
    """Refuse channels that are not finite, and SNRs at which the arithmetic would overflow."""
    if lacks_double(channels.device):
        channels, noise, power, error = (x.cpu() for x in (channels, noise, power, error))
    channels = channels.detach()
    entries = torch.view_as_real(channels.resolve_conj())
    norms = torch.linalg.vector_norm(entries, dim=(-3, -2, -1)).double()
    if not norms.isfinite().all():
        require_finite("channels", channels)
        norms = link_gains(channels).sqrt()
    elif channels.ndim == 6:
        norms = norms.amax(1)
    snr = (norms.square() + error.detach()) * power[..., None] / noise[..., None, :]
    rule = "at most 300 can be computed; check the units of channels, noise_power and max_power"
    refuse_where("the SNR in dB of link", (10 * snr.log10()).round(), ~(snr <= MAX_SNR), rule)
