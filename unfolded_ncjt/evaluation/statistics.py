"""Means with their uncertainty, and how the weakest UEs fare."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

NEGLIGIBLE_RATE = 1e-3
"""A UE gets nothing if its rate is at most this share of its network's mean."""


def mean_and_interval(values: Tensor) -> tuple[Any, float | None]:
    """Return the mean of [B] and the half-width of its 95% Student interval, or None if B = 1.

    A NaN is a network that does not count. If none does, the mean is None too.
    """
    from scipy.special import stdtrit  # slow to import, and solving does not need it

    values = values[~values.isnan()].double()
    count = len(values)
    if count < 2:
        return float(values.mean()) if count else None, None
    error = float(torch.std(values)) / math.sqrt(count)
    return float(values.mean()), float(stdtrit(count - 1, 0.975)) * error


def share_with_nothing(rates: Tensor, weights: Tensor) -> float:
    """Return the share of the UEs [B, K] with a weight whose rate is negligible."""
    starved = rates <= NEGLIGIBLE_RATE * rates.mean(1, keepdim=True)
    return float(starved[weights > 0].double().mean().nan_to_num())


def fifth_percentile(rates: Tensor, weights: Tensor) -> float:
    """Return the rate that 95% of the UEs with a weight exceed."""
    counted = rates[weights > 0].numpy(force=True)
    return float(np.quantile(counted, 0.05)) if counted.size else 0.0
