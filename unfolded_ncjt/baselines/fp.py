"""Fractional programming, for UEs with one antenna."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..iteration.iterates import Iterates, Memory
from ..iteration.step import BeamProblem
from ..iteration.updates import fit_budget
from ..network.network import Network
from ..numerics.linalg import energy, safe_sqrt
from ..solvers.steps import Stepper
from .single_antenna import SingleAntennaIterative, scalar_signals, scalar_wsr


def fp_steps(network: Network, beams: Tensor, memory: Memory, count: int) -> Iterates:
    """Run `count` iterations, after Shen and Yu's Lagrangian dual and quadratic transforms.

    Each updates the SINRs γ, the auxiliary variables y and the beams w in turn. μ_i is the
    multiplier of AP i's budget.

        γ_k = Σ_i |s_ik|² / β_k,      y_ik = √(α_k (1 + γ_k)) s_ik / (β_k + Σ_j |s_jk|²)
        w_ik = (Σ_l ‖y_l‖² h_ilᴴ h_il + μ_i I)⁻¹ h_ikᴴ √(α_k (1 + γ_k)) y_ik
    """
    desired, interference = scalar_signals(network, beams)
    history = []
    for _ in range(count):
        signal = energy(desired, 2)
        root = safe_sqrt(network.weights * (1 + signal / interference))[..., None]
        auxiliary = root * desired / (interference + signal)[..., None]
        penalties = energy(auxiliary, 2).to(desired.dtype)[..., None, None]
        problem = BeamProblem.of(network, penalties, (root * auxiliary)[:, :, None])
        beams = fit_budget(network.links, problem.solve(beams)[0])
        desired, interference = scalar_signals(network, beams)
        history.append(scalar_wsr(network, desired, interference))
    return Iterates(beams, memory, torch.stack(history, 1))


@dataclass(frozen=True, kw_only=True)
class Fp(SingleAntennaIterative):
    """Fractional programming on all M antennas."""

    name: ClassVar[str] = "fp"
    reduced: ClassVar[bool] = False

    def stepper(self, backend: str) -> Stepper:
        return fp_steps
