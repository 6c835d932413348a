"""Means with their uncertainty."""

import math

import torch
from scipy import stats
from torch import Tensor


def mean_and_interval(values: Tensor) -> tuple[float, float | None]:
    """The mean of [B], and the half-width of its 95% Student interval (None for one value)."""
    values = values.double()
    count = len(values)
    if count < 2:
        return float(values.mean()), None
    error = float(torch.std(values)) / math.sqrt(count)
    return float(values.mean()), float(stats.t.ppf(0.975, count - 1)) * error
