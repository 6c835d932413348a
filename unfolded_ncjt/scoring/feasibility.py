"""The constraints on anyone's precoders: finding those that are broken, and enforcing them."""

from typing import Any

import torch
from torch import Tensor

from ..iteration.streams import best_streams, streams_sent
from ..network.links import masked
from ..numerics.linalg import energy, safe_sqrt
from ..numerics.precision import rounding
from ..problem.precoders import checked_precoders
from ..problem.problem import Problem, groups_of, require_problem, samples_of, stream_limits
from ..problem.rows import by_network, by_subband, in_rows, to_rows

POWER_SLACK = 1e-4
"""A budget may be exceeded by this share, which single precision and conic solvers need."""


def violations(problem: Problem, precoders: Tensor) -> dict[str, Tensor]:
    """For each constraint, the networks [B] in which precoders [B, I, K, M, D] break it.

    The problem has a B axis. The APs of a coherent group share their streams.
    """
    precoders = precoders.detach().to(problem.weights.dtype.to_complex())
    of_links, streams = streams_sent(problem, precoders)
    powers = by_network(problem, _mean_powers(problem, to_rows(problem, precoders), (2, 4)))
    limits = torch.inf if problem.max_antenna_power is None else problem.max_antenna_power
    return {
        "power": (powers.sum(2) > problem.max_power * (1 + POWER_SLACK)).any(1),
        "antenna power": (powers > limits * (1 + POWER_SLACK)).flatten(1).any(1),
        "serving": ((of_links > 0) & ~problem.serving).flatten(1).any(1),
        "streams": (streams > stream_limits(problem)).any(1),
    }


def ap_powers(problem: Problem, precoders: Tensor) -> Tensor:
    """The power [B, I] that each AP sends, as a mean over any samples. Both have a B axis."""
    of_rows = to_rows(problem, energy(precoders.flatten(-3), -1).to(problem.weights.dtype))
    return by_network(problem, samples_of(problem).mean(of_rows))


def make_feasible(problem: Problem, precoders: Any) -> Tensor:
    """Change precoders [B, I, K, M, D] so that they meet the constraints. It is differentiable.

    Links that do not serve are cleared, and each UE keeps its N_k streams of most power, where a
    coherent group's count once. Each antenna above its limit, and then each AP above its budget, is
    scaled down to it. Feasible precoders change only by rounding. Where the problem has samples,
    the precoders are [B, S, I, K, M, D], and a power is the mean over the samples.
    """
    require_problem(problem)
    result = unchecked_feasible(
        problem.as_batch(), checked_precoders("precoders", problem, precoders, may_wait=False)
    )
    return result if problem.batched else result[0]


def unchecked_feasible(problem: Problem, precoders: Tensor) -> Tensor:
    """`make_feasible`, for arguments that are known to be good and have a B axis."""
    precoders = precoders.to(torch.promote_types(precoders.dtype, problem.channels.dtype))
    rows, given = in_rows(problem), to_rows(problem, precoders)
    groups, limit = groups_of(rows), stream_limits(rows)
    powers = samples_of(rows).over_stream(energy(given.detach().mT, 4))
    powers = groups.sum(masked(powers, rows.serving))
    kept = groups.at_aps(best_streams(powers.transpose(1, 2), limit).transpose(1, 2))
    return by_subband(
        problem, within_budgets(rows, given * masked(kept, rows.serving)[..., None, :])
    )


def within_budgets(problem: Problem, precoders: Tensor) -> Tensor:
    """Scale down each antenna, and then each AP, that is above its limit. Both are in rows."""
    if problem.max_antenna_power is not None:
        gains = _gains(_mean_powers(problem, precoders, (2, 4)), problem.max_antenna_power)
        precoders = precoders * gains[:, :, None, :, None]
    return masked(precoders, _gains(_mean_powers(problem, precoders, (2, 3, 4)), problem.max_power))


def scaled_as_a_whole(problem: Problem, precoders: Tensor) -> Tensor:
    """Scale down each group by one factor, until its antennas meet their limits."""
    assert problem.max_antenna_power is not None
    powers, groups = _mean_powers(problem, precoders, (2, 4)), groups_of(problem)
    shortfall = 1 - _gains(powers, problem.max_antenna_power).amin(2)
    return within_budgets(problem, masked(precoders, 1 - groups.at_aps(groups.max(shortfall))))


def _mean_powers(problem: Problem, rows: Tensor, axes: tuple[int, ...]) -> Tensor:
    return samples_of(problem).mean(energy(rows, axes))


def _gains(powers: Tensor, limits: Tensor) -> Tensor:
    """The amplitude gains that bring `powers` down to their `limits`."""
    finer = powers.to(limits.dtype)
    over = finer > limits
    gains = safe_sqrt(torch.where(over, limits, 1) / torch.where(over, finer, 1))
    return torch.where(over, gains * (1 - rounding(powers).headroom), 1).to(powers.dtype)
