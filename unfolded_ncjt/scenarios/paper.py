"""Synthetic networks."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.problem import Problem
from ..core.snr import noise_for_snr
from ..support.checks import require_count, require_number
from ..support.memory import require_memory

Draw = tuple[NDArray[np.complex128], NDArray[np.float64]]


@dataclass(frozen=True)
class Scenario:
    """The paper's networks: Rayleigh fading over links 100 to 300 m long.

    The path loss is 128.1 + 37.6 log₁₀(d / km) dB. Distances are independent, so there is no
    geometry.

    Args:
        aps: I.
        ues: K.
        ap_antennas: M.
        ue_antennas: N.
        cluster_size: each UE is served by this many APs, those of least path loss. None, or
            more than there are, means every AP.
        snr_db: sets the noise power, see `noise_for_snr`.
        spread: the weights, noise powers and power budgets each vary log-uniformly over this
            factor. At 1 they are all equal, with weights 1 and budgets 1 W.
    """

    aps: int = 4
    ues: int = 8
    ap_antennas: int = 64
    ue_antennas: int = 4
    cluster_size: int | None = 2
    snr_db: float = 10.0
    spread: float = 1.0

    def __post_init__(self) -> None:
        for name in ("aps", "ues", "ap_antennas", "ue_antennas"):
            require_count(name, getattr(self, name), 1)
        if self.cluster_size is not None:
            require_count("cluster_size", self.cluster_size, 1)
        require_number("snr_db", self.snr_db)
        require_number("spread", self.spread, 1)

    def sample(
        self, networks: int, seed: int | None = None, dtype: torch.dtype = torch.complex128
    ) -> Problem:
        """Draw `networks` networks. A seed fixes network j, whatever their number and the SNR."""
        require_count("networks", networks, 1)
        if seed is not None:
            require_count("seed", seed)
        shape = (networks, self.aps, self.ues, self.ue_antennas, self.ap_antennas)
        require_memory(f"drawing {networks} networks", 24 * int(np.prod(shape, dtype=float)))
        channels = np.empty(shape, complex)
        gains = np.empty(shape[:3])
        factors = np.empty((networks, 2 * self.ues + self.aps))
        generator = np.random.default_rng(seed)
        for index in range(networks):
            channels[index], gains[index] = self._draw(generator)
            factors[index] = self.spread ** generator.uniform(-0.5, 0.5, factors.shape[1])
        weights, noise_factor, power = np.split(factors, [self.ues, 2 * self.ues], axis=1)
        serving = (-gains).argsort(1).argsort(1) < (self.cluster_size or self.aps)
        noise = noise_for_snr(Problem(channels, serving=serving), self.snr_db).numpy()
        return Problem(channels, noise * noise_factor, power, weights, serving).to(dtype=dtype)

    def _draw(self, generator: np.random.Generator) -> Draw:
        """One network's channels [I, K, N, M] and large-scale gains [I, K]."""
        kilometres = generator.uniform(0.1, 0.3, (self.aps, self.ues))
        gains = 10 ** (-(128.1 + 37.6 * np.log10(kilometres)) / 10)
        fading = gaussian(generator, (*gains.shape, self.ue_antennas, self.ap_antennas))
        return fading * np.sqrt(gains)[..., None, None], gains


def gaussian(generator: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """Circular complex normal numbers of unit variance."""
    return generator.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)
