"""Fractional programming, for UEs with one antenna."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..engine.backend import Iteration
from ..iteration.beams import linear_term
from ..iteration.multipliers import constrained_beams, kkt_multiplier
from ..iteration.quadratic import Quadratic
from ..iteration.state import State
from ..network.network import Network
from ..network.powers import fit_budget
from ..numerics.linalg import energy, safe_sqrt
from .single_antenna import SingleAntennaIterative, scalar_signals, scalar_wsr


def fp_steps(network: Network, state: State, count: int) -> tuple[State, Tensor]:
    """Run `count` iterations, after Shen and Yu's Lagrangian dual and quadratic transforms.

    Each updates the SINRs γ, the auxiliary variables y and the beams w in turn. μ_i is the
    multiplier of AP i's budget.

        γ_k = Σ_i |s_ik|² / β_k,      y_ik = √(α_k (1 + γ_k)) s_ik / (β_k + Σ_j |s_jk|²)
        w_ik = (Σ_l ‖y_l‖² h_ilᴴ h_il + μ_i I)⁻¹ h_ikᴴ √(α_k (1 + γ_k)) y_ik
    """
    beams, history = state.beams, []
    desired, interference = scalar_signals(network, beams)
    for _ in range(count):
        signal = energy(desired, 2)
        root = safe_sqrt(network.weights * (1 + signal / interference))[..., None]
        auxiliary = root * desired / (interference + signal)[..., None]
        penalties = energy(auxiliary, 2).to(desired.dtype)[..., None, None]
        quadratic = Quadratic.of(network, penalties)
        linear = linear_term(network.served, (root * auxiliary)[:, :, None])
        with torch.no_grad():
            guess = kkt_multiplier(beams, quadratic, linear)
        beams = fit_budget(network.links, constrained_beams(quadratic, linear, guess)[0])
        desired, interference = scalar_signals(network, beams)
        history.append(scalar_wsr(network, desired, interference))
    return State(beams), torch.stack(history, 1)


@dataclass(frozen=True, kw_only=True)
class Fp(SingleAntennaIterative):
    """Fractional programming on all M antennas."""

    name: ClassVar[str] = "fp"
    reduced: ClassVar[bool] = False

    def iteration(self) -> Iteration:
        return fp_steps
