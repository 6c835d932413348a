"""The beam update, for unit noise and unit budgets."""

from torch import Tensor

from ..network.objectives import log_curvature
from ..numerics.linalg import add_identity, gram, links_of, product, solve_general, solve_positive
from .quadratic import Quadratic
from .receivers import Receivers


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
    mean. A fair objective adds its `log_curvature`, also on both sides. Whatever `discount` Q_i was
    formed with, a UE's own beams meet the whole of its A_k.

    `ridge` is λ [B, T], and `stride` is θ [B, K], below 1. Returns beams [B, K, L, R, N].
    """
    network, (filters, targets, penalties, weights, reception, _) = quadratic.network, receivers
    links, served = network.links, network.served
    curvature = weights[..., None, None] * gram(filters)
    removed = stride[..., None, None] * (curvature - penalties)
    if network.is_fair:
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
