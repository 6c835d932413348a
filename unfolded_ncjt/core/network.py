"""The normalised, reduced form in which every iteration runs: noise 1, power 1, no M left."""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import TINY, columns, links_of, safe_rsqrt, safe_sqrt
from .problem import Problem


class Network(NamedTuple):
    """A batch of networks with unit noise and unit budgets, in double precision.

    Attributes:
        channels: F [B, I, K, N, R], with R = min(M, K·N) once reduced.
        weights: α [B, K], the largest of each network being 1.
        serving: [B, I, K].
        stream_limit: N_k [B, K].
    """

    channels: Tensor
    weights: Tensor
    serving: Tensor
    stream_limit: Tensor

    def take(self, index: Tensor) -> "Network":
        """Some of the networks."""
        return Network(*(field[index] for field in self))


class Reduction(NamedTuple):
    """The map P_ik = √P_i V_i Z_ik between reduced beams Z and precoders P.

    Attributes:
        basis: V [B, I, M, R], with orthonormal columns; None where nothing was reduced.
        max_power: P_i [B, I].
        weight_scale: [B], what the weights were divided by.
    """

    basis: Tensor | None
    max_power: Tensor
    weight_scale: Tensor

    def lift(self, beams: Tensor) -> Tensor:
        """Beams [B, I, K, R, N] → precoders [B, I, K, M, N]."""
        if self.basis is not None:
            beams = links_of(self.basis @ columns(beams), beams.shape[2])
        return beams * safe_sqrt(self.max_power)[..., None, None, None]

    def project(self, precoders: Tensor) -> Tensor:
        """Precoders → beams. What is dropped reaches no UE."""
        beams = precoders.to(torch.complex128) * safe_rsqrt(self.max_power)[..., None, None, None]
        if self.basis is None:
            return beams
        return links_of(self.basis.mH @ columns(beams), beams.shape[2])


def normalise(problem: Problem) -> tuple[Network, Reduction]:
    """F_ik = √P_i H_ik / σ_k, keeping all M antennas. The problem has a B axis."""
    scale = safe_sqrt(problem.max_power)[:, :, None] * problem.noise_power.rsqrt()[:, None]
    weight_scale = problem.weights.amax(-1)
    weight_scale = torch.where(weight_scale > TINY, weight_scale, 1)
    network = Network(
        problem.channels.to(torch.complex128) * scale[..., None, None],
        problem.weights / weight_scale[:, None],
        problem.serving,
        problem.ue_antennas.expand_as(problem.weights),
    )
    return network, Reduction(None, problem.max_power, weight_scale)


def reduce(problem: Problem) -> tuple[Network, Reduction]:
    """Normalise, then keep the K·N antenna directions that reach a UE: F̄_iᴴ = V_i R_i.

    R_iᴴ is a factor of the Gram matrix, so it serves as a channel with K·N antennas. Unlike the
    paper's X update, nothing here needs that matrix to be invertible.
    """
    network, reduction = normalise(problem)
    _, _, ues, ue_antennas, ap_antennas = problem.shape
    # V turns with H, and has no derivative where H loses rank; the full space is exact there too.
    follows_channels = problem.channels.requires_grad and torch.is_grad_enabled()
    if ap_antennas <= ues * ue_antennas or follows_channels:
        return network, reduction
    stacked = network.channels.flatten(2, 3)
    basis = torch.linalg.qr(stacked.detach().mH).Q
    present = torch.arange(ap_antennas, device=basis.device) < problem.ap_antennas[:, None]
    basis = basis * present[..., None]
    channels = (stacked @ basis).tril().unflatten(2, (ues, ue_antennas))
    return network._replace(channels=channels), reduction._replace(basis=basis)
