"""Checking the precoders that a user gives against their problem."""

from typing import Any

from torch import Tensor

from ..support.checks import InputError, as_tensor, require_finite
from .problem import Problem


def checked_precoders(name: str, problem: Problem, value: Any) -> Tensor:
    """Return finite precoders [B, I, K, M, D] on the problem's device."""
    precoders = shaped_precoders(name, problem, value)
    require_finite(name, precoders if problem.batched else precoders[0])
    return precoders


def shaped_precoders(name: str, problem: Problem, value: Any) -> Tensor:
    """`checked_precoders`, whatever their values."""
    precoders = as_tensor(name, value).to(problem.channels.device)
    expected = (*problem.channels.shape[:-2], problem.channels.shape[-1])
    if precoders.shape[:-1] != expected or precoders.shape[-1] == 0:
        axes = "B, I, K, M, N" if problem.batched else "I, K, M, N"
        raise InputError(
            f"{name} has shape {list(precoders.shape)}, but this problem needs "
            f"[{axes}] = {[*expected, problem.channels.shape[-2]]}"
        )
    return precoders if problem.batched else precoders[None]
