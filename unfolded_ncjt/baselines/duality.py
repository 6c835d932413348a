"""Proofs by uplink–downlink duality that SINR targets γ are unreachable, for n targets at once.

The prices ν_k and μ_i are the dual variables of `relaxation`. In the dual uplink, UE k sends the
power ν_k and AP i has the noise μ_i. The prices meet the dual constraint if, on every serving link,

    ν_k ψ_ik ≤ γ_k,    ψ_ik = h_ik (μ_i I + Σ_{l≠k} ν_l h_ilᴴ h_il)⁻¹ h_ikᴴ

Reachable targets then imply Σν ≤ Σμ, so such prices with Σν > Σμ are a proof, wherever they came
from.
"""

import numpy as np

from .single_antenna import Array, Miso

PRICE_UPDATES = 10
AP_PRICE_STEP = 3.0
"""An AP's price is multiplied by its load to the power of this step over the sharpness."""
MARGIN = 1e-8
"""The relative margin by which a proof must hold, so that rounding cannot have made it."""


def uplink_receivers(network: Miso, ue_prices: Array, ap_prices: Array) -> tuple[Array, Array]:
    """Return ψ [n, I, K], which is 0 off the links, and the unit MMSE receivers [n, I, R, K]."""
    channels = network.channels
    covariances = (channels.conj().mT * ue_prices[:, None, None]) @ channels
    covariances += ap_prices[..., None, None] * np.eye(channels.shape[2])
    filters = np.linalg.solve(covariances, channels.conj().mT)
    lengths = np.linalg.norm(filters, axis=2)
    # The most that rounding in the solve can have hidden is added, so that a proof stays valid.
    rounding = 1e-15 * np.trace(covariances.real, axis1=2, axis2=3)[..., None] * lengths**2
    with_own = (channels.mT * filters).sum(2).real + rounding
    # Sherman and Morrison's formula takes the UE's own term out.
    gains = with_own / np.maximum(1 - ue_prices[:, None] * with_own, 1e-100) * network.serving
    return gains, filters / (lengths[:, :, None] + 1e-300)


def downlink_loads(network: Miso, directions: Array, shares: Array, sinrs: Array) -> Array:
    """Return the APs' powers [n, I] with which beams along `directions` reach `sinrs` [n, K].

    Each UE's power is split between its links in proportion to `shares` [n, I, K].
    """
    received = (abs(network.channels @ directions) ** 2 * shares[:, :, None]).sum(1)
    system, ues = -received * sinrs[..., None], np.arange(sinrs.shape[1])
    system[:, ues, ues] = received[:, ues, ues] + 1e-100
    try:
        powers = np.linalg.solve(system, sinrs[..., None])
    except np.linalg.LinAlgError:
        return np.ones(shares.shape[:2])  # which leaves μ as it is
    return np.nan_to_num((shares @ abs(powers))[..., 0], nan=1)


def prove_infeasible(
    network: Miso, targets: Array, ue_prices: Array, ap_prices: Array, sharpness: Array
) -> Array:
    """Return where [n] the SINR `targets` [n, K] were proved to be unreachable.

    The search starts from the prices ν [n, K] and μ [n, I]. It raises the price of each UE that
    falls short, and of each AP above its budget. A UE's links share its power in proportion to ψ
    to the power of `sharpness` [n], which is a smooth way to choose its best link.
    """
    ue_prices = np.where(targets > 0, np.maximum(ue_prices, 1e-30), 0)
    least = 1e-9 + 1e-14 * (abs(network.channels) ** 2).sum((1, 2))
    ap_prices = np.maximum(ap_prices, least)
    proved, active = np.zeros(len(targets), bool), np.flatnonzero(targets.any(1))
    for _ in range(PRICE_UPDATES):
        nu, mu = _unit_sum(ue_prices[active]) * (1 + MARGIN), _unit_sum(ap_prices[active])
        gains, directions = uplink_receivers(network, nu, mu)
        best = gains.max(1)
        needed = targets[active] / np.maximum(best, 1e-300)
        proved[active] = (nu * (1 + MARGIN) <= needed).all(1)
        # Without damping, two UEs that interfere with each other swap their prices for ever.
        ue_prices[active] = np.where(nu < 1e-6 * needed, needed, nu**0.3 * needed**0.7)
        shares = (gains / (best[:, None] + 1e-300)) ** sharpness[active, None, None]
        shares /= shares.sum(1, keepdims=True) + 1e-300
        loads = downlink_loads(network, directions, shares / mu[..., None], nu * best)
        step = np.minimum(AP_PRICE_STEP / sharpness[active, None], 0.5)
        ap_prices[active] = np.maximum(mu * loads.clip(0.1, 100) ** step, least)
        active = active[~proved[active]]
        if len(active) == 0:
            break
    return proved


def _unit_sum(values: Array) -> Array:
    return values / values.sum(1, keepdims=True)
