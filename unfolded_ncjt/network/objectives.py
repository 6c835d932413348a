"""What is maximised, and the weights through which it enters the WSR iteration.

Both fair objectives raise the utility Σ_k m_k ln R_k, whose slope is that of a WSR with weights
m_k / R_k. The m_k are the UE multipliers, and sum to 1. For proportional fairness they are the
weights α_k, scaled. For max-min they are the Lagrange multipliers of the UEs' rate constraints,
which `updated_ue_multipliers` moves towards the UEs that lag.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.precision import DOUBLE, rounding
from ..support.checks import require_choice

BITS_PER_NAT = 1 / math.log(2)
UE_MULTIPLIER_STEP = 0.5
STEP_GROWTH_PER_NAT = 0.4
OPTIMISM = 0.8
LEAST_UE_MULTIPLIER = 1e-12


class Objective(IntEnum):
    """What is maximised, numbered as in objectives.hpp."""

    SUM = 0
    PROPORTIONAL = 1
    MAX_MIN = 2

    @classmethod
    def named(cls, name: str) -> "Objective":
        """Look up a user's name for an objective."""
        require_choice("objective", name, OBJECTIVES)
        return cls(OBJECTIVES.index(name))


class Expansion(NamedTuple):
    """Any objective of the rates and the powers near a point, which is all that a step needs of it.

    UE k has the weight α_k exp(−κ_k (R_k − r_k)) at the rate R_k, and AP i pays μ_i for its power.

    Attributes:
        weights: α [B, K], the largest of each network being 1.
        rates: r [B, K], in nats.
        curvatures: κ [B, K], above 0.
        power_costs: μ [B, I], in nats for the whole budget.
    """

    weights: Tensor
    rates: Tensor
    curvatures: Tensor
    power_costs: Tensor

    def slopes(self, rates: Tensor) -> Tensor:
        """The weights [B, K] at these `rates`."""
        return self.weights * (self.curvatures * (self.rates - rates)).exp()

    def score(self, rates: Tensor, powers: Tensor) -> Tensor:
        """The integral [B] of those slopes, less the cost of the `powers`. It is Σ α r at r."""
        gains = -(self.curvatures * (self.rates - rates)).expm1() / self.curvatures
        return (self.weights * (self.rates + gains)).sum(1) - (self.power_costs * powers).sum(1)


OBJECTIVES = ("sum", "proportional", "max-min")
METRICS = ("wsr", "geometric_mean", "least_rate")
"""What each objective's `score` is called in tables and logs."""


def score(objective: Objective, weights: Tensor, rates: Tensor) -> Tensor:
    """The objective as a rate [B], so that shares of it mean the same for all three.

    That is Σ α R, the geometric mean of R weighted by α, or the least R / α. UEs of weight 0 are
    left out, and a network with no others scores 0.
    """
    if objective is Objective.SUM:
        return (weights * rates).sum(-1)
    counted = weights > 0
    if objective is Objective.PROPORTIONAL:
        return utility(_shares(weights), rates).exp() * counted.any(-1)
    levels = torch.where(counted, rates / torch.where(counted, weights, 1), torch.inf)
    return torch.where(counted.any(-1), levels.amin(-1), 0)


def value_of(objective: Objective, weights: Tensor, scores: Tensor) -> Tensor:
    """Scores [B, ...] as users state the objective, which for proportional is Σ α ln R."""
    if objective is not Objective.PROPORTIONAL:
        return scores
    total = weights.sum(-1).view(-1, *[1] * (scores.ndim - 1))
    return total * scores.clamp(min=DOUBLE.resolution).log()


def history_in_bits(objective: Objective, weights: Tensor, scores: Tensor) -> Tensor:
    """Turn a run's scores [B, T] into the user's values.

    The iterations score in nats, and with the `weights` divided by their largest.
    """
    largest = weights.amax(-1, keepdim=True)
    if objective is Objective.SUM:
        return scores * (largest * BITS_PER_NAT)
    largest = torch.where(largest > DOUBLE.tiny, largest, 1)
    scale = 1 / largest if objective is Objective.MAX_MIN else 1
    return value_of(objective, weights, scores * scale * BITS_PER_NAT)


def utility(ue_multipliers: Tensor, rates: Tensor) -> Tensor:
    """The utility Σ_k m_k ln R_k [B] of a fair objective."""
    return (ue_multipliers * _floored(rates).log()).sum(-1)


def initial_ue_multipliers(weights: Tensor) -> Tensor:
    """The UE multipliers m [B, K] at the start, which are α scaled to sum to 1."""
    return _shares(weights)


def rate_deficits(ue_multipliers: Tensor, weights: Tensor, rates: Tensor) -> Tensor:
    """How far each ln(R_k / α_k) [B, K] lies below their mean, which is weighted by m."""
    levels = (_floored(rates) / torch.where(weights > 0, weights, 1)).log()
    return (ue_multipliers * levels).sum(-1, keepdim=True) - levels


def ue_multiplier_step(
    ue_multipliers: Tensor, weights: Tensor, rates: Tensor, limit: Tensor
) -> Tensor:
    """The gradient step [B, K] in ln m of max-min, towards the UEs that lag.

    A stream's rate changes by about a nat per unit of ln m, so a UE of high rate needs a longer
    step. `limit` is N_k.
    """
    gap = rate_deficits(ue_multipliers, weights, rates)
    return (UE_MULTIPLIER_STEP * gap * (1 + STEP_GROWTH_PER_NAT * rates / limit)).clamp(-1, 1)


def updated_ue_multipliers(ue_multipliers: Tensor, weights: Tensor, step: Tensor) -> Tensor:
    """The UE multipliers after a `step` in their logarithm."""
    return _shares((ue_multipliers * step.exp()).clamp(min=LEAST_UE_MULTIPLIER) * (weights > 0))


def marginal_weights(ue_multipliers: Tensor, rates: Tensor) -> Tensor:
    """The WSR weights m_k / R_k [B, K], scaled so that the largest of each network is 1."""
    slopes = ue_multipliers / _floored(rates)
    return slopes / slopes.amax(-1, keepdim=True).clamp(min=rounding(rates).tiny)


def log_curvature(rates: Tensor) -> Tensor:
    """The curvature [B, K] that the logarithm adds to a UE's own, as a multiple of it.

    Without it, a UE of low rate overshoots by as much as it lagged, step after step.
    """
    return 1 / _floored(rates)


def _floored(rates: Tensor) -> Tensor:
    return rates.clamp(min=rounding(rates).resolution)


def _shares(values: Tensor) -> Tensor:
    return values / values.sum(-1, keepdim=True).clamp(min=rounding(values).tiny)
