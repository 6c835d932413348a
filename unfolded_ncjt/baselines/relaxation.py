"""The semidefinite relaxation of the problem of reaching SINR targets γ, for N = 1.

With V_ik = w_ik w_ikᴴ and H_ik = h_ikᴴ h_ik, UE k reaches the SINR γ_k if

    Σ_i tr H_ik V_ik / γ_k  ≥  1 + Σ_i Σ_{l≠k} tr H_ik V_il

Allowing V any rank loses nothing, since w = V hᴴ / √(h V hᴴ) keeps the signal and lowers all other
powers. The solver is given the dual, whose only variables are a price ν_k for each UE's target and
μ_i for each AP's budget. If power costs c_i at AP i, the dual constraint is

    (c_i + μ_i) I + Σ_{l≠k} ν_l H_il − (ν_k / γ_k) H_ik  ⪰  0    for every serving link

An AP's *load* is its power as a share of its budget.
"""

from typing import NamedTuple

import numpy as np

from ..support.checks import import_extra
from .conic_memory import relaxation_bytes, solver_threads
from .single_antenna import Array, Miso

LEAST_SHARE = 1e-7
"""A link that brings less than this share of its UE's signal is the solver's inaccuracy."""
MOST_OVERLOAD = 4.0
"""Targets that no power can reach leave the dual unbounded, so it is cut off at this load."""
USABLE = ("Solved", "AlmostSolved", "InsufficientProgress")
"""An inexact answer will do, since beams are checked by their rates and prices by duality."""


class RelaxedSolution(NamedTuple):
    """Beams [I, K, R], which may exceed the budgets, with their prices ν [K] and μ [I]."""

    beams: Array
    ue_prices: Array
    ap_prices: Array


class Relaxation:
    """One network's semidefinite programme. `purpose` names the caller if Clarabel is missing."""

    def __init__(self, network: Miso, purpose: str) -> None:
        self.clarabel = import_extra("clarabel", "sca", purpose)
        self.network = network
        self.size = 2 * network.channels.shape[2]
        self.rows, self.columns = np.tril_indices(self.size)
        self.scale = np.where(self.rows == self.columns, 1, np.sqrt(2))
        aps, ues, rank = network.channels.shape
        self.threads = solver_threads(relaxation_bytes(aps, ues, int(network.serving.sum()), rank))

    def least_load(self, targets: Array) -> RelaxedSolution | None:
        """Meet the SINR `targets` [K] with the least peak load. Return None if the solver fails."""
        return self._solve(targets, None)

    def least_power(self, targets: Array, costs: Array) -> RelaxedSolution | None:
        """Do the same within the budgets, at the least Σ_i c_i ‖w_i‖² for the `costs` c [I]."""
        return self._solve(targets, costs / costs.max())

    def _solve(self, targets: Array, costs: Array | None) -> RelaxedSolution | None:
        network, active = self.network, np.flatnonzero(targets > 0)
        aps, ues = network.serving.shape
        ap, place = np.nonzero(network.serving[:, active])
        # ν_k is in units of the power that UE k would need alone, and each link's constraint is
        # whitened at ν = μ = 1. All entries are then at most 1, at any SNR.
        units = targets[active] / network.solo_snrs[active]
        own = place[:, None] == np.arange(len(active))
        channels = network.channels[ap][:, active] * np.sqrt(units)[:, None]
        covariances = (channels.conj().mT * ~own[:, None]) @ channels + np.eye(self.size // 2)
        whitening = np.linalg.inv(np.linalg.cholesky(covariances)).conj().mT
        channels = channels @ whitening
        ue_terms = self._triangles(channels.conj()[..., :, None] * channels[..., None, :])
        ue_terms[own] /= -targets[active][place, None]
        identities = self._triangles(whitening.conj().mT @ whitening)
        cones = np.concatenate([ue_terms, np.eye(aps)[ap, :, None] * identities[:, None]], 1).mT
        ue_sum, ap_sum = np.r_[units, np.zeros(aps)], np.r_[0 * units, np.ones(aps)]
        if costs is None:  # max Σν with Σμ = 1, which is the load
            objective, offsets = ue_sum, 0 * identities
            limits = np.stack([ap_sum, ue_sum / MOST_OVERLOAD])
        else:  # max Σν − Σμ, which is the power
            objective, offsets = ue_sum - ap_sum, costs[ap, None] * identities
            limits = np.zeros((0, len(objective)))
        solved = self._maximise(objective / units.sum(), limits, cones, offsets)
        if solved is None:
            return None
        prices, triangles = solved
        whitened = self._rank_one(triangles * units.sum(), channels[own])
        beams, ue_prices = np.zeros_like(network.channels), np.zeros(ues)
        beams[ap, active[place]] = (whitening @ whitened[..., None])[..., 0]
        ue_prices[active] = prices[: len(active)] * units
        beams = scale_to_targets(network, beams, targets)
        return RelaxedSolution(beams, ue_prices, prices[len(active) :])

    def _maximise(
        self, objective: Array, limits: Array, cones: Array, offsets: Array
    ) -> tuple[Array, Array] | None:
        """Maximise objective·x subject to x ≥ 0, limits·x ≤ 1 and offset + cone·x ⪰ 0 on each link.

        Return x and the cones' dual variables, which are the whitened V as triangles.
        """
        from scipy import sparse

        clarabel, count = self.clarabel, len(objective)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.chordal_decomposition_enable = False, False
        settings.max_threads = self.threads
        linear = len(limits) + count
        answer = clarabel.DefaultSolver(
            sparse.csc_matrix((count, count)),
            -objective,
            sparse.csc_matrix(np.concatenate([limits, -np.eye(count), *-cones])),
            np.r_[np.ones(len(limits)), np.zeros(count), offsets.ravel()],
            [
                clarabel.NonnegativeConeT(linear),
                *[clarabel.PSDTriangleConeT(self.size)] * len(cones),
            ],
            settings,
        ).solve()
        if str(answer.status) not in USABLE or not np.isfinite([*answer.x, *answer.z]).all():
            return None
        return np.maximum(answer.x, 0), np.reshape(answer.z[linear:], offsets.shape)

    def _triangles(self, matrices: Array) -> Array:
        """Write each Hermitian X + jY as [[X, −Y], [Y, X]], and return its scaled triangle."""
        real = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
        return real[..., self.rows, self.columns] * self.scale

    def _rank_one(self, triangles: Array, channels: Array) -> Array:
        """Return w = V hᴴ / √(h V hᴴ) for each link, from the triangle of its V."""
        real = np.zeros((len(triangles), self.size, self.size))
        real[:, self.rows, self.columns] = real[:, self.columns, self.rows] = triangles / self.scale
        r = self.size // 2
        covariances = real[:, :r, :r] + real[:, r:, r:] + 1j * (real[:, r:, :r] - real[:, :r, r:])
        steered = (covariances @ channels.conj()[..., None])[..., 0]
        signal = (channels * steered).sum(1, keepdims=True).real
        return steered * (signal > 0) / np.sqrt(np.where(signal > 0, signal, 1))


def scale_to_targets(network: Miso, beams: Array, targets: Array) -> Array:
    """Drop negligible links, and scale each UE's beams to meet `targets` exactly if they can."""
    signals = abs((network.channels * beams).sum(2)) ** 2
    beams = beams * (signals > LEAST_SHARE * signals.sum(0))[..., None]
    received, active = network.received_powers(beams), targets > 0
    system = -received[active][:, active]
    np.fill_diagonal(system, received.diagonal()[active] / targets[active])
    factors = np.zeros(len(targets))
    try:
        factors[active] = np.linalg.solve(system, np.ones(len(system)))
    except np.linalg.LinAlgError:
        return beams
    return beams * np.sqrt(factors)[:, None] if (factors[active] > 0).all() else beams
