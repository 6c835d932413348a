"""The constraints on anyone's precoders: finding those that are broken, and enforcing them."""

from typing import Any

import torch
from torch import Tensor

from .linalg import energy, safe_sqrt
from .links import masked
from .precision import rounding
from .precoders import checked_precoders
from .problem import Problem, require_problem
from .streams import best_streams, live_streams

POWER_SLACK = 1e-4
"""A budget may be exceeded by this share, which single precision and conic solvers need."""


def violations(problem: Problem, precoders: Tensor, mode: str = "ncjt") -> dict[str, Tensor]:
    """For each constraint, the networks [B] in which precoders [B, I, K, M, D] break it.

    The problem has a B axis. Under coherent transmission, a UE's APs share their streams.
    """
    precoders = precoders.detach().to(torch.complex128)
    live = live_streams(precoders)
    streams = live.any(1).sum(2) if mode == "cjt" else live.sum((1, 3))
    over_budget = energy(precoders, (2, 3, 4)) > problem.max_power * (1 + POWER_SLACK)
    return {
        "power": over_budget.any(1),
        "serving": (live.any(3) & ~problem.serving).flatten(1).any(1),
        "streams": (streams > problem.ue_antennas).any(1),
    }


def make_feasible(problem: Problem, precoders: Any) -> Tensor:
    """Change precoders [B, I, K, M, D] so that they meet the constraints. It is differentiable.

    Links that do not serve are cleared, each UE keeps its N_k streams of most power, and an AP
    above its budget is scaled down to it. Feasible precoders change only by rounding.
    """
    require_problem(problem)
    result = unchecked_feasible(
        problem.as_batch(), checked_precoders("precoders", problem, precoders)
    )
    return result if problem.batched else result[0]


def unchecked_feasible(problem: Problem, precoders: Tensor, mode: str = "ncjt") -> Tensor:
    """`make_feasible`, for arguments that are known to be good and have a B axis."""
    precoders = precoders.to(torch.promote_types(precoders.dtype, problem.channels.dtype))
    powers = masked(energy(precoders.mT, 4), problem.serving)
    limit = problem.ue_antennas.expand_as(problem.weights)
    scores = powers.sum(1, keepdim=True) if mode == "cjt" else powers
    kept = best_streams(scores.detach().transpose(1, 2), limit).transpose(1, 2) & (powers > 0)
    return within_budgets(problem, precoders * kept[..., None, :])


def within_budgets(problem: Problem, precoders: Tensor) -> Tensor:
    """Scale down each AP that is above its budget. The problem has a B axis."""
    powers = energy(precoders.mT, 4)
    spent = powers.sum((2, 3)).double()
    over = spent > problem.max_power
    scale = safe_sqrt(problem.max_power / torch.where(over, spent, 1))
    scale = torch.where(over, scale * (1 - rounding(powers).headroom), 1).to(powers.dtype)
    return precoders * scale[..., None, None, None]
