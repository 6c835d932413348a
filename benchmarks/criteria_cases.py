"""Networks with minimum rates, other objectives or linear receivers, and their best known values.

A network's best known value is the better of two runs of L-BFGS on its precoders, so it can be
exceeded. Under "least-power" it is the reciprocal of the power. With coherent APs that one is
the optimum, from a cone programme. The values hold for seed 0 alone.
"""

from typing import Any

import numpy as np
from torch import Tensor

import unfolded_ncjt as ncjt
from tests import textbook

FAMILIES = {  # networks, I, K, M, N, APs for each UE, SNR in dB
    "crowded": (8, 6, 10, 4, 2, 2, 15),
    "coherent": (8, 16, 12, 2, 1, 6, 10),
    "roomy": (6, 4, 8, 16, 2, 2, 20),
    "few UEs": (8, 6, 2, 4, 4, 6, 20),
    "large arrays": (6, 4, 6, 24, 4, 3, 10),
}
EFFICIENCY = {"objective": "energy-efficiency", "circuit_power": 0.2, "amplifier_efficiency": 0.4}
FRONTHAUL = 14.0
"""The bit/s/Hz that each AP can be fed. It carries the data of every UE that it serves."""


def harmonic_mean(rates: Tensor, powers: Tensor) -> Tensor:
    """An objective as a user would write it."""
    return 1 / (1 / rates).mean(1)


OPTIONS: dict[str, dict[str, Any]] = {
    "floors, crowded": {"min_rates": 2.0},
    "floors, coherent": {"min_rates": 2.0},
    "floors, roomy": {"min_rates": 9.0},
    "efficiency, roomy": EFFICIENCY,
    "efficiency with floors, coherent": EFFICIENCY | {"min_rates": 1.5},
    "least power, coherent": {"objective": "least-power", "min_rates": 1.5},
    "least power, roomy": {"objective": "least-power", "min_rates": 6.0},
    "harmonic mean, crowded": {"objective": harmonic_mean},
    "fronthaul, coherent": {},
    "linear receivers, few UEs": {"receiver": "linear"},
    "linear receivers, large arrays": {"receiver": "linear"},
}
BEST_KNOWN = {
    "floors, crowded": [26.885, 29.958, 33.342, 28.844, 35.235, 33.201, 32.938, 31.854],
    "floors, coherent": [38.252, 35.033, 37.252, 34.974, 35.879, 37.414, 37.32, 37.255],
    "floors, roomy": [94.92, 89.034, 87.664, 93.657, 90.131, 91.335],
    "efficiency, roomy": [38.801, 37.546, 39.452, 40.589, 37.343, 36.645],
    "efficiency with floors, coherent": [
        2.2231,
        2.0406,
        2.1268,
        1.8583,
        2.0648,
        2.1011,
        2.2606,
        2.1131,
    ],
    "least power, coherent": [0.4933, 0.4446, 0.4737, 0.3846, 0.446, 0.4617, 0.5238, 0.4667],
    "least power, roomy": [4.812, 2.0548, 3.1997, 3.7517, 3.0192, 2.9998],
    "harmonic mean, crowded": [2.5666, 2.8631, 3.2514, 2.6731, 3.1478, 2.9983, 3.1781, 2.9636],
    "fronthaul, coherent": [27.999, 32.15, 27.999, 31.965, 32.192, 27.999, 27.999, 27.999],
    "linear receivers, few UEs": [42.093, 39.381, 37.697, 43.173, 37.351, 38.926, 38.82, 36.199],
    "linear receivers, large arrays": [82.972, 89.754, 88.117, 86.491, 89.481, 83.945],
}


def case(name: str, seed: int = 0) -> tuple[ncjt.Problem, dict[str, Any]]:
    """The networks of one case, and the options of `solve` that state it."""
    family = name.split(", ")[1]
    count, *sizes = FAMILIES[family]
    generator = np.random.default_rng([seed, 300 + list(FAMILIES).index(family)])
    drawn = [textbook.draw(generator, *sizes) for _ in range(count)]
    channels, noise, serving = map(np.array, zip(*drawn, strict=True))
    problem = ncjt.Problem(channels, noise[:, None], serving=serving, coherent=family == "coherent")

    def fronthaul(rates: Tensor, powers: Tensor) -> Tensor:
        return FRONTHAUL - (problem.serving * rates[:, None]).sum(2)

    return problem, {"constraints": fronthaul} if "fronthaul" in name else OPTIONS[name]
