"""Small-scale fading: a single draw, several draws, or the tones of a band.

Each formula serves one network in NumPy, and a batch of networks in torch on any device. The
shapes given are those of one network. A batch has its B axis just before I.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

Array = Any
"""An array of NumPy, or a tensor."""
Randomness = np.random.Generator | torch.device
"""A generator of NumPy, or the device whose own generator torch is to use."""
PATHS = 12
"""The delayed paths of each link of a band."""


class SetUp(NamedTuple):
    """What a network keeps while it fades. Without `departures`, its entries are independent.

    Attributes:
        gains: β [I, K], the variance of each entry.
        departures: [I, K, R], the sines of the angles at which a link's R rays leave the AP.
        arrivals: [I, K, R], the same at the UE.
        strengths: in place of `arrivals`, each ray's amplitude at each UE antenna [1, 1, N, R].
            It then fades independently at each.
    """

    gains: Array
    departures: Array | None = None
    arrivals: Array | None = None
    strengths: Array | None = None


class Draw(NamedTuple):
    """One network, and what its APs know of it beforehand.

    Attributes:
        channels: [I, K, N, M], or [F, I, K, N, M] with samples.
        gains: β [I, K], the variance of each entry.
        fade: it draws other channels [I, K, N, M] with the same gains and directions.
        rays: [I, K, rays, M], steering vectors of which each row of a link is a Gaussian sum. None
            where the estimator is to take the entries as independent.
    """

    channels: Array
    gains: Array
    fade: Callable[[Randomness], Array]
    rays: Array | None = None


def library_of(values: Array) -> Any:
    """Return NumPy or torch, whichever the `values` belong to."""
    return torch if isinstance(values, torch.Tensor) else np


def counting(count: int, like: Array) -> Array:
    """Return 0, 1, ..., `count` − 1, in the library and on the device of `like`."""
    return library_of(like).arange(count, device=like.device)


def gaussian(randomness: Randomness, shape: tuple[int, ...]) -> Array:
    """Draw circular complex normal numbers of unit variance."""
    if isinstance(randomness, torch.device):
        return torch.randn(shape, dtype=torch.complex128, device=randomness)
    return randomness.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def _exponential(randomness: Randomness, shape: tuple[int, ...]) -> Array:
    if isinstance(randomness, torch.device):
        return torch.empty(shape, dtype=torch.float64, device=randomness).exponential_()
    return randomness.standard_exponential(shape)


def _steering(sines: Array, antennas: int) -> Array:
    """Return the response [..., antennas] of a half-wavelength linear array."""
    return library_of(sines).exp(1j * np.pi * sines[..., None] * counting(antennas, sines))


def faded(set_up: SetUp, antennas: tuple[int, int], randomness: Randomness) -> Draw:
    """Draw Rayleigh fading for the links of a set-up, which have `antennas` (N, M)."""
    gains, departures, arrivals, strengths = set_up
    departing = None if departures is None else _steering(departures, antennas[1])
    arriving = None if arrivals is None else _steering(arrivals, antennas[0])

    def fade(randomness: Randomness) -> Array:
        if departing is None:
            return gaussian(randomness, (*gains.shape, *antennas)) * gains[..., None, None] ** 0.5
        rays = departing.shape[-2]
        if arriving is None:
            amplitudes = gaussian(randomness, (*gains.shape, antennas[0], rays)) * strengths
            return amplitudes @ departing * gains[..., None, None] ** 0.5
        amplitudes = gaussian(randomness, (*gains.shape, rays)) * (gains / rays)[..., None] ** 0.5
        return (arriving * amplitudes[..., None]).mT @ departing

    return Draw(fade(randomness), gains, fade, None if arriving is None else departing)


def with_draws(draw: Draw, draws: int, randomness: Randomness) -> Draw:
    """Give the network so many independent draws of its fading."""
    each = [draw.fade(randomness) for _ in range(draws)]
    return draw._replace(channels=library_of(draw.gains).stack(each))


def with_tones(draw: Draw, tones: int, spread: float, randomness: Randomness) -> Draw:
    """Give the network so many subcarriers. `spread` is the delay spread times their spacing.

    A link has P paths G_p that fade independently, with exponential delays t_p of mean `spread`:

        H_f = Σ_p G_p exp(−2πj f t_p) / √P,      so      E h_{f+d} h_f* = β / (1 + 2πj d spread)
    """
    library = library_of(draw.gains)
    paths = library.stack([draw.fade(randomness) for _ in range(PATHS)], -3)
    delays = spread * _exponential(randomness, (*draw.gains.shape, 1, PATHS))
    turns = library.exp(-2j * np.pi * delays * counting(tones, delays)[:, None]) / PATHS**0.5
    channels = library.moveaxis(turns @ paths.reshape(*paths.shape[:-2], -1), -2, 0)
    return draw._replace(channels=channels.reshape(tones, *draw.channels.shape))
