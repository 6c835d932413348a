"""What the methods for N = 1 share: their refusal of more, and one network in NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.network import Network
from ..core.problem import Problem
from ..solvers.method import Method, NetworkOptions
from ..support.checks import InputError, require_flag

Array = NDArray[Any]


def require_one_antenna(name: str, problem: Problem) -> None:
    """Refuse UEs with several antennas."""
    antennas = problem.shape[3]
    if antennas != 1:
        raise InputError(f"method {name} needs UEs with one antenna, but N is {antennas}")


class Miso(NamedTuple):
    """One reduced network with N = 1. Its beams are [I, K, R].

    Attributes:
        channels: h [I, K, R]; UE k hears h_ik · w from AP i, over unit noise.
        serving: [I, K], without the links that have no channel.
        weights: α [K].
    """

    channels: Array
    serving: Array
    weights: Array

    @classmethod
    def each_of(cls, network: Network) -> Iterator["Miso"]:
        """The networks of a batch, on the CPU and without gradients."""
        fields = network.channels[:, :, :, 0], network.links.serving, network.weights
        for channels, serving, weights in zip(*(x.numpy(force=True) for x in fields), strict=True):
            yield cls(channels, serving & (abs(channels) ** 2).any(2), weights)

    @property
    def solo_snrs(self) -> Array:
        """Each UE's SNR [K] if its APs served no one else."""
        return ((abs(self.channels) ** 2).sum(2) * self.serving).sum(0)

    def couplings(self, beams: Array) -> Array:
        """The power [K, K] that UE k hears of the streams for UE l."""
        return (abs(self.channels @ beams.mT) ** 2).sum(0)

    def rates(self, beams: Array) -> Array:
        """[K], in bit/s/Hz."""
        received = self.couplings(beams)
        leaked = (received * (1 - np.eye(len(received)))).sum(1)
        return np.log1p(received.diagonal() / (1 + leaked)) / np.log(2)


def within_budgets(beams: Array) -> Array:
    """Scale down each AP that is above its budget."""
    return beams / np.sqrt(np.maximum((abs(beams) ** 2).sum((1, 2), keepdims=True), 1))


def to_arrays(network: Network, beams: Tensor) -> Array:
    """Beams [B, K, L, R, 1] as [B, I, K, R]."""
    return network.links.unpack(beams.detach())[..., 0].numpy(force=True)


def to_beams(network: Network, arrays: list[Array]) -> Tensor:
    """Undo `to_arrays`."""
    links = network.links
    return links.pack(torch.from_numpy(np.stack(arrays))[..., None].to(links.serving.device))


@dataclass(frozen=True, kw_only=True)
class EveryLinkSends(Method):
    """A global method for N = 1. It is exact only if each serving AP may send its own stream."""

    name: ClassVar[str]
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
