"""Means with their uncertainty."""

import math

import torch
from torch import Tensor


def mean_and_interval(values: Tensor) -> tuple[float, float | None]:
    """The mean of [B], and the half-width of its 95% Student interval (None for one value)."""
    from scipy.special import stdtrit  # slow to import, and solving does not need it

    values = values.double()
    count = len(values)
    if count < 2:
        return float(values.mean()), None
    error = float(torch.std(values)) / math.sqrt(count)
    return float(values.mean()), float(stdtrit(count - 1, 0.975)) * error
