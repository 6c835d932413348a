"""Small random networks of every kind, which lie between and beyond the named families."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import unfolded_ncjt as ncjt

from .hard_networks import Family, complex_normal, few_paths


def any_network(seed: int) -> tuple[ncjt.Problem, str]:
    """A batch of one network, and its objective. Seven in ten lie at −10 to 30 dB.

    The others lie at −40 to 70 dB. Some have groups, antenna limits, estimates, weights or samples.
    """
    rng = np.random.default_rng([seed, 400])
    aps, ues = int(rng.integers(1, 7)), int(rng.integers(1, 11))
    m, n = int(rng.choice([1, 2, 4, 8, 16])), int(rng.choice([1, 1, 2, 2, 3, 4]))
    samples = int(rng.choice([1, 1, 1, 6]))
    channels, gains = _channels(rng, samples, Family(1, aps, ues, m, n, 0, 0, 0))
    places = (-gains - 1e-9 * rng.random(gains.shape)).argsort(0).argsort(0)
    serving = places < rng.choice([1, 2, aps])
    snr_db = rng.uniform(-10, 30) if rng.random() < 0.7 else rng.uniform(-40, 70)
    chances: dict[str, tuple[float, Any]] = {
        "coherent": (0.45, np.arange(aps) // rng.choice([2, aps, aps])),
        "max_antenna_power": (0.15, rng.uniform(1, 1.5) / m),
        "error_power": (0.15, gains[None] * 10 ** rng.uniform(-3, -1)),
        "weights": (0.25, rng.uniform(0.3, 3, (1, ues))),
        "subband": (0.4 * (samples > 1), int(rng.choice([2, 4]))),
    }
    options = {name: x for name, (chance, x) in chances.items() if rng.random() < chance}
    if samples > 1 and "subband" not in options and rng.random() < 0.4:
        options["bound"] = "hardening"
    channels = channels if samples > 1 else channels[:, 0]
    problem = ncjt.Problem(channels, 10 ** (-snr_db / 10), serving=serving[None], **options)
    return problem, str(rng.choice(["sum", "sum", "sum", "proportional", "max-min"]))


def _channels(
    rng: np.random.Generator, samples: int, sizes: Family
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The channels [1, F, I, K, N, M], and the mean gains [I, K] that they include."""
    links = sizes.aps, sizes.ues
    fading = complex_normal(rng, 1, samples, *links, sizes.ue_antennas, sizes.ap_antennas)
    if rng.random() < 0.25:
        fading = fading / 10 + few_paths(rng, sizes)
    gains = 10 ** (rng.choice([0, 0.5, 1]) * rng.standard_normal(links))
    if sizes.ues > 1 and rng.random() < 0.05:  # two UEs at one spot
        fading[:, :, :, 1], gains[:, 1] = fading[:, :, :, 0], gains[:, 0]
    return fading * np.sqrt(gains)[..., None, None], gains
