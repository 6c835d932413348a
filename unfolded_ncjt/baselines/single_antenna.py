"""What the methods for UEs with one antenna (N = 1) share, for unit noise and unit budgets.

The row h_ik is the channel from AP i to UE k, and w_ik is that link's beam. UE k receives the
signals s_ik = h_ik w_ik over the noise plus interference β_k = 1 + Σ_i Σ_{l≠k} |h_ik w_il|². Its
SINR is γ_k = Σ_i |s_ik|² / β_k, and its weight is α_k.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..iteration.reception import propagate
from ..network.network import Network
from ..numerics.linalg import energy
from ..problem.problem import Problem
from ..solvers.fixed import FixedIterative
from ..solvers.method import Method, NetworkOptions
from ..support.checks import InputError, require_flag

Array = NDArray[Any]


def require_one_antenna(name: str, problem: Problem) -> None:
    """Refuse UEs with several antennas."""
    antennas = problem.shape[3]
    if antennas != 1:
        raise InputError(f"method {name} needs UEs with one antenna, but N is {antennas}")


def scalar_signals(network: Network, beams: Tensor) -> tuple[Tensor, Tensor]:
    """Return s [B, K, L] and β [B, K], which includes what arrives through estimation errors."""
    desired, leaked, error_leakage, _ = propagate(
        network.channels, network.links, beams, network.error
    )
    noise = 1 if error_leakage is None else 1 + error_leakage.sum(2)
    return desired[:, :, 0], noise + energy(leaked, (2, 3))


def scalar_wsr(network: Network, desired: Tensor, interference: Tensor) -> Tensor:
    """Return the WSR Σ_k α_k ln(1 + γ_k) [B] in nats, without a gradient."""
    return (network.weights * torch.log1p(energy(desired, 2) / interference)).sum(1).detach()


class Miso(NamedTuple):
    """One multiple-input single-output network in NumPy. Its beams are w [I, K, R].

    Attributes:
        channels: h [I, K, R], on the R dimensions of the reduced space.
        serving: [I, K], true for each serving link whose channel is not zero.
        weights: α [K].
    """

    channels: Array
    serving: Array
    weights: Array

    @classmethod
    def each_of(cls, network: Network) -> Iterator["Miso"]:
        """Yield the networks of a batch, on the CPU and without gradients."""
        fields = network.channels[:, :, :, 0], network.links.serving, network.weights
        for channels, serving, weights in zip(*(x.numpy(force=True) for x in fields), strict=True):
            yield cls(channels, serving & (abs(channels) ** 2).any(2), weights)

    @property
    def solo_snrs(self) -> Array:
        """Each UE's SNR [K] if its APs served no one else."""
        return ((abs(self.channels) ** 2).sum(2) * self.serving).sum(0)

    def received_powers(self, beams: Array) -> Array:
        """Return the powers Σ_i |h_ik w_il|² [K, K] that UE k receives of the streams for UE l."""
        return (abs(self.channels @ beams.mT) ** 2).sum(0)

    def rates(self, beams: Array) -> Array:
        """Return the rates log₂(1 + γ_k) [K] in bit/s/Hz."""
        received = self.received_powers(beams)
        leaked = (received * (1 - np.eye(len(received)))).sum(1)
        return np.log1p(received.diagonal() / (1 + leaked)) / np.log(2)


def within_budgets(beams: Array) -> Array:
    """Scale down each AP that is above its budget."""
    return beams / np.sqrt(np.maximum((abs(beams) ** 2).sum((1, 2), keepdims=True), 1))


def to_arrays(network: Network, beams: Tensor) -> Array:
    """Convert the packed beams [B, K, L, R, 1] of the solvers to an array [B, I, K, R]."""
    return network.links.unpack(beams.detach())[..., 0].numpy(force=True)


def to_beams(network: Network, arrays: list[Array]) -> Tensor:
    """Undo `to_arrays`."""
    links = network.links
    return links.pack(torch.from_numpy(np.stack(arrays))[..., None].to(links.serving.device))


@dataclass(frozen=True, kw_only=True)
class SingleAntennaIterative(FixedIterative):
    """An iterative method for N = 1."""

    name: ClassVar[str]
    takes_shared_budgets: ClassVar[bool] = False

    def prepare(self, problem: Problem) -> NetworkOptions:
        require_one_antenna(self.name, problem)
        return super().prepare(problem)


@dataclass(frozen=True, kw_only=True)
class GlobalMethod(Method):
    """A global method for N = 1. It is exact only if each serving AP may send its own stream."""

    name: ClassVar[str]
    takes_shared_budgets: ClassVar[bool] = False
    needs_known_channels: ClassVar[bool] = True

    stream_limit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("stream_limit", self.stream_limit)

    def prepare(self, problem: Problem) -> NetworkOptions:
        require_one_antenna(self.name, problem)
        if self.stream_limit and (problem.serving.sum(-2) > 1).any():
            raise InputError(
                f"method {self.name} lets each serving AP send its own stream, so it keeps the "
                "stream limit only where each UE has one AP; drop stream_limit=True, or choose "
                "the APs with serving"
            )
        return NetworkOptions()
