"""The form in which every iteration runs, and the way back from it to precoders.

The channels are normalised so that noise and budgets are 1, and reduced to the antenna
directions that reach some UE, so that the cost of an iteration does not depend on M.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.derivatives import is_followed
from .linalg import orthonormal_rows, product, projected, safe_rsqrt, safe_sqrt
from .links import Links, masked
from .objectives import Objective, initial_ue_multipliers
from .precision import DOUBLE, rounding
from .problem import Problem, has_error, serving_links


class Network(NamedTuple):
    """A batch of networks with unit noise and unit budgets. Its beams are [B, K, L, R, N].

    Attributes:
        channels: F [B, I, K, N, R], with R = min(M, K·N) once reduced.
        weights: α [B, K], the largest of each network being 1.
        stream_limit: N_k [B, K].
        links: those that may carry streams.
        served: the channel in each slot [B, K, L, N, R].
        error: ε_ik = P_i e_ik / σ_k² [B, I, K], or None where the channels are known.
        objective: what is maximised. A fair one leaves out the UEs of weight 0.
        ue_multipliers: m [B, K] of a fair objective (see `objectives`), and otherwise None.
    """

    channels: Tensor
    weights: Tensor
    stream_limit: Tensor
    links: Links
    served: Tensor
    error: Tensor | None = None
    objective: Objective = Objective.SUM
    ue_multipliers: Tensor | None = None

    @classmethod
    def of(
        cls,
        channels: Tensor,
        weights: Tensor,
        stream_limit: Tensor,
        links: Links,
        error: Tensor | None = None,
    ) -> "Network":
        """Build the networks, picking the channels of the links out of all `channels`."""
        return cls(channels, weights, stream_limit, links, links.pack(channels), error)

    def take(self, index: Tensor) -> "Network":
        """The networks at `index`."""
        channels, links = self.channels[index], self.links.take(index)
        error, ue_multipliers = (
            None if x is None else x[index] for x in (self.error, self.ue_multipliers)
        )
        part = Network.of(channels, self.weights[index], self.stream_limit[index], links, error)
        return part._replace(objective=self.objective, ue_multipliers=ue_multipliers)

    def with_objective(self, objective: Objective) -> "Network":
        """The same networks under an objective."""
        fair = objective is not Objective.SUM
        ue_multipliers = initial_ue_multipliers(self.weights) if fair else None
        return self._replace(objective=objective, ue_multipliers=ue_multipliers)

    def with_links(self, links: Links) -> "Network":
        """The same networks with other links."""
        return self._replace(links=links, served=links.pack(self.channels))


class Reduction(NamedTuple):
    """The map P_ik = √P_i V_i Z_ik between reduced beams Z and precoders P.

    Attributes:
        basis: V [B, I, M, R], with orthonormal columns; None where nothing was reduced.
        max_power: P_i [B, I].
        weights: α [B, K], as the user gave them.
        links: where the beams are.
        dtype: the precision of the beams.
        span: the channels [B, I, K·N, M], where they are left unreduced only for a derivative.
    """

    basis: Tensor | None
    max_power: Tensor
    weights: Tensor
    links: Links
    dtype: torch.dtype
    span: Tensor | None = None

    def lift(self, beams: Tensor) -> Tensor:
        """Beams [B, K, L, R, N] → precoders [B, I, K, M, N]."""
        amplitude = safe_sqrt(self.max_power) * (1 - rounding(beams).headroom)
        if self.basis is not None:
            beams = self.links.at_transmitters(partial(product, self.basis), beams)
        scale = self.links.of_group(amplitude.to(self.dtype))
        return self.links.unpack(masked(beams, scale * self.links.used))

    def reduced_channels(self, problem: Problem) -> Tensor:
        """Other channels of the same networks, such as the true ones, reduced [B, I, K, N, R]."""
        channels = _unit_channels(problem, self.dtype)
        if self.basis is None:
            return channels
        return (channels.flatten(2, 3) @ self.basis).unflatten(2, channels.shape[2:4])

    def project(self, precoders: Tensor) -> Tensor:
        """Precoders → beams. What is dropped reaches no UE, or is on a link that does not serve."""
        beams = self.links.pack(precoders).to(self.dtype)
        if self.basis is not None:
            beams = self.links.at_transmitters(partial(product, self.basis.mH), beams)
        if self.span is not None:
            beams = self.links.at_transmitters(partial(projected, self.span), beams)
        scale = self.links.of_group(safe_rsqrt(self.max_power).to(self.dtype))
        return masked(beams, scale * self.links.used)


def scaled_channels(channels: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """Each link times its `scale` [B, I, K], rounded to `dtype` once the units are gone."""
    finer = torch.promote_types(channels.dtype, dtype)
    scale = scale.clamp(max=torch.finfo(finer).max).to(finer)
    return channels.to(finer, copy=True).mul_(scale[..., None, None]).to(dtype)


def normalise(
    problem: Problem, dtype: torch.dtype = torch.complex128, links: Links | None = None
) -> tuple[Network, Reduction]:
    """F_ik = √P_i H_ik / σ_k, keeping all M antennas. The problem has a B axis."""
    return in_basis(problem, _unit_channels(problem, dtype), None, links)


def reduce(
    problem: Problem, dtype: torch.dtype = torch.complex128, links: Links | None = None
) -> tuple[Network, Reduction]:
    """Normalise, then keep the K·N antenna directions that reach a UE: F̄_iᴴ = V_i R_i.

    R_iᴴ is a factor of the Gram matrix, so it serves as a channel with K·N antennas. Unlike the
    paper's X update, nothing here needs that matrix to be invertible.
    """
    _, _, ues, ue_antennas, ap_antennas = problem.shape
    if ap_antennas <= ues * ue_antennas:
        return normalise(problem, dtype, links)
    if is_followed(problem.channels):
        # V turns with H, and has no derivative where H loses rank. The full space is exact too.
        network, reduction = normalise(problem, dtype, links)
        return network, reduction._replace(span=network.channels.flatten(2, 3))
    stacked = _unit_channels(problem, dtype).flatten(2, 3)
    basis = orthonormal_rows(stacked.detach()).conj_physical_().mT
    channels = (stacked @ basis).tril().unflatten(2, (ues, ue_antennas))
    return in_basis(problem, channels, basis, links)


def _unit_channels(problem: Problem, dtype: torch.dtype) -> Tensor:
    scale = safe_sqrt(problem.max_power)[:, :, None] * problem.noise_power.rsqrt()[:, None]
    return scaled_channels(problem.channels, scale, dtype)


def in_basis(
    problem: Problem, channels: Tensor, basis: Tensor | None, links: Links | None
) -> tuple[Network, Reduction]:
    """The networks and their reduction, for `channels` that are normalised and reduced already."""
    links = links or serving_links(problem)
    weight_scale = problem.weights.amax(-1)
    weight_scale = torch.where(weight_scale > DOUBLE.tiny, weight_scale, 1)
    weights = (problem.weights / weight_scale[:, None]).to(channels.real.dtype)
    error = None
    if has_error(problem):
        error = problem.error_power * problem.max_power[:, :, None] / problem.noise_power[:, None]
        error = error.to(weights.dtype)
    network = Network.of(channels, weights, problem.ue_antennas.expand_as(weights), links, error)
    return network, Reduction(basis, problem.max_power, problem.weights, links, channels.dtype)
