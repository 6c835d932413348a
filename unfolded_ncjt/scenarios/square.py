"""Synthetic networks with positions."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..support.checks import InputError, require_flag, require_number
from .estimation import serving_by_pilot
from .fading import Array, SetUp
from .paper import Scenario

HEIGHT_M = 10.0
DECORRELATION_M = 9.0
RAYS = 24


@dataclass(frozen=True)
class SquareScenario(Scenario):
    """APs and UEs placed uniformly on a square, with shadowing and spatial correlation.

    The large-scale model is that of Demir, Björnson and Sanguinetti, "Foundations of User-Centric
    Cell-Free Massive MIMO" (2021), Section 5.3: a gain of −30.5 − 36.7 log₁₀(d / m) dB with APs
    10 m above the UEs, and log-normal shadowing whose correlation between two UEs halves every 9 m.

    Each link is a sum of 24 Rayleigh rays between half-wavelength linear arrays. They leave the AP
    at Gaussian angles around the UE's direction, and reach the UE from all sides.

    It takes all the arguments of `Scenario` and has the same `sample`, and it adds these.

    Args:
        side_m: the side of the square in metres.
        shadowing_db: the standard deviation of the shadowing in dB.
        angular_spread_deg: the standard deviation of the rays' angles at the AP, in degrees.
        wrap_around: whether opposite edges of the square are joined, as in the book, so that no UE
            is at an edge. Distances and directions are then those of the shortest way.
        serve_by_pilot: whether the book's Algorithm 4.1 picks the serving APs, in place of
            `cluster_size`. Each AP serves its strongest UE on each pilot, and each UE is also
            served by its strongest AP. It needs `pilots`.
    """

    side_m: float = 400.0
    shadowing_db: float = 4.0
    angular_spread_deg: float = 15.0
    wrap_around: bool = field(default=False, kw_only=True)
    serve_by_pilot: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("side_m", "shadowing_db", "angular_spread_deg"):
            require_number(name, getattr(self, name), 0)
        for name in ("wrap_around", "serve_by_pilot"):
            require_flag(name, getattr(self, name))
        if self.serve_by_pilot and self.pilots is None:
            raise InputError("serve_by_pilot needs pilots, the number of orthogonal pilots")

    def _serving(self, gains: Array) -> Array:
        if self.serve_by_pilot and self.pilots:
            return serving_by_pilot(gains, self.pilots)
        return super()._serving(gains)

    def _geometry_bytes(self) -> int:
        links, antennas = int(self.aps) * int(self.ues), int(self.ap_antennas)
        of_rays = 48 * links * RAYS * (antennas + int(self.ue_antennas) + 1)
        of_estimator = 128 * int(self.ues) * antennas**2 * (self.pilots is not None)
        return of_rays + of_estimator + 64 * int(self.ues) ** 2

    def _offsets(self, starts: Array, ends: Array) -> Array:
        """Return the shortest way x + jy from each of the `starts` to each of the `ends`."""
        offsets = ends - starts[:, None]
        if self.wrap_around and self.side_m > 0:
            return offsets - self.side_m * np.round(offsets / self.side_m)
        return offsets

    def _set_up(self, generator: np.random.Generator) -> SetUp:
        aps, ues = (positions(generator, count, self.side_m) for count in (self.aps, self.ues))
        offsets = self._offsets(aps, ues)
        factor = _factor(2 ** (-abs(self._offsets(ues, ues)) / DECORRELATION_M))
        shadowing = self.shadowing_db * generator.standard_normal(offsets.shape) @ factor.T
        gains_db = -30.5 - 36.7 * np.log10(np.hypot(abs(offsets), HEIGHT_M)) + shadowing
        gains = 10 ** (gains_db / 10)

        rays = (*offsets.shape, RAYS)
        bearings = np.angle(offsets) + generator.uniform(0, 2 * np.pi, (self.aps, 1))
        scatter = np.deg2rad(self.angular_spread_deg) * generator.standard_normal(rays)
        arrivals = generator.uniform(0, 2 * np.pi, rays)
        return SetUp(gains, np.sin(bearings[..., None] + scatter), np.sin(arrivals))


def positions(generator: np.random.Generator, count: int, side: float) -> NDArray[np.complex128]:
    """Draw points x + jy uniformly on a square."""
    return generator.uniform(0, side, (count, 2)).view(complex)[:, 0]


def _factor(correlation: Array) -> Array:
    """Return L with L Lᵀ = `correlation`, or near it where it is not positive definite.

    That happens on a wrapped square which is only a few decorrelation distances wide.
    """
    try:
        return np.linalg.cholesky(correlation + 1e-9 * np.eye(len(correlation)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
        return root / np.linalg.norm(root, axis=1, keepdims=True)
