"""Estimating one network's channels [I, K, N, M], or each of its samples [F, I, K, N, M] by itself.

Each estimator returns the estimates, and the variance [I, K] of each entry's error. That follows
from the gains and the directions, so it is the same in all samples. Like the fading, they take
a batch of networks in torch too.
"""

import numpy as np

from ..numerics.linalg import solve_positive
from .fading import Array, Draw, Randomness, counting, gaussian, library_of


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
    draw: Draw, chosen: Array, pilots: int, snr_scale: Array, randomness: Randomness
) -> tuple[Array, Array]:
    """Return MMSE estimates from `pilots` = τ orthogonal pilots, of which each UE has `chosen` one.

    `snr_scale` = p / σ² broadcasts to the gains. For each UE antenna, AP i receives
    y = Σ_{l on k's pilot} h_il + n, with noise of variance σ² / (τ p). With R_ik = E hᴴh for a row
    h, and Ψ the covariance of y,

        ĥ_ik = y Ψ⁻¹ R_ik,      e_ik = tr(R_ik − R_ik Ψ⁻¹ R_ik) / M
    """
    channels, gains, _, rays = draw
    library, (aps, ues), antennas = library_of(gains), gains.shape[-2:], channels.shape[-1]
    if channels.ndim > gains.ndim + 2:  # each row is estimated by itself, so samples are more rows
        by_link = library.moveaxis(channels, 0, -3)
        rows = draw._replace(channels=by_link.reshape(*gains.shape, -1, antennas))
        estimates, errors = from_pilots(rows, chosen, pilots, snr_scale, randomness)
        return library.moveaxis(estimates.reshape(by_link.shape), -3, 0), errors
    noise = library.ones_like(gains) / (pilots * snr_scale)
    flat = channels.reshape(*gains.shape, -1)
    sends = chosen[..., None, :, None] == counting(min(pilots, ues), gains)
    sends = library.asarray(sends, dtype=flat.dtype, device=flat.device)
    of_pilots = gaussian(randomness, (*gains.shape[:-1], sends.shape[-1], flat.shape[-1]))
    received = sends @ (noise[..., :1, None] ** 0.5 * of_pilots + sends.mT @ flat)
    received = received.reshape(channels.shape)
    # The error is formed from the contamination, since β − β²/Ψ cancels at high SNR.
    each = counting(ues, gains)
    others = (chosen[..., None] == chosen[..., None, :]) & (each[:, None] != each)
    of_others = (gains[..., None, :] * others[..., None, :, :]).sum(-1)
    if rays is None:
        shrinkage = gains / (gains + (of_others + noise))
        return received * shrinkage[..., None, None], shrinkage * (of_others + noise)
    # R has fewer rays than antennas at a large AP, so the noise must stay above rounding.
    floors = library.maximum(noise, 1e-12 * (gains + of_others))[..., None, None]
    identity = counting(antennas, gains)[:, None] == counting(antennas, gains)
    shares_pilot = library.asarray(others, dtype=flat.dtype, device=flat.device)
    solve = np.linalg.solve if library is np else solve_positive
    estimates, errors = library.empty_like(channels), library.empty_like(gains)
    for ap in range(aps):
        of_ap = rays[..., ap, :, :, :]
        own = of_ap.conj().mT @ of_ap * (gains[..., ap, :] / rays.shape[-2])[..., None, None]
        summed = shares_pilot @ own.reshape(*own.shape[:-2], -1)
        contamination = summed.reshape(own.shape) + floors[..., ap, :, :, :] * identity
        shrinkage = solve(own + contamination, own)
        estimates[..., ap, :, :, :] = received[..., ap, :, :, :] @ shrinkage
        errors[..., ap, :] = (contamination * shrinkage.mT).real.sum((-2, -1)) / antennas
    return estimates, errors.clip(min=0)


def with_nmse(draw: Draw, nmse: float, randomness: Randomness) -> tuple[Array, Array]:
    """Return MMSE estimates whose error is the share ν = `nmse` of each link's gain.

    ĥ = (1 − ν) h + √(ν (1 − ν) β) n, which leaves h − ĥ uncorrelated with ĥ.
    """
    deviation = (nmse * (1 - nmse) * draw.gains)[..., None, None] ** 0.5
    estimates = (1 - nmse) * draw.channels + deviation * gaussian(randomness, draw.channels.shape)
    return estimates, nmse * draw.gains
