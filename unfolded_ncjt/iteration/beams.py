"""The beam update, for unit noise and unit budgets."""

import torch
from torch import Tensor

from ..network.network import Network
from ..network.objectives import log_curvature
from ..network.powers import stream_powers
from ..numerics.linalg import (
    add_identity,
    energy,
    gram,
    links_of,
    matmul,
    product,
    solve_general,
    solve_positive,
)
from ..numerics.precision import rounding
from .quadratic import Quadratic
from .receivers import Receivers
from .reception import Reception

CURVATURE_BOUND = 4.0
"""The factor in the bound of `objective_curvature`."""


def linear_term(served: Tensor, targets: Tensor) -> Tensor:
    """B_ik = F_ikᴴ (α_k U_k W_k)_i [B, K, L, R, N], for targets [B, K, N, L·N]."""
    return product(served.mH, links_of(targets, served.shape[2]))


def long_stride(
    quadratic: Quadratic,
    ridge: Tensor,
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
    mean. The objective adds its own curvature, also on both sides. Whatever `discount` Q_i was
    formed with, a UE's own beams meet the whole of its A_k.

    `ridge` is λ [B, T], and `stride` is θ [B, K], below 1. Returns beams [B, K, L, R, N].
    """
    network, (filters, targets, penalties, weights, reception, _) = quadratic.network, receivers
    links, served = network.links, network.served
    if network.is_linear:
        if quadratic.matrix is None:
            plain = product(quadratic.steering(ridge), links_of(targets, links.per_ue))
        else:
            plain = quadratic.solved(ridge, linear_term(served, targets))
            plain = plain * links.used[..., None, None]
        return stride_by_stream(network, plain, receivers, stride)
    curvature = weights[..., None, None] * gram(filters)
    removed = stride[..., None, None] * (curvature - penalties)
    if network.is_curved:
        removed = removed + objective_curvature(network, reception)[..., None, None] * curvature
    right = links_of(targets + matmul(removed, reception.desired), links.per_ue)
    own = removed[:, :, None]
    if discount is not None:
        forgone = 1 - links.pack(links.to_transmitters(discount))
        own = own + forgone[..., None, None] * penalties[:, :, None]
    if links.samples.subband > 1 and not links.samples.hardening:
        return solved_by_link(quadratic, ridge, own, right)
    steering = quadratic.steering(ridge)
    systems = add_identity(matmul(own, links.samples.over_draws(product(served, steering))), 1.0)
    return product(steering, solve_general(systems, right))


def objective_curvature(network: Network, reception: Reception) -> Tensor:
    """The curvature [B, K] that the objective adds to a UE's own, as a multiple of it.

    An expansion may be stiff, so it gets a bound: (δR)² / 2 ≤ 2 n Σ |uᴴδs|² for n strong streams.
    What the other UEs' moves add to δR can double that.
    """
    if network.expansion is not None:
        streams = reception.rates().minimum(network.stream_limit).clamp(min=1)
        return CURVATURE_BOUND * network.expansion.curvatures * streams
    return log_curvature(reception.rates()) if network.is_fair else 0 * network.weights


def stride_by_stream(
    network: Network, plain: Tensor, receivers: Receivers, stride: Tensor
) -> Tensor:
    """The `long_stride` of linear UEs, from the `plain` update.

    Only a stream's own damping may go, which is α (w − 1) u uᴴ for its filter u and its weight w.
    That has rank one, so it only changes the stream's amplitude. With t = uᴴF z, the gain is

        (w Re t + c sᴴu Re t) / (w Re t + c |t|²),     c = θ (1 − w) + the objective's curvature

    In a subband, the means of both parts give the best gain along z.
    """
    samples, reception, shape = network.samples, receivers.reception, stream_powers(plain).shape
    filters, errors = links_of(receivers.filters, shape[2]), reception.stream_errors().view(shape)
    arriving = (filters.conj() * samples.over_draws(product(network.served, plain))).sum(3)
    change = stride[..., None, None] * (1 - 1 / errors)
    change = change + objective_curvature(network, reception)[..., None, None]
    above, below = (
        samples.over_stream(arriving.real / errors + change * part)
        for part in ((1 - errors) * arriving.real, energy(arriving[..., None], -1))
    )
    sends = below > rounding(below).tiny
    return plain * torch.where(sends, above / torch.where(sends, below, 1), 1)[..., None, :]


def solved_by_link(quadratic: Quadratic, ridge: Tensor, own: Tensor, right: Tensor) -> Tensor:
    """Solve (Q + λI + Fᴴ `own` F) Z = Fᴴ `right` for each link, with means over its subband.

    A subband's own term has too high a rank for Woodbury's identity to pay.
    """
    links, served = quadratic.network.links, quadratic.network.served
    stacked, adjoint = links.samples.stacked, links.samples.stacked(served).mH
    systems = links.of_subbands.of_transmitter(quadratic.of_subbands(ridge))
    systems = systems + adjoint @ stacked(matmul(own, served))
    return links.samples.to_rows(solve_positive(systems, adjoint @ stacked(right)).mT).mT
