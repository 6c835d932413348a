"""Families of networks with coherent groups or antenna limits, with the best WSR known for each.

That is the mean over networks of the best solutions that were known before our solvers took such
networks, so it can be exceeded. It holds for seed 0; tune on other seeds.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import unfolded_ncjt as ncjt
from tests import textbook

from .hard_networks import complex_normal


class Family(NamedTuple):
    """The sizes, the SNR in dB and the best known mean WSR in bit/s/Hz."""

    networks: int
    aps: int
    ues: int
    ap_antennas: int
    ue_antennas: int
    cluster_size: int
    snr_db: int | None
    group_size: int
    per_antenna: bool
    best_known: float


COHERENT = {
    "coherent paper": Family(6, 4, 8, 64, 4, 2, 10, 4, False, 189.342),
    "coherent crowded": Family(8, 9, 12, 8, 2, 3, 20, 9, False, 134.111),
    "coherent scalar": Family(12, 32, 12, 1, 1, 8, 15, 32, False, 40.141),
    "sites": Family(8, 12, 8, 4, 2, 6, 15, 3, False, 48.53),
    "antennas": Family(8, 4, 8, 16, 2, 2, 10, 1, True, 56.296),
    "coherent antennas": Family(8, 6, 10, 8, 1, 3, 20, 6, True, 79.916),
    "book": Family(3, 100, 40, 4, 1, 10, None, 100, False, 294.948),
}
MAX_MIN_NETWORKS = 4
MAX_MIN_OPTIMA = {"coherent scalar": 2.5627, "coherent antennas": 7.6423}
"""The mean least rate of a family's first networks, certified by bisection on cone programmes."""
PILOTS = 10
PILOT_MW, AP_MW, NOISE_DBM = 100, 200.0, -94


def coherent(name: str, seed: int = 0) -> ncjt.Problem:
    """The networks of one family. With `per_antenna`, each antenna has 1 / M of its AP's budget."""
    family = COHERENT[name]
    if name == "book":
        return book(family.networks, seed)
    generator = np.random.default_rng([seed, 100 + list(COHERENT).index(name)])
    drawn = [textbook.draw(generator, *family[1:7]) for _ in range(family.networks)]
    channels, noise, serving = map(np.array, zip(*drawn, strict=True))
    return ncjt.Problem(
        channels,
        noise[:, None],
        serving=serving,
        coherent=np.arange(family.aps) // family.group_size,
        max_antenna_power=1 / family.ap_antennas if family.per_antenna else None,
    )


def book(networks: int, seed: int = 0, scale: float = 1) -> ncjt.Problem:
    """The sizes of the cell-free book on a square kilometre, with estimates from shared pilots.

    `scale` multiplies the APs, the UEs and the area.
    """
    family, generator = COHERENT["book"], np.random.default_rng(seed)
    aps, ues, side = round(family.aps * scale), round(family.ues * scale), 1000 * scale**0.5
    apart = generator.uniform(0, side, (networks, aps, 1, 2))
    apart = apart - generator.uniform(0, side, (networks, 1, ues, 2))
    metres = np.sqrt((apart**2).sum(-1) + 10**2)
    shadowing = 4 * generator.standard_normal(metres.shape)
    gains = 10 ** ((-NOISE_DBM - 30.5 - 36.7 * np.log10(metres) + shadowing) / 10)
    fading = complex_normal(generator, *gains.shape, family.ue_antennas, family.ap_antennas)
    estimates, errors = _estimated(generator, fading * np.sqrt(gains)[..., None, None], gains)
    serving = (-gains).argsort(1).argsort(1) < family.cluster_size
    return ncjt.Problem(estimates, 1.0, AP_MW, serving=serving, error_power=errors, coherent=True)


def _estimated(
    generator: np.random.Generator, channels: NDArray[Any], gains: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """MMSE estimates and the variances of their errors, where UE k sends pilot k mod `PILOTS`."""
    uses, energy = np.eye(PILOTS)[np.arange(gains.shape[2]) % PILOTS], PILOT_MW * PILOTS
    heard = np.sqrt(energy) * np.einsum("biknm,kt->bitnm", channels, uses)
    heard += complex_normal(generator, *heard.shape)
    level = (energy * gains @ uses + 1) @ uses.T
    estimates = heard[:, :, uses.argmax(1)] * (np.sqrt(energy) * gains / level)[..., None, None]
    return estimates, gains - energy * gains**2 / level
