"""More propagation models, for training. Their parameters are drawn anew for each network."""

import numpy as np

from .fading import Array, SetUp
from .paper import Scenario
from .square import positions


def _log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


class FewPaths(Scenario):
    """One to six paths of falling strength in a sector, and UE antennas of unequal gain."""

    def _set_up(self, generator: np.random.Generator) -> SetUp:
        links, paths = (self.aps, self.ues), int(generator.integers(1, 7))
        gains = 10 ** (-generator.uniform(5, 35) * generator.random(links) / 10)
        sines = _log_uniform(generator, 0.15, 1) * generator.uniform(-1, 1, (*links, paths))
        strengths = np.outer(
            _log_uniform(generator, 0.02, 1) ** np.linspace(0, 1, self.ue_antennas),
            generator.uniform(0.2, 0.8) ** np.arange(paths),
        )
        strengths /= np.sqrt(np.square(strengths).sum() / self.ue_antennas)
        return SetUp(gains, sines, strengths=strengths[None, None])


class Scattered(Scenario):
    """Rayleigh fading on a square, whose gains spread over 30 to 90 dB."""

    def _set_up(self, generator: np.random.Generator) -> SetUp:
        metres = self._distances(generator)
        exponent, shadowing_db = generator.uniform(3, 4), generator.uniform(2, 8)
        gains = metres**-exponent * 10 ** (
            shadowing_db * generator.standard_normal(metres.shape) / 10
        )
        return SetUp(gains)

    def _distances(self, generator: np.random.Generator) -> Array:
        side = _log_uniform(generator, 150, 1000)
        aps, ues = (positions(generator, count, side) for count in (self.aps, self.ues))
        return np.hypot(abs(ues - aps[:, None]), 10)


class Pairs(Scattered):
    """Rayleigh fading with each UE near an AP of its own, as in device-to-device networks."""

    def _distances(self, generator: np.random.Generator) -> Array:
        aps = positions(generator, self.aps, _log_uniform(generator, 50, 250) * np.sqrt(self.aps))
        offsets = generator.uniform(3, 65, self.ues) * np.exp(
            2j * np.pi * generator.random(self.ues)
        )
        return abs(aps[np.arange(self.ues) % self.aps] + offsets - aps[:, None]).clip(min=1)

    def _serving(self, gains: Array) -> Array:
        own = np.arange(self.aps)[:, None] == np.arange(self.ues) % self.aps
        return super()._serving(np.where(own, np.inf, gains))


PROPAGATION_MODELS = {"few-paths": FewPaths, "scattered": Scattered, "pairs": Pairs}
