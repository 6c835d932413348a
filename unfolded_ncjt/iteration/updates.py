"""The receiver and beam updates of one WMMSE iteration, for unit noise and unit budgets."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.links import Links
from ..network.network import Network
from ..network.objectives import (
    OPTIMISM,
    Objective,
    log_curvature,
    marginal_weights,
    ue_multiplier_step,
    updated_ue_multipliers,
)
from ..numerics.linalg import (
    add_identity,
    energy,
    gram,
    hermitian_part,
    links_of,
    product,
    solve_general,
    solve_positive,
)
from ..numerics.precision import rounding
from .quadratic import Quadratic
from .reception import Reception


class Receivers(NamedTuple):
    """The MMSE receivers, folded into the terms that the beam update needs.

    Attributes:
        filters: U_k = C_k⁻¹ S_k [B, K, N, L·N].
        targets: α_k U_k W_k [B, K, N, L·N], which the beams are steered towards.
        penalties: A_k = α_k U_k W_k U_kᴴ [B, K, N, N]. A weak signal x that leaks to UE k
            lowers the WSR by xᴴA_k x.
    """

    filters: Tensor
    targets: Tensor
    penalties: Tensor


def with_marginal_weights(network: Network, reception: Reception) -> Network:
    """The networks, with weights that give the WSR the slope of their objective at `reception`."""
    if network.ue_multipliers is None:
        return network
    return network._replace(weights=marginal_weights(network.ue_multipliers, reception.rates()))


def with_updated_multipliers(
    network: Network, reception: Reception, last_step: Tensor | None = None
) -> tuple[Network, Tensor | None]:
    """The networks after a step of the UE multipliers, which only max-min moves, and that step.

    Under shared budgets they would circle round their optimum with the prices. So a solver gives
    its `last_step`, and the change since then is added: the optimistic gradient method. A
    step that has changed its sign has overshot already, and gets no more.
    """
    if network.objective is not Objective.MAX_MIN or network.ue_multipliers is None:
        return network, last_step
    fields = network.ue_multipliers, network.weights
    taken = step = ue_multiplier_step(*fields, reception.rates(), network.stream_limit)
    if last_step is not None and network.budgets is not None:
        taken = step + OPTIMISM * (step - last_step) * (step * last_step > 0)
    return network._replace(ue_multipliers=updated_ue_multipliers(*fields, taken)), step


def filters_of(reception: Reception) -> tuple[Tensor, Tensor]:
    """N_k⁻¹S_k and U_k = C_k⁻¹S_k, each [B, K, N, L·N]."""
    desired, covariances, whiteners, _ = reception
    both = desired[:, :, None].expand(-1, -1, 2, -1, -1)
    whitened, filters = solve_positive(covariances, both, whiteners).unbind(2)
    return whitened, filters


def mmse_receivers(reception: Reception, weights: Tensor) -> Receivers:
    """U = C⁻¹S and UW = U + (U Sᴴ) N⁻¹S, since W = I + SᴴN⁻¹S.

    UW equals N⁻¹S, but building it from the same rounded U as A keeps the two consistent. The
    beam update subtracts one from the other, and would otherwise fail near 60 dB.
    """
    whitened, filters = filters_of(reception)
    targets = (filters + (filters @ reception.desired.mH) @ whitened) * weights[..., None, None]
    return Receivers(filters, targets, hermitian_part(targets @ filters.mH))


def linear_term(served: Tensor, targets: Tensor) -> Tensor:
    """B_ik = F_ikᴴ (α_k U_k W_k)_i [B, K, L, R, N], for targets [B, K, N, L·N]."""
    return product(served.mH, links_of(targets, served.shape[2]))


def long_stride(
    network: Network,
    quadratic: Quadratic,
    ridge: Tensor,
    reception: Reception,
    receivers: Receivers,
    stride: Tensor,
    discount: Tensor | None = None,
) -> Tensor:
    """The beam update with a share θ of its damping removed. θ = 0 is the plain update.

    Of A_k, only α_k U_k U_kᴴ is curvature that UE k's own beams really meet. The rest, D_k, damps
    them: it ties them to their old values with a force that grows with the SINR, and is why WMMSE
    converges slowly. Taking θ D_k off both sides keeps the fixed points:

        (Q_i + λ_i I − θ F_ikᴴ D_k F_ik) Z_ik = F_ikᴴ ((α U W)_ik − θ D_k S_ik)

    By Woodbury's identity, all links of a transmitter share one factor, that of Q_i + λ_i I. Under
    hardening, D_k acts on the mean of F_ik Z_ik over the draws, and the identity holds for that
    mean. A fair objective adds its `log_curvature`, also on both sides. Whatever `discount` Q_i was
    formed with, a UE's own beams meet the whole of its A_k.

    `ridge` is λ [B, T], and `stride` is θ [B, K], below 1. Returns beams [B, K, L, R, N].
    """
    links, served = network.links, network.served
    filters, targets, penalties = receivers
    curvature = network.weights[..., None, None] * gram(filters)
    removed = stride[..., None, None] * (curvature - penalties)
    if network.ue_multipliers is not None:
        removed = removed + log_curvature(reception.rates())[..., None, None] * curvature
    right = links_of(targets + removed @ reception.desired, links.per_ue)
    own = removed[:, :, None]
    if discount is not None:
        forgone = 1 - links.pack(links.to_transmitters(discount))
        own = own + forgone[..., None, None] * penalties[:, :, None]
    if links.samples.subband > 1 and not links.samples.hardening:
        return solved_by_link(quadratic, ridge, own, right)
    steering = quadratic.steering(ridge)
    systems = add_identity(own @ links.samples.over_draws(product(served, steering)), 1.0)
    return product(steering, solve_general(systems, right))


def solved_by_link(quadratic: Quadratic, ridge: Tensor, own: Tensor, right: Tensor) -> Tensor:
    """Solve (Q + λI + Fᴴ `own` F) Z = Fᴴ `right` for each link, with means over its subband.

    A subband's own term has too high a rank for Woodbury's identity to pay.
    """
    links, served = quadratic.network.links, quadratic.network.served
    stacked, adjoint = links.samples.stacked, links.samples.stacked(served).mH
    systems = links.of_subbands.of_transmitter(quadratic.of_subbands(ridge))
    systems = systems + adjoint @ stacked(own @ served)
    return links.samples.to_rows(solve_positive(systems, adjoint @ stacked(right)).mT).mT


def stream_powers(beams: Tensor) -> Tensor:
    """‖z‖² of each stream [B, K, L, N]."""
    return energy(beams.mT, -1)


def budget_scale(links: Links, powers: Tensor, full_above: Tensor | float = 1.0) -> Tensor:
    """The amplitude gain [B, K, L, 1] that puts each AP within its budget.

    An AP whose stream `powers` sum to more than `full_above` [B, I, 1] lands on the budget. One
    that asks for less is backing off on purpose, and is only divided by `full_above`.
    """
    return links.of_group(
        links.mean_by_group(powers.sum(3, keepdim=True)).clamp(min=full_above).rsqrt()
    )


def fit_budget(links: Links, beams: Tensor, full_above: Tensor | float = 1.0) -> Tensor:
    """Scale beams [B, K, L, R, N] by `budget_scale`.

    A fading stream is held at a tiny power, so that it never underflows and can come back.
    """
    powers = stream_powers(beams)
    least = rounding(powers).least_stream_power
    # A held stream has lost its amplitude, and the derivative must lose it too.
    held = torch.where(powers > 0, powers, least).clamp(torch.finfo(powers.dtype).tiny, least)
    gains = budget_scale(links, powers, full_above) / (held / least).sqrt()
    return beams * gains[..., None, :]
