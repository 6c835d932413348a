"""The power limits of single antennas, which hold beside the budget of their AP."""

from typing import Any, Literal

import torch
from torch import Tensor

from ..support.checks import as_tensor, checked_reals, narrowed
from ..support.tracing import is_traced

Binding = Literal["none", "some", "all"]
"""In how many networks of a problem an antenna's limit may bind."""


def checked_antenna_limits(value: Any, device: torch.device, dtype: torch.dtype) -> Tensor | None:
    """Check the argument `max_antenna_power`. Infinity stands for an antenna without a limit."""
    if value is None:
        return None
    given = as_tensor("max_antenna_power", value)
    checked_reals("max_antenna_power", torch.where(given == torch.inf, 0, given))
    return narrowed("max_antenna_power", given, device, dtype)


def _present(limits: Tensor, ap_antennas: Tensor) -> Tensor:
    return torch.arange(limits.shape[-1], device=limits.device) < ap_antennas[:, None]


def may_bind(limits: Tensor, max_power: Tensor, ap_antennas: Tensor) -> Tensor:
    """Whether each network [B] has an antenna whose limit is below its AP's budget."""
    return ((limits < max_power[..., None]) & _present(limits, ap_antennas)).flatten(-2).any(-1)


def binding_of(limits: Tensor | None, max_power: Tensor, ap_antennas: Tensor) -> Binding:
    """In how many networks `may_bind` holds. It is "some" if that cannot be read."""
    if limits is None:
        return "none"
    if is_traced(limits, max_power):
        return "some"
    binds = may_bind(limits, max_power, ap_antennas)
    return "all" if binds.all() else "some" if binds.any() else "none"


def usable_budgets(limits: Tensor, max_power: Tensor, ap_antennas: Tensor) -> tuple[Tensor, Tensor]:
    """The power [B, I] that each AP can send, and its antennas' limits [B, I, M] as shares."""
    limits = limits.minimum(max_power[..., None]) * _present(limits, ap_antennas)
    usable = max_power.minimum(limits.sum(-1))
    return usable, limits / torch.where(usable > 0, usable, 1)[..., None]
