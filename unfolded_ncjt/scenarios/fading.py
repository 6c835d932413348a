"""Small-scale fading of one network: a single draw, several draws, or the tones of a band."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PATHS = 12
"""The delayed paths of each link of a band."""


class Draw(NamedTuple):
    """One network, and what its APs know of it beforehand.

    Attributes:
        channels: [I, K, N, M], or [F, I, K, N, M] with samples.
        gains: β [I, K], the variance of each entry.
        fade: it draws other channels [I, K, N, M] with the same gains and directions.
        rays: [I, K, rays, M], steering vectors of which each row of a link is a Gaussian sum. None
            where the entries are independent.
    """

    channels: Array
    gains: Array
    fade: Callable[[np.random.Generator], Array]
    rays: Array | None = None


def gaussian(generator: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """Draw circular complex normal numbers of unit variance."""
    return generator.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def rayleigh(gains: Array, antennas: tuple[int, int], generator: np.random.Generator) -> Draw:
    """Draw links of `antennas` (N, M) whose entries are independent."""

    def fade(generator: np.random.Generator) -> Array:
        return gaussian(generator, (*gains.shape, *antennas)) * np.sqrt(gains)[..., None, None]

    return Draw(fade(generator), gains, fade)


def with_draws(draw: Draw, draws: int, generator: np.random.Generator) -> Draw:
    """Give the network so many independent draws of its fading."""
    return draw._replace(channels=np.stack([draw.fade(generator) for _ in range(draws)]))


def with_tones(draw: Draw, tones: int, spread: float, generator: np.random.Generator) -> Draw:
    """Give the network so many subcarriers. `spread` is the delay spread times their spacing.

    A link has P paths G_p that fade independently, with exponential delays t_p of mean `spread`:

        H_f = Σ_p G_p exp(−2πj f t_p) / √P,      so      E h_{f+d} h_f* = β / (1 + 2πj d spread)
    """
    paths = np.stack([draw.fade(generator) for _ in range(PATHS)], 2)
    delays = generator.exponential(spread, (*draw.gains.shape, 1, PATHS))
    turns = np.exp(-2j * np.pi * delays * np.arange(tones)[:, None]) / np.sqrt(PATHS)
    channels = np.moveaxis(turns @ paths.reshape(*paths.shape[:3], -1), 2, 0)
    return draw._replace(channels=channels.reshape(tones, *draw.channels.shape))
