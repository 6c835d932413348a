"""Families of networks on which local optima are far apart, with the best WSR known for each.

That is the mean over networks of the best of about 50 runs of release 0.1 from different starts,
so it can be exceeded. It holds for seed 0; tune on other seeds.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import unfolded_ncjt as ncjt
from tests import textbook


class Family(NamedTuple):
    """The sizes, the SNR in dB and the best known mean WSR in bit/s/Hz."""

    networks: int
    aps: int
    ues: int
    ap_antennas: int
    ue_antennas: int
    cluster_size: int
    snr_db: int
    best_known: float


HARD = {
    "aligned": Family(16, 6, 14, 4, 4, 2, 25, 70.427),
    "overloaded": Family(24, 3, 14, 4, 2, 2, 22, 43.654),
    "scalar": Family(32, 20, 16, 1, 1, 2, 20, 17.235),
    "eight": Family(8, 3, 5, 24, 8, 2, 20, 174.362),
    "40 dB": Family(16, 4, 8, 12, 2, 2, 40, 152.233),
    "few paths": Family(24, 3, 4, 8, 2, 3, 55, 75.312),
    "far apart": Family(16, 40, 40, 1, 1, 1, 70, 155.942),
}


def hard(name: str, seed: int = 0) -> ncjt.Problem:
    """The networks of one family."""
    family, generator = HARD[name], np.random.default_rng([seed, list(HARD).index(name)])
    if name not in ("few paths", "far apart"):
        drawn = [textbook.draw(generator, *family[1:7]) for _ in range(family.networks)]
        channels, noise, serving = map(np.array, zip(*drawn, strict=True))
        return ncjt.Problem(channels, noise[:, None], serving=serving)
    channels = (few_paths if name == "few paths" else _pairs)(generator, family)
    serving = np.eye(family.aps, dtype=bool) if name == "far apart" else np.array(True)
    received = ((abs(channels) ** 2).mean((3, 4)) * serving).sum(1)
    level = np.exp(np.log(received).mean(1, keepdims=True))
    return ncjt.Problem(channels, level / 10 ** (family.snr_db / 10), serving=serving)


def complex_normal(generator: np.random.Generator, *shape: int) -> NDArray[Any]:
    """Draw entries of unit variance."""
    return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)


def few_paths(generator: np.random.Generator, family: Family) -> NDArray[Any]:
    """Three paths in a narrow sector, and one weak UE antenna: like ray-traced streets."""
    links, antennas = family[:3], family.ue_antennas
    sines = generator.uniform(-0.3, 0.3, (*links, 3, 1))
    steering = np.exp(1j * np.pi * sines * np.arange(family.ap_antennas))
    strengths = np.outer(0.05 ** np.arange(antennas), [1, 0.3, 0.1])
    paths = complex_normal(generator, *links, antennas, 3) * strengths
    return paths @ steering * 10 ** generator.uniform(-1, 0, (*links, 1, 1))


def _pairs(generator: np.random.Generator, family: Family) -> NDArray[Any]:
    """Short single-antenna links spread over a square kilometre."""
    shape = family.networks, family.aps
    senders = generator.uniform(0, 1000, shape) + 1j * generator.uniform(0, 1000, shape)
    offsets = generator.uniform(5, 60, shape) * np.exp(2j * np.pi * generator.random(shape))
    metres = np.maximum(abs(senders[:, :, None] - (senders + offsets)[:, None]), 1)
    shadowing = 10 ** (0.8 * generator.standard_normal(metres.shape))
    gains = metres**-2 / (1 + (metres / 70) ** 2) * shadowing
    return complex_normal(generator, *metres.shape, 1, 1) * np.sqrt(gains)[..., None, None]
