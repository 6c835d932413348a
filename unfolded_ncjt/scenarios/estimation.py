"""Estimating one network's channels [I, K, N, M].

Each estimator returns the estimates, and the variance [I, K] of each entry's error.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Draw(NamedTuple):
    """One network, and what its APs know of it beforehand.

    Attributes:
        channels: [I, K, N, M].
        gains: β [I, K], the variance of each entry.
        rays: [I, K, rays, M], steering vectors of which each row of a link is a Gaussian sum. None
            where the entries are independent.
    """

    channels: Array
    gains: Array
    rays: Array | None = None


def gaussian(generator: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """Draw circular complex normal numbers of unit variance."""
    return generator.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def assign_pilots(gains: Array, pilots: int) -> Array:
    """Return the pilots [K]. Each UE in turn takes the one of least power at its strongest AP.

    This is Algorithm 4.1 of Demir, Björnson and Sanguinetti's book.
    """
    ues = gains.shape[1]
    chosen = np.arange(ues)
    for ue in range(pilots, ues):
        at_strongest = gains[gains[:, ue].argmax(), :ue]
        chosen[ue] = np.bincount(chosen[:ue], at_strongest, pilots).argmin()
    return chosen


def from_pilots(
    draw: Draw, pilots: int, snr_scale: float, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return MMSE estimates from `pilots` = τ orthogonal pilots, with `snr_scale` = p / σ².

    For each UE antenna, AP i receives y = Σ_{l on k's pilot} h_il + n, with noise of variance
    σ² / (τ p). With R_ik = E hᴴh for a row h, and Ψ the covariance of y,

        ĥ_ik = y Ψ⁻¹ R_ik,      e_ik = tr(R_ik − R_ik Ψ⁻¹ R_ik) / M
    """
    channels, gains, rays = draw
    aps, ues, ue_antennas, ap_antennas = channels.shape
    chosen, noise = assign_pilots(gains, pilots), 1 / (pilots * snr_scale)
    received = np.sqrt(noise) * gaussian(
        generator, (aps, min(pilots, ues), ue_antennas, ap_antennas)
    )
    np.add.at(received.swapaxes(0, 1), chosen, channels.swapaxes(0, 1))
    # The error is formed from the contamination, since β − β²/Ψ cancels at high SNR.
    others = (chosen[:, None] == chosen) & ~np.eye(ues, dtype=bool)
    if rays is None:
        contamination = gains @ others + noise
        shrinkage = gains / (gains + contamination)
        return received[:, chosen] * shrinkage[..., None, None], shrinkage * contamination
    estimates, errors = np.empty_like(channels), np.empty_like(gains)
    for ap in range(aps):
        own = rays[ap].conj().mT @ rays[ap] * (gains[ap] / rays.shape[2])[:, None, None]
        # R has fewer rays than antennas at a large AP, so the noise must stay above rounding.
        floor = np.maximum(noise, 1e-12 * (gains[ap] + gains[ap] @ others))[:, None, None]
        contamination = np.tensordot(others, own, 1) + floor * np.eye(ap_antennas)
        shrinkage = np.linalg.solve(own + contamination, own)
        estimates[ap] = received[ap, chosen] @ shrinkage
        errors[ap] = np.einsum("kmn,knm->k", contamination, shrinkage).real / ap_antennas
    return estimates, errors.clip(min=0)


def with_nmse(draw: Draw, nmse: float, generator: np.random.Generator) -> tuple[Array, Array]:
    """Return MMSE estimates whose error is the share ν = `nmse` of each link's gain.

    ĥ = (1 − ν) h + √(ν (1 − ν) β) n, which leaves h − ĥ uncorrelated with ĥ.
    """
    deviation = np.sqrt(nmse * (1 - nmse) * draw.gains)[..., None, None]
    estimates = (1 - nmse) * draw.channels + deviation * gaussian(generator, draw.channels.shape)
    return estimates, nmse * draw.gains
