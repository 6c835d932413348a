"""The power limits of single antennas, which hold beside the budget of their AP."""

from typing import Any

import torch
from torch import Tensor

from ..support.checks import as_tensor, real_tensor


def checked_antenna_limits(value: Any, device: torch.device) -> Tensor | None:
    """Check the argument `max_antenna_power`. Infinity stands for an antenna without a limit."""
    if value is None:
        return None
    given = as_tensor("max_antenna_power", value)
    real_tensor("max_antenna_power", torch.where(given == torch.inf, 0, given), device)
    return given.to(device, torch.float64)


def _present(limits: Tensor, ap_antennas: Tensor) -> Tensor:
    return torch.arange(limits.shape[-1], device=limits.device) < ap_antennas[:, None]


def may_bind(limits: Tensor, max_power: Tensor, ap_antennas: Tensor) -> Tensor:
    """Whether each network [B] has an antenna whose limit is below its AP's budget."""
    return ((limits < max_power[..., None]) & _present(limits, ap_antennas)).flatten(-2).any(-1)


def usable_budgets(limits: Tensor, max_power: Tensor, ap_antennas: Tensor) -> tuple[Tensor, Tensor]:
    """The power [B, I] that each AP can send, and its antennas' limits [B, I, M] as shares."""
    limits = limits.minimum(max_power[..., None]) * _present(limits, ap_antennas)
    usable = max_power.minimum(limits.sum(-1))
    return usable, limits / torch.where(usable > 0, usable, 1)[..., None]
