"""Checking the precoders that a user gives against their problem."""

from typing import Any

from torch import Tensor

from ..support.checks import InputError, as_tensor, require_finite
from ..support.devices import lacks_double, moved
from .problem import Problem, has_sample_axis, samples_of


def precoder_shape(problem: Problem) -> tuple[int, ...]:
    """The shape of the problem's precoders, with a B axis."""
    networks, aps, ues, ue_antennas, ap_antennas = problem.shape
    subbands = [samples_of(problem).subbands] if has_sample_axis(problem) else []
    return networks, *subbands, aps, ues, ap_antennas, ue_antennas


def checked_precoders(name: str, problem: Problem, value: Any, may_wait: bool = True) -> Tensor:
    """Return finite precoders [B, I, K, M, D], or [B, S, I, K, M, D] by subband, on its device.

    Values on a GPU are looked at only if the caller `may_wait` for it.
    """
    precoders = shaped_precoders(name, problem, value)
    if may_wait or precoders.is_cpu:
        require_finite(name, precoders if problem.batched else precoders[0])
    return precoders


def shaped_precoders(name: str, problem: Problem, value: Any) -> Tensor:
    """`checked_precoders`, whatever their values."""
    precoders, device = as_tensor(name, value), problem.channels.device
    precoders = moved(
        precoders, device, problem.channels.dtype if lacks_double(device) else precoders.dtype
    )
    expected = precoder_shape(problem)[not problem.batched : -1]
    if precoders.shape[:-1] != expected or precoders.shape[-1] == 0:
        axes = "B, " * problem.batched + "subbands, " * has_sample_axis(problem) + "I, K, M, N"
        raise InputError(
            f"{name} has shape {list(precoders.shape)}, but this problem needs "
            f"[{axes}] = {[*expected, problem.channels.shape[-2]]}"
        )
    return precoders if problem.batched else precoders[None]
