"""Fractional programming, for UEs with one antenna."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.iterates import Iterates, Memory
from ..core.iteration import BeamProblem
from ..core.linalg import energy, safe_sqrt
from ..core.network import Network
from ..core.problem import Problem
from ..core.reception import propagate
from ..core.updates import fit_budget
from ..solvers.fixed import FixedIterative
from ..solvers.method import NetworkOptions
from ..solvers.steps import Stepper
from .single_antenna import require_one_antenna


def scalar_signals(network: Network, beams: Tensor) -> tuple[Tensor, Tensor]:
    """s_ik = h_ik w_ik [B, K, L], and the noise plus interference β_k [B, K]."""
    desired, leaked, error_leakage = propagate(
        network.channels, network.links, beams, network.error
    )
    noise = 1 if error_leakage is None else 1 + error_leakage.sum(2)
    return desired[:, :, 0], noise + energy(leaked, (2, 3))


def scalar_wsr(network: Network, desired: Tensor, interference: Tensor) -> Tensor:
    """Σ_k α_k ln(1 + Σ_i |s_ik|² / β_k) [B]."""
    return (network.weights * torch.log1p(energy(desired, 2) / interference)).sum(1).detach()


def fp_steps(network: Network, beams: Tensor, memory: Memory, count: int) -> Iterates:
    """Block ascent after the Lagrangian dual and quadratic transforms of Shen and Yu.

    γ_k = Σ_i |s_ik|² / β_k,      y_ik = √(α_k (1 + γ_k)) s_ik / (β_k + Σ_j |s_jk|²)
    w_ik = (Σ_l ‖y_l‖² h_ilᴴ h_il + μ_i I)⁻¹ h_ikᴴ √(α_k (1 + γ_k)) y_ik
    """
    desired, interference = scalar_signals(network, beams)
    history = []
    for _ in range(count):
        signal = energy(desired, 2)
        root = safe_sqrt(network.weights * (1 + signal / interference))[..., None]
        auxiliary = root * desired / (interference + signal)[..., None]
        prices = energy(auxiliary, 2).to(desired.dtype)[..., None, None]
        problem = BeamProblem.of(network, prices, (root * auxiliary)[:, :, None])
        beams = fit_budget(network.links, problem.solve(beams)[0])
        desired, interference = scalar_signals(network, beams)
        history.append(scalar_wsr(network, desired, interference))
    return Iterates(beams, memory, torch.stack(history, 1))


@dataclass(frozen=True, kw_only=True)
class SingleAntenna(FixedIterative):
    """A method for N = 1."""

    name: ClassVar[str]

    def prepare(self, problem: Problem) -> NetworkOptions:
        require_one_antenna(self.name, problem)
        return super().prepare(problem)


@dataclass(frozen=True, kw_only=True)
class Fp(SingleAntenna):
    """Fractional programming on all M antennas."""

    name: ClassVar[str] = "fp"
    reduced: ClassVar[bool] = False

    def stepper(self, backend: str) -> Stepper:
        return fp_steps
