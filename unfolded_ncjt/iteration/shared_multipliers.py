"""The exact multipliers of shared budgets, for an iteration that cannot carry prices along.

The solvers move their prices a little in each iteration. `iterate` is given precoders alone, so it
solves the beams' quadratic programme to the end, by an interior-point method on its dual.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.budgets import Budgets
from ..numerics.linalg import (
    add_diagonal,
    columns,
    energy,
    gram,
    solve_general,
    solve_positive,
    whitener,
)
from ..numerics.precision import rounding
from ..support.derivatives import is_followed
from ..support.memory import require_memory

MAX_STEPS = 80
CENTRING = 0.15
"""Each step aims at this share of the present complementarity gap."""
TO_BOUNDARY = 0.9


class _Dual(NamedTuple):
    """The programme min tr ZᴴQZ − 2 Re tr ZᴴB, as a function of one multiplier per budget.

    Attributes:
        budgets: the budgets, all at the price 1.
        quadratic: Q [B, T, R, R], with the least multiplier added.
        linear: B [B, T, R, S·N], with each transmitter's links side by side.
        incidence: [B, D, budgets], what the power of each of D parts adds to each budget's load. A
            part is an antenna, or without antenna limits an AP.
    """

    budgets: Budgets
    quadratic: Tensor
    linear: Tensor
    incidence: Tensor

    def of_directions(self, multipliers: Tensor) -> Tensor:
        """What the `multipliers` [B, budgets] add to Q's diagonal, by AP [B, I, R]."""
        prices = self.budgets.prices
        of_parts = (self.incidence @ multipliers[..., None]).view(*prices.shape[:2], -1)
        return of_parts.expand_as(prices)

    def shifted(self, multipliers: Tensor) -> Tensor:
        diagonal = self.budgets.transmitters.gather(self.of_directions(multipliers))
        return add_diagonal(self.quadratic, diagonal)

    def loads(self, beams: Tensor) -> Tensor:
        """The share [B, budgets] of each budget that `beams` [B, T, R, S·N] use."""
        transmitters = self.budgets.transmitters
        powers = transmitters.links.samples.mean(transmitters.sum_by_ap(energy(beams, 3)))
        of_parts = powers.reshape(*self.incidence.shape[:2], -1).sum(2)
        return (of_parts[:, None] @ self.incidence)[:, 0]

    def linearised(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The loads, and minus their derivative [B, budgets, budgets] in the multipliers."""
        inverse = gram(whitener(self.shifted(multipliers)).mH)
        beams = inverse @ self.linear
        slopes = 2 * (inverse * gram(beams).conj()).real
        (batch, parts, _), prices = self.incidence.shape, self.budgets.prices
        numbers = torch.arange(parts, device=prices.device).view(1, prices.shape[1], -1)
        part = self.budgets.transmitters.gather(numbers.expand_as(prices))  # spare ones add zeros
        pairs = (part[..., None] * parts + part[..., None, :]).flatten(1)
        of_parts = slopes.new_zeros(batch, parts**2).scatter_add_(1, pairs, slopes.flatten(1))
        of_parts = self.budgets.transmitters.links.samples.mean(of_parts).view(batch, parts, -1)
        return self.loads(beams), self.incidence.mT @ of_parts @ self.incidence


def exact_prices(budgets: Budgets, quadratic: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise tr ZᴴQZ − 2 Re tr ZᴴB within the true `budgets`, whose prices must all be 1.

    `quadratic` [B, T, R, R] is positive definite. Returns Z = (Q + Λ)⁻¹B [B, K, L, R, N], and the
    diagonal of Λ by AP [B, I, R]. The search carries no derivative. One more Newton step from its
    end does: that step is zero, and its derivative is the implicit one.
    """
    links, incidence = budgets.transmitters.links, _incidence(budgets)
    dual = _Dual(budgets, quadratic, columns(links.by_transmitter(linear)), incidence)
    multipliers, system = _search(_Dual(budgets, *(field.detach() for field in dual[1:])))
    if is_followed(quadratic, linear, incidence):
        loads = dual.loads(solve_positive(dual.shifted(multipliers), dual.linear))
        multipliers = multipliers + _solved(system, loads - loads.detach())
    beams = links.at_transmitters(partial(solve_positive, dual.shifted(multipliers)), linear)
    return beams * links.used[..., None, None], dual.of_directions(multipliers)


def _incidence(budgets: Budgets) -> Tensor:
    (batch, aps, _), limits = budgets.prices.shape, budgets.limits
    count = aps if limits is None else aps + limits[0].numel()
    require_memory("one exact iteration", 48 * batch * count**2, budgets.prices.device)
    of_aps = torch.diag_embed(budgets.prices[..., 0])
    if limits is None:
        return of_aps
    inverse = torch.where(limits > 0, 1 / torch.where(limits > 0, limits, 1), 0).flatten(1)
    return torch.cat([of_aps.repeat_interleave(limits.shape[2], 1), torch.diag_embed(inverse)], 2)


def _search(dual: _Dual) -> tuple[Tensor, Tensor]:
    """Primal-dual Newton steps on load + slack = 1 and multiplier · slack = 0.

    Returns the multipliers, and the matrix of the last step.
    """
    limits = rounding(dual.linear)
    scale = dual.loads(dual.linear).sqrt()  # no budget is exceeded at these multipliers
    size = scale.amax(1, keepdim=True).clamp(min=limits.ratio_floor)
    multipliers = scale + 1e-3 * size
    slack = torch.ones_like(multipliers)
    for _ in range(MAX_STEPS):
        loads, slopes = dual.linearised(multipliers)
        system = add_diagonal(slopes, slack / multipliers)
        gap = (multipliers * slack).mean(1, keepdim=True)
        least_gap = (
            limits.rank_tolerance * multipliers.mean(1, keepdim=True)
            + limits.resolution * size * 1e-3
        )
        residual = (loads + slack - 1).abs().amax(1, keepdim=True)
        done = (gap <= least_gap) & (residual <= limits.tie)
        if done.all():
            break
        # While the loads are far from their linear model, the gap is held.
        target = (gap * residual.clamp(CENTRING, 1)).maximum(least_gap / 2)
        step = _solved(system, loads - 1 + target / multipliers)
        slack_step = (target - slack * step) / multipliers - slack
        shrinking = torch.maximum(-step / multipliers, -slack_step / slack).amax(1, keepdim=True)
        length = TO_BOUNDARY / shrinking.clamp(min=TO_BOUNDARY) * ~done
        multipliers, slack = multipliers + length * step, slack + length * slack_step
    return multipliers, system


def _solved(system: Tensor, right: Tensor) -> Tensor:
    """Solve at a unit diagonal. An AP's budget may depend on those of its antennas."""
    scale = system.diagonal(dim1=1, dim2=2).rsqrt()
    unit = add_diagonal(
        system * scale[:, None] * scale[..., None],
        10 * torch.full_like(scale, rounding(scale).resolution),
    )
    return scale * solve_general(unit, scale * right)
