"""Families of networks on a band of subcarriers, with the best score known for each.

That is the mean over networks of the best solutions that were known before our solvers took
samples, so it can be exceeded. It holds for seed 0; tune on other seeds.
"""

from typing import NamedTuple

import numpy as np

import unfolded_ncjt as ncjt
from tests import textbook

from .hard_networks import complex_normal


class Family(NamedTuple):
    """The sizes, the SNR in dB and the best known mean score of the `objective` in bit/s/Hz."""

    networks: int
    aps: int
    ues: int
    ap_antennas: int
    ue_antennas: int
    cluster_size: int
    snr_db: int
    subband: int
    objective: str
    best_known: float


WIDE = {
    "faint": Family(6, 4, 6, 2, 1, 2, -5, 1, "sum", 2.853),
    "subbands": Family(4, 4, 8, 16, 2, 2, 10, 4, "sum", 55.341),
    "crowded subbands": Family(4, 3, 14, 4, 2, 2, 20, 4, "sum", 37.255),
    "proportional": Family(4, 3, 14, 4, 2, 2, 20, 1, "proportional", 2.483),
    "max-min": Family(6, 6, 10, 1, 1, 2, 20, 1, "max-min", 1.12),
}
SUBCARRIERS, PATHS = 16, 12
SPREAD = 0.03
"""The mean delay times the spacing of the subcarriers, such as 83 ns at 360 kHz."""
PILOTS, PILOT_POWER = 5, 0.1


def wide(name: str, seed: int = 0) -> ncjt.Problem:
    """The paper's networks, with paths of exponentially distributed delay."""
    family, generator = WIDE[name], np.random.default_rng([seed, 200 + list(WIDE).index(name)])
    drawn = [textbook.draw(generator, *family[1:7]) for _ in range(family.networks)]
    flat, noise, serving = map(np.array, zip(*drawn, strict=True))
    delays = generator.exponential(SPREAD, (*serving.shape, PATHS))
    turns = np.exp(-2j * np.pi * delays[..., None] * np.arange(SUBCARRIERS))
    paths = complex_normal(generator, *delays.shape, *flat.shape[3:]) / np.sqrt(PATHS)
    gains = (abs(flat) ** 2).mean((3, 4), keepdims=True)
    channels = np.einsum("bikpf,bikpnm->bfiknm", turns, paths) * np.sqrt(gains)[:, None]
    return ncjt.Problem(channels, noise[:, None], serving=serving, subband=family.subband)


def hardening(draws: int, networks: int = 1) -> ncjt.Problem:
    """The cell-free book's running example on a quarter of its area, with so many draws."""
    scenario = ncjt.SquareScenario(
        aps=25,
        ues=10,
        ap_antennas=4,
        ue_antennas=1,
        side_m=500,
        wrap_around=True,
        noise_power=10 ** (-94 / 10) / 1000,
        max_power=0.2,
        coherent=True,
        pilots=PILOTS,
        pilot_power=PILOT_POWER,
        serve_by_pilot=True,
        draws=draws,
        bound="hardening",
    )
    return scenario.sample(networks, seed=0)
