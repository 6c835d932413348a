"""Estimating one network's channels [I, K, N, M], or each of its samples [F, I, K, N, M] by itself.

Each estimator returns the estimates, and the variance [I, K] of each entry's error. That follows
from the gains and the directions, so it is the same in all samples.
"""

import numpy as np

from .fading import Array, Draw, gaussian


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


def serving_by_pilot(gains: Array, pilots: int) -> Array:
    """Return the serving links [I, K] of the same algorithm.

    Each AP serves its strongest UE on each pilot, and each UE is also served by its strongest AP.
    """
    aps, ues = gains.shape
    chosen, serving = assign_pilots(gains, pilots), np.zeros(gains.shape, bool)
    serving[gains.argmax(0), np.arange(ues)] = True
    for pilot in range(min(pilots, ues)):
        serving[np.arange(aps), np.where(chosen == pilot, gains, -1).argmax(1)] = True
    return serving


def from_pilots(
    draw: Draw, pilots: int, snr_scale: float, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return MMSE estimates from `pilots` = τ orthogonal pilots, with `snr_scale` = p / σ².

    For each UE antenna, AP i receives y = Σ_{l on k's pilot} h_il + n, with noise of variance
    σ² / (τ p). With R_ik = E hᴴh for a row h, and Ψ the covariance of y,

        ĥ_ik = y Ψ⁻¹ R_ik,      e_ik = tr(R_ik − R_ik Ψ⁻¹ R_ik) / M
    """
    channels, gains, _, rays = draw
    if channels.ndim == 5:  # each row is estimated by itself, so samples are just further rows
        by_link = np.moveaxis(channels, 0, 2)
        rows = draw._replace(channels=by_link.reshape(*gains.shape, -1, channels.shape[-1]))
        estimates, errors = from_pilots(rows, pilots, snr_scale, generator)
        return np.moveaxis(estimates.reshape(by_link.shape), 2, 0), errors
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
