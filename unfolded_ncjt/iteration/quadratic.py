"""The matrix Q of each transmitter's beam update, and solves with Q + λI.

Q is a mean over the subband. Without subbands, a transmitter with more antenna directions than
there are receive antennas never forms it, and solves in the space of those antennas instead.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.network import Network
from ..numerics.linalg import (
    add_diagonal,
    add_identity,
    inner,
    matmul,
    product,
    real_diagonal,
    solve_by_blocks,
    solve_positive,
    trace,
)
from ..numerics.precision import SINGLE, rounding


def error_cost(error: Tensor, penalty_traces: Tensor) -> Tensor:
    """Σ_k ε_ik tr A_k: what power costs through the estimation errors.

    That is [B, I], or [B, T, R] where each direction has an error of its own.
    """
    return (error * penalty_traces.view(len(error), 1, -1, *[1] * (error.ndim - 3))).sum(2)


class Quadratic(NamedTuple):
    """Q = Σ_k F_kᴴ A_k F_k of each transmitter, plus a cost of power on its diagonal.

    Attributes:
        network: the networks, with the channels F.
        penalised: A_k F_k, stacked [B, T, K·N, R].
        traces: tr A_k [B, K].
        power_cost: [B, T, R or 1], the `error_cost` and what the objective charges, or None.
        matrix: Q without that cost [B, T, R, R], or None where it is not formed.
    """

    network: Network
    penalised: Tensor
    traces: Tensor
    power_cost: Tensor | None
    matrix: Tensor | None

    @classmethod
    def of(cls, network: Network, penalties: Tensor, discount: Tensor | None = None) -> "Quadratic":
        """Form it from the penalties A_k [B, K, N, N], and any `discount` [B, G, K] on them."""
        discounted = penalties[:, None]
        if discount is not None:
            discounted = discounted * network.links.to_transmitters(discount)[..., None, None]
        found = cls.of_penalised(network, matmul(discounted, network.channels), trace(penalties))
        if (costs := network.power_costs()) is None:
            return found
        return found._replace(
            power_cost=costs if found.power_cost is None else costs + found.power_cost
        )

    @classmethod
    def of_penalised(cls, network: Network, penalised: Tensor, traces: Tensor) -> "Quadratic":
        """Form it from A_k F_k [B, T, K, N, R] and tr A_k [B, K]."""
        rows, penalised, cost = network.channels.flatten(2, 3), penalised.flatten(2, 3), None
        samples = network.samples
        if network.error is not None:
            cost = samples.over_subband(error_cost(network.error, traces)).view(*rows.shape[:2], -1)
        if network.budgets is not None and rows.shape[3] > rows.shape[2] and samples.subband == 1:
            return cls(network, penalised, traces, cost, None)
        matrix = samples.to_rows(samples.stacked(rows).mH @ samples.stacked(penalised))
        if network.budgets is not None and rounding(matrix) is SINGLE:
            matrix = add_diagonal(matrix, SINGLE.noise_floor * real_diagonal(matrix.detach()))
        return cls(network, penalised, traces, cost, matrix)

    def signal_trace(self) -> Tensor:
        """tr Q [B, T], without the cost of power."""
        if self.matrix is not None:
            return trace(self.matrix)
        return inner(self.network.channels.flatten(2, 3), self.penalised, (2, 3))

    def trace(self) -> Tensor:
        """tr Q [B, T]."""
        if self.power_cost is None:
            return self.signal_trace()
        return self.signal_trace() + self.power_cost.mean(2) * self.penalised.shape[3]

    def dense(self, ridge: Tensor | None = None) -> Tensor:
        """Q + λI [B, T, R, R], for a `ridge` λ [B, T] if one is given."""
        matrix = self.matrix
        if matrix is None:
            matrix = self.network.channels.flatten(2, 3).mH @ self.penalised
        diagonal = self.power_cost if ridge is None else self._diagonal(ridge)
        return matrix if diagonal is None else add_diagonal(matrix, diagonal)

    def times(self, beams: Tensor) -> Tensor:
        """Q Z for beams Z [B, K, L, R, N]."""

        def apply(columns: Tensor) -> Tensor:
            if self.matrix is not None:
                result = product(self.matrix, columns)
            else:
                result = self.network.channels.flatten(2, 3).mH @ (self.penalised @ columns)
            if self.power_cost is None:
                return result
            return result + self.power_cost[..., None] * columns

        return self.network.links.at_transmitters(apply, beams)

    def steering(self, ridge: Tensor) -> Tensor:
        """(Q + λI)⁻¹ F_kᴴ [B, K, L, R, N] of each link, for a `ridge` λ [B, T].

        F is a mean over the subband too. With the diagonal E of λ and the errors, the result is
        also E⁻¹Fᴴ (I + A F E⁻¹Fᴴ)⁻¹.
        """
        links, served = self.network.links, self.network.served
        if self.matrix is not None:
            return self.solved(ridge, served.mH)
        spread = self.network.channels.flatten(2, 3).mH / self._diagonal(ridge)[..., None]
        systems = add_identity(self.penalised @ spread, 1.0)
        batch, ues, slots, antennas, _ = served.shape
        identity = torch.eye(ues * antennas, dtype=served.dtype, device=served.device)
        own_rows = identity.view(ues, 1, antennas, -1).mT.expand(batch, -1, slots, -1, -1)
        found = links.at_transmitters(
            lambda right: spread @ solve_by_blocks(systems, right, antennas), own_rows
        )
        return found * links.used[..., None, None]

    def steered(self, ridge: Tensor, eigenbeams: Tensor) -> Tensor:
        """The directions of (Q + λI)⁻¹ V, for the `eigenbeams` V of the links."""
        network = self.network
        if self.matrix is None:
            return self.steering(ridge) @ network.samples.over_draws(network.served @ eigenbeams)
        return self.solved(ridge, eigenbeams)

    def of_subbands(self, ridge: Tensor) -> Tensor:
        """Q + λI once for each subband, where Q is formed."""
        assert self.matrix is not None
        samples = self.network.samples
        return add_diagonal(
            samples.of_subbands(self.matrix), samples.subband_means(self._diagonal(ridge))
        )

    def solved(self, ridge: Tensor, right: Tensor) -> Tensor:
        """(Q + λI)⁻¹ times each subband's mean of `right` [B, K, L, R, N]."""
        links, solve = self.network.links, partial(solve_positive, self.of_subbands(ridge))
        solved = links.of_subbands.at_transmitters(solve, links.samples.subband_means(right))
        return links.samples.to_rows(solved.mT).mT

    def _diagonal(self, ridge: Tensor) -> Tensor:
        return ridge[..., None] + (0 if self.power_cost is None else self.power_cost)
