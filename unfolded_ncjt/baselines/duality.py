"""Proving SINR targets unreachable by uplink–downlink duality, for N = 1 and many targets at once.

Prices ν_k on the UEs and μ_i on the APs meet the dual constraint of `relaxation` where

    ν_k ψ_ik ≤ γ_k,    ψ_ik = h_ik (μ_i I + Σ_{l≠k} ν_l h_ilᴴ h_il)⁻¹ h_ikᴴ

on every serving link. Reachable targets then imply Σν ≤ Σμ. That check needs no trust in whoever
found the prices.
"""

from typing import NamedTuple

import numpy as np

from .single_antenna import Array, Miso

PASSES = 10
STEP = 3.0
"""Over the sharpness, the exponent on an AP's load by which its price moves."""
MARGIN = 1e-8
"""Keeps a proof clear of rounding."""


class Prices(NamedTuple):
    """ν [n, K] and μ [n, I]."""

    of_ues: Array
    of_aps: Array


class Uplink(NamedTuple):
    """The MMSE receivers of the uplink in which UEs send ν and APs have the noise μ.

    Attributes:
        gains: ψ [n, I, K], zero where there is no link.
        directions: the receivers, of unit norm [n, I, R, K].
    """

    gains: Array
    directions: Array

    @classmethod
    def of(cls, network: Miso, prices: Prices) -> "Uplink":
        """At these prices."""
        channels = network.channels
        covariances = (channels.conj().mT * prices.of_ues[:, None, None]) @ channels
        covariances += prices.of_aps[..., None, None] * np.eye(channels.shape[2])
        filters = np.linalg.solve(covariances, channels.conj().mT)
        lengths = np.linalg.norm(filters, axis=2)
        # The most that rounding in the solve can have hidden is added, so a proof stays one.
        rounding = 1e-15 * np.trace(covariances.real, axis1=2, axis2=3)[..., None] * lengths**2
        reach = (channels.mT * filters).sum(2).real + rounding
        # Sherman and Morrison's formula takes the UE's own term out.
        gains = reach / np.maximum(1 - prices.of_ues[:, None] * reach, 1e-100) * network.serving
        return cls(gains, filters / (lengths[:, :, None] + 1e-300))

    def loads(self, network: Miso, prices: Prices, sharpness: Array) -> Array:
        """The powers [n, I] with which the downlink gets the same SINRs.

        A UE is served by its best link. With a finite `sharpness` [n], links near it share.
        """
        best = self.gains.max(1)
        shares = (self.gains / (best[:, None] + 1e-300)) ** sharpness[:, None, None]
        shares /= shares.sum(1, keepdims=True) + 1e-300
        shares /= prices.of_aps[..., None]
        received = (abs(network.channels @ self.directions) ** 2 * shares[:, :, None]).sum(1)
        sinrs, ues = prices.of_ues * best, np.arange(best.shape[1])
        system = -received * sinrs[..., None]
        system[:, ues, ues] = received[:, ues, ues] + 1e-100
        try:
            powers = np.linalg.solve(system, sinrs[..., None])
        except np.linalg.LinAlgError:
            return np.ones_like(prices.of_aps)  # which leaves μ as it is
        return (shares @ abs(powers))[..., 0]


def refute(network: Miso, targets: Array, prices: Prices, sharpness: Array) -> Array:
    """Move the prices towards a proof that `targets` [n, K] are unreachable.

    A UE that falls short gets dearer, and so does an AP above its budget. Returns where
    the prices became a proof [n].
    """
    of_ues = np.where(targets > 0, np.maximum(prices.of_ues, 1e-30), 0)
    least = 1e-9 + 1e-14 * (abs(network.channels) ** 2).sum((1, 2))
    of_aps = np.maximum(prices.of_aps, least)
    refuted, active = np.zeros(len(targets), bool), np.flatnonzero(targets.any(1))
    for _ in range(PASSES):
        now = Prices(_unit_sum(of_ues[active]) * (1 + MARGIN), _unit_sum(of_aps[active]))
        uplink = Uplink.of(network, now)
        needed = targets[active] / np.maximum(uplink.gains.max(1), 1e-300)
        refuted[active] = (now.of_ues * (1 + MARGIN) <= needed).all(1)
        # Undamped, two UEs that disturb each other swap their prices for ever.
        damped = now.of_ues**0.3 * needed**0.7
        of_ues[active] = np.where(now.of_ues < 1e-6 * needed, needed, damped)
        loads = np.nan_to_num(uplink.loads(network, now, sharpness[active]), nan=1)
        step = np.minimum(STEP / sharpness[active, None], 0.5)
        of_aps[active] = np.maximum(now.of_aps * loads.clip(0.1, 100) ** step, least)
        active = active[~refuted[active]]
        if len(active) == 0:
            break
    return refuted


def _unit_sum(values: Array) -> Array:
    return values / values.sum(1, keepdims=True)
