"""The power multiplier λ_i of each AP: estimated, or exact and implicitly differentiated."""

import torch
from torch import Tensor

from ..network.links import Links
from ..numerics.linalg import (
    add_identity,
    cholesky,
    cholesky_solve,
    columns,
    energy,
    inner,
    links_of,
    trace,
)
from ..numerics.precision import DOUBLE, rounding
from ..support.derivatives import is_followed
from ..support.tracing import is_traced
from .quadratic import Quadratic

MAX_PASSES = 40
TRACED_PASSES = 12
"""Traced code cannot stop early. No network of the tests takes more than 9."""
MULTIPLIER_FLOOR = 0.02
"""The share of the benefit of an AP's streams that is added to its estimated multiplier."""
FULL_ABOVE_UPDATE = 0.5
"""An estimated multiplier misses the budget, so an AP that comes this near it fills it."""


def least_multiplier(quadratic: Quadratic) -> Tensor:
    """The λ [B, I] that stands in for zero and keeps Q + λI invertible.

    Σ_k tr A_k equals Σ_i λ_i at a stationary point, so 1e-7 of it costs no rate. The bounds in
    tr Q keep it small for a weak AP, and above rounding for a strong one. Under prices, an idle AP
    inflates that trace, so Q's own diagonal keeps it above the rounding of single precision.
    """
    size, limits = quadratic.trace().detach(), rounding(quadratic.traces)
    low, high = (limits if quadratic.network.budgets is None else DOUBLE).least_multiplier
    negligible = 1e-7 * quadratic.traces.detach().sum(-1, keepdim=True)
    return torch.where(size > limits.tiny, negligible.clamp(low * size, high * size), 1)


def of_transmitters(quadratic: Quadratic, multiplier: Tensor) -> Tensor:
    """The λ [B, T] of each transmitter from that of its group, and at least `least_multiplier`."""
    return quadratic.network.links.to_transmitters(multiplier).maximum(least_multiplier(quadratic))


def kkt_multiplier(beams: Tensor, quadratic: Quadratic, linear: Tensor) -> Tensor:
    """λ ≈ Re tr Zᴴ(B − Q Z) of each group [B, G], which is exact at a stationary point."""
    links, residual = quadratic.network.links, linear - quadratic.times(beams)
    return links.mean_by_group(inner(beams.mT, residual.mT, (-2, -1)))


def estimated_multiplier(
    links: Links, ap_benefit: Tensor, kkt_estimate: Tensor, traces: Tensor
) -> Tensor:
    """A λ [B, I] to use without a search, which is the `kkt_estimate` kept clear of zero.

    That estimate is the benefit of the AP's streams less the cost of their interference.
    `traces` are tr A_k [B, K].
    """
    senders = (ap_benefit > 0).sum(1, keepdim=True).clamp(min=1)
    floor = torch.minimum(ap_benefit, links.samples.mean(traces.sum(1, keepdim=True)) / senders)
    return kkt_estimate.clamp(min=0).add(floor, alpha=MULTIPLIER_FLOOR)


def constrained_beams(
    quadratic: Quadratic, linear: Tensor, guess: Tensor, may_wait: bool = True
) -> tuple[Tensor, Tensor]:
    """Minimise tr ZᴴQZ − 2 Re tr ZᴴB subject to ‖Z‖² ≤ 1, for each AP.

    Returns Z = (Q + λI)⁻¹B [B, K, L, R, N] and λ [B, I]. The search for λ carries no gradient.
    One more step from its root does: that step is zero, and its derivative is the implicit one.
    On a GPU, the search ends early only if the caller `may_wait` to learn that it can.
    """
    links, matrix, least = quadratic.network.links, quadratic.dense(), least_multiplier(quadratic)
    stacked = columns(links.by_transmitter(linear))
    is_fixed = is_traced(matrix, linear) or not (may_wait or linear.is_cpu)
    search = _fixed_search if is_fixed else _search
    beams, multiplier = search(matrix.detach(), stacked.detach(), guess.detach(), least)
    if is_followed(matrix, linear):
        beams, multiplier, _ = _newton_pass(matrix, stacked, multiplier, least)
    return links.by_ue(links_of(beams, links.per_transmitter)), multiplier


def _newton_pass(
    quadratic: Tensor, linear: Tensor, multiplier: Tensor, least: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One Newton step on 1/‖Z(λ)‖ = 1. Returns the new Z and λ, and whether the search may end."""
    limits = rounding(quadratic)
    factor = cholesky(add_identity(quadratic, multiplier))
    beams = cholesky_solve(factor, linear)
    descent = cholesky_solve(factor, beams)  # −dZ/dλ
    power = energy(beams, (-2, -1)).clamp(min=limits.tiny)
    slope = inner(beams, descent, (-2, -1)).detach().clamp(min=limits.tiny)
    step = (power.sqrt() - 1) * power / slope
    # Halley's correction saves a pass, but is only safe near the root.
    halley_term = (1.5 * step * (slope / power - energy(descent, (-2, -1)) / slope)).detach()
    step = torch.where(halley_term.abs() < 0.1, step / (1 + halley_term.clamp(-0.1, 0.1)), step)
    slack = (multiplier <= least) & (power <= 1)
    # With slack, Z + λ dZ/dλ = Q (Q + λI)⁻² B, which drops what rounding put in Q's null space.
    shift = torch.where(slack, multiplier, step)
    precision = limits.relative_step * multiplier + limits.resolution * trace(quadratic)
    following = torch.where(slack, least, torch.maximum(multiplier + step, least))
    last = slack | ~(step.abs() > precision)
    return beams - shift[..., None, None] * descent, following, last


def _fixed_search(
    quadratic: Tensor, linear: Tensor, guess: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    multiplier = torch.maximum(guess, least)
    for _pass in range(TRACED_PASSES):
        beams, multiplier, _ = _newton_pass(quadratic, linear, multiplier, least)
    return beams, multiplier


def _search(
    quadratic: Tensor, linear: Tensor, guess: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """Repeat `_newton_pass` on the APs that still need it, and on live streams only."""
    live = (linear != 0).any(-2).flatten(0, 1)
    width = max(1, int(live.sum(-1).max()))
    order = live.int().argsort(dim=-1, descending=True, stable=True)[:, :width]
    every = torch.arange(len(order), device=order.device)
    rows = linear.mT.flatten(0, 1)
    matrices, right, floor = quadratic.flatten(0, 1), rows[every[:, None], order], least.flatten()
    multiplier = torch.maximum(guess, least).flatten()
    beams = torch.zeros_like(rows)
    active = every
    for _ in range(MAX_PASSES):
        found, multiplier[active], last = _newton_pass(
            matrices, right.mT, multiplier[active], floor
        )
        beams[active[:, None], order[active]] = found.mT
        if last.all():
            break
        if last.any():
            active, matrices, right, floor = (x[~last] for x in (active, matrices, right, floor))
    return beams.unflatten(0, least.shape).mT, multiplier.view_as(least)
