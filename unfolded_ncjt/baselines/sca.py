"""Successive convex approximation, for UEs with one antenna. It shares no update with WMMSE."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..engine.backend import Iteration
from ..iteration.state import State
from ..iteration.streams import live_streams
from ..network.links import Links
from ..network.network import Network
from ..network.powers import fit_budget
from ..numerics.linalg import energy
from ..problem.problem import Problem
from ..solvers.method import NetworkOptions
from ..support.checks import import_extra, warn
from .conic_memory import (
    MOST_COMPILED_BYTES,
    compiled_bytes,
    live_links,
    require_conic_memory,
    solver_threads,
    subproblem_bytes,
)
from .single_antenna import SingleAntennaIterative, scalar_signals, scalar_wsr


class ConicProgramme:
    """One network's convex subproblem, which is built once and solved around each new point.

    The SINR Σ_i |s_ik|² / β_k is jointly convex, so its tangent at the point (s⁰, β⁰) lies below
    it. With the SINR γ⁰ at that point, the subproblem is:

        maximise  Σ_k α_k ln(1 + 2 Re Σ_i conj(s⁰_ik) s_ik / β⁰_k − γ⁰_k β_k / β⁰_k)
        subject to  1 + (interference at k) ≤ β_k,   Σ_k ‖w_ik‖² ≤ 1

    β_k is measured in units of β⁰_k and the logarithm's argument in units of 1 + γ⁰_k, which keeps
    the cones well scaled at any SNR.
    """

    def __init__(self, network: Network, beams: Tensor) -> None:
        self.cvxpy = cvxpy = import_extra("cvxpy", "sca", "method sca")
        self.network = network
        channels = network.channels[0, :, :, 0].numpy()
        aps, ues, self.rank = channels.shape
        links = network.links
        self.ap, self.ue = np.nonzero(links.unpack(live_streams(beams))[0, :, :, 0].numpy())
        self.slot = links.slot[0].numpy()[self.ap, self.ue]
        self.own = np.arange(ues)[:, None] == self.ue
        sizes = aps, ues, len(self.ap), self.rank
        self.options = {
            "ignore_dpp": compiled_bytes(*sizes) > MOST_COMPILED_BYTES,
            "max_threads": solver_threads(subproblem_bytes(*sizes)),
        }
        # A beam is a column of its real parts above its imaginary parts.
        self.beams = cvxpy.Variable((2 * self.rank, len(self.ap)))
        blocks = [(channels[i], self.beams[:, self.ap == i]) for i in np.unique(self.ap)]
        real = cvxpy.hstack([np.hstack([h.real, -h.imag]) @ w for h, w in blocks])
        imag = cvxpy.hstack([np.hstack([h.imag, h.real]) @ w for h, w in blocks])
        received = cvxpy.hstack([real, imag])
        self.tangent, self.leak_scale = (cvxpy.Parameter(received.shape) for _ in range(2))
        self.mse, self.noise = (cvxpy.Parameter(ues) for _ in range(2))
        interference, ratio = cvxpy.Variable(ues), cvxpy.Variable(ues)
        cap = interference - self.noise
        leaks = cvxpy.hstack([2 * cvxpy.multiply(self.leak_scale, received), (1 - cap)[:, None]])
        signal = cvxpy.sum(cvxpy.multiply(self.tangent, received), axis=1)
        self.programme = cvxpy.Problem(
            cvxpy.Maximize(network.weights[0].numpy() @ cvxpy.log(ratio)),
            [
                ratio <= self.mse + signal - cvxpy.multiply(1 - self.mse, interference),
                cvxpy.SOC(1 + cap, leaks, axis=1),
                *(cvxpy.norm(w, "fro") <= 1 for _, w in blocks),
            ],
        )

    def improve(self, beams: Tensor) -> Tensor | None:
        """Return the maximiser around `beams` [1, K, L, R, 1], or None if the solver fails."""
        desired, interference = scalar_signals(self.network, beams)
        noise, total = 1 / interference[0].numpy(), (interference + energy(desired, 2))[0].numpy()
        tangent = 2 * self.own * desired[0].numpy()[self.ue, self.slot] / total[:, None]
        self.tangent.value = np.hstack([tangent.real, tangent.imag])
        self.leak_scale.value = np.tile(~self.own * np.sqrt(noise)[:, None], 2)
        self.mse.value, self.noise.value = 1 / (noise * total), noise
        programme = self.programme
        if self.options["ignore_dpp"]:  # a programme holds its last solver while it builds the next
            programme = self.cvxpy.Problem(programme.objective, programme.constraints)
        try:
            with warnings.catch_warnings():
                # An inexact answer is judged by its rate, like any other.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                programme.solve(solver="CLARABEL", accept_unknown=True, **self.options)
        except self.cvxpy.SolverError:
            return None
        parts: Any = self.beams.value
        if parts is None:
            return None
        found = torch.zeros_like(beams)
        found[0, self.ue, self.slot, :, 0] = torch.from_numpy(
            parts[: self.rank] + 1j * parts[self.rank :]
        ).T
        return fit_budget(self.network.links, found)


def _iterate_one(network: Network, beams: Tensor, count: int) -> tuple[Tensor, Tensor, bool]:
    """Return a network's beams, its WSRs [count] in nats, and whether the conic solver failed."""
    history = scalar_wsr(network, *scalar_signals(network, beams)).repeat(count)
    if history[0] == 0:
        return beams, history, False
    programme = ConicProgramme(network, beams)
    for step in range(count):
        found = programme.improve(beams)
        if found is None:
            warn("the conic solver failed, so sca keeps the last precoders that it found")
            return beams, history, True
        wsr = scalar_wsr(network, *scalar_signals(network, found))[0]
        if not wsr > history[step]:
            break
        beams, history[step:] = found, wsr
    return beams, history, False


def sca_steps(network: Network, state: State, count: int) -> tuple[State, Tensor]:
    """Solve up to `count` subproblems of each network, on the CPU and without gradients."""
    beams, device = state.beams, state.beams.device
    links = Links(network.links.serving.cpu(), network.links.per_transmitter, network.links.per_ue)
    fields = network.channels, network.weights, network.ue_antennas
    channels, weights, limit = (field.detach().cpu() for field in fields)
    network = Network.of(channels, weights, limit, links)
    results = [
        _iterate_one(network.take(torch.tensor([index], device="cpu")), start[None], count)
        for index, start in enumerate(beams.detach().cpu())
    ]
    found, histories, failed = zip(*results, strict=True)
    history, stuck = torch.stack(histories).to(device), torch.tensor(failed, device=device)
    score = history[:, -1].masked_fill(stuck, torch.nan)
    return State(torch.cat(found).to(device), score=score), history


@dataclass(frozen=True, kw_only=True)
class Sca(SingleAntennaIterative):
    """Successive convex approximation with conic subproblems, in the reduced space."""

    name: ClassVar[str] = "sca"
    needs_known_channels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        import_extra("cvxpy", "sca", "method sca")

    def prepare(self, problem: Problem) -> NetworkOptions:
        given = super().prepare(problem)
        links = self.usable_links(problem, given) & live_links(problem)
        if self.stream_limit:  # a UE then has one link at most
            links = links & (links.cumsum(-2) == 1)
        require_conic_memory(self.name, problem, links, subproblem_bytes)
        return given

    def iteration(self) -> Iteration:
        return sca_steps
