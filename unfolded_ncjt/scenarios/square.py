"""Synthetic networks with positions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..support.checks import require_number
from .estimation import Draw, gaussian
from .paper import Scenario

HEIGHT_M = 10.0
DECORRELATION_M = 9.0
RAYS = 24


@dataclass(frozen=True)
class SquareScenario(Scenario):
    """APs and UEs placed uniformly on a square, with shadowing and spatial correlation.

    The large-scale model is that of Demir, Björnson and Sanguinetti, "Foundations of User-Centric
    Cell-Free Massive MIMO" (2021), Section 5.3, without wrap-around: a gain of
    −30.5 − 36.7 log₁₀(d / m) dB with APs 10 m above the UEs, and log-normal shadowing whose
    correlation between two UEs halves every 9 m.

    Each link is a sum of 24 Rayleigh rays between half-wavelength linear arrays. They leave the AP
    at Gaussian angles around the UE's direction, and reach the UE from all sides.

    It takes all the arguments of `Scenario` and has the same `sample`, and it adds three arguments.

    Args:
        side_m: the side of the square in metres.
        shadowing_db: the standard deviation of the shadowing in dB.
        angular_spread_deg: the standard deviation of the rays' angles at the AP, in degrees.
    """

    side_m: float = 400.0
    shadowing_db: float = 4.0
    angular_spread_deg: float = 15.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("side_m", "shadowing_db", "angular_spread_deg"):
            require_number(name, getattr(self, name), 0)

    def _draw(self, generator: np.random.Generator) -> Draw:
        aps, ues = (positions(generator, count, self.side_m) for count in (self.aps, self.ues))
        offsets = ues - aps[:, None]
        correlation = 2 ** (-abs(ues - ues[:, None]) / DECORRELATION_M)
        factor = np.linalg.cholesky(correlation + 1e-9 * np.eye(self.ues))
        shadowing = self.shadowing_db * generator.standard_normal(offsets.shape) @ factor.T
        gains_db = -30.5 - 36.7 * np.log10(np.hypot(abs(offsets), HEIGHT_M)) + shadowing
        gains = 10 ** (gains_db / 10)

        rays = (*offsets.shape, RAYS)
        bearings = np.angle(offsets) + generator.uniform(0, 2 * np.pi, (self.aps, 1))
        scatter = np.deg2rad(self.angular_spread_deg) * generator.standard_normal(rays)
        departing = _steering(bearings[..., None] + scatter, self.ap_antennas)
        arriving = _steering(generator.uniform(0, 2 * np.pi, rays), self.ue_antennas)
        amplitudes = gaussian(generator, rays) * np.sqrt(gains / RAYS)[..., None]
        channels = (arriving * amplitudes[..., None]).swapaxes(-1, -2) @ departing
        return Draw(channels, gains, departing)


def positions(generator: np.random.Generator, count: int, side: float) -> NDArray[np.complex128]:
    """Draw points x + jy uniformly on a square."""
    return generator.uniform(0, side, (count, 2)).view(complex)[:, 0]


def _steering(angles: NDArray[np.float64], antennas: int) -> NDArray[np.complex128]:
    """Return the response [..., antennas] of a half-wavelength linear array."""
    return np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(antennas))
