"""Which APs serve which UEs."""

from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import ranks
from ..support.checks import (
    InputError,
    as_tensor,
    checked_reals,
    refuse_where,
    require_count,
    require_finite,
)
from .channels import checked_channels, link_gains


def serving_mask(serving: Any, device: torch.device) -> Tensor:
    """Check a user's mask and copy it, so that the links stay as they were counted."""
    given = as_tensor("serving", True if serving is None else serving)
    if given.dtype != torch.bool:
        values = checked_reals("serving", given)[0]
        refuse_where("serving", values, (values != 0) & (values != 1), "it must be true or false")
    return given.to(torch.bool, copy=True).to(device)


def strongest_aps(channels: Any, cluster_size: int) -> Tensor:
    """Serve each UE by the `cluster_size` APs whose links to it have the largest norms.

    Returns a mask [B, I, K] to give as `serving`, or [I, K] for `channels` without a B axis. Where
    the channels have samples, a norm is their root mean square.
    """
    require_count("cluster_size", cluster_size, 1)
    checked = checked_channels(channels)
    require_finite("channels", checked)
    gains = link_gains(checked)
    if cluster_size > gains.shape[-2]:
        raise InputError(f"cluster_size is {cluster_size}, but there are {gains.shape[-2]} APs")
    return ranks(gains, -2) < cluster_size
