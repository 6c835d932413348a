"""Inner approximation, with each subproblem solved by an ADMM that exchanges only scalars.

The approximation is that of Vu, Tran and Juntti (arXiv 2005.12331), and the same as in `sca`.
Around the point with the signals s⁰, the noise plus interference β⁰ and the SINRs γ⁰, it is:

    maximise  Σ_k α_k ln t_k,    t_k = (β⁰ + 2 Re Σ_i conj(s⁰_ik) s_ik − γ⁰ β_k) / (β⁰ (1 + γ⁰))

The splitting is our own, chosen so that no step needs a conic solver. AP i keeps a copy q_ikl of
h_ik w_il, which UE k receives of its stream for UE l. It fits its beams to the copies, and then
updates the copies with one price p_k per UE. A coordinator finds that price from two sums over the
APs, so no channel and no beam ever leaves an AP.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..engine.loop import Run, iterate_until
from ..iteration.state import State
from ..network.network import Network
from ..problem.parts import in_parts
from ..problem.problem import Problem
from ..problem.reduction import reduce
from ..solvers.method import ChunkSolution, NetworkOptions, named_start
from .single_antenna import Array, Miso, SingleAntennaIterative, to_arrays, to_beams, within_budgets

MOST_ROUNDS = 200
RESIDUAL_TOLERANCE = 1e-5
"""A subproblem is solved once its squared residual is this share of the first."""
NEWTON_STEPS = 50


class Subproblem:
    """The convex problem around `beams`. The copies q_ikl and their duals are [I, K, K]."""

    def __init__(self, network: Miso, beams: Array) -> None:
        self.network = network
        self.live: Array = np.count_nonzero(beams, axis=2) > 0
        self.own = np.eye(len(network.weights), dtype=bool)
        self.copies = network.channels @ beams.mT
        self.signals = self.copies * self.own
        powers = abs(self.copies) ** 2
        self.signal = (powers * self.own).sum((0, 2))
        self.noise = 1 + (powers * ~self.own).sum((0, 2))
        self.total = self.signal + self.noise
        self.leak_cost = self.signal / self.noise / self.total
        # Each copy's penalty is about the curvature that it meets, which suits every SNR.
        curvature = np.where(self.own, 1 / self.total[:, None], self.leak_cost[:, None])
        self.penalties = curvature * network.weights[:, None]
        self.duals = self.signals - self.copies * ~self.own
        h = network.channels
        quadratic = np.einsum("kl,ikr,iks->ilrs", self.penalties, h.conj(), h, optimize=True)
        eigenvalues, self.eigenvectors = np.linalg.eigh(quadratic)
        self.eigenvalues = np.maximum(eigenvalues, 0)
        self.least_multiplier = 1e-13 * eigenvalues.max((1, 2)) + 1e-100

    def step(self) -> tuple[Array, float]:
        """Run one round of ADMM, and return the beams and the squared residual."""
        beams = self.update_beams(self.copies + self.duals)
        received = self.network.channels @ beams.mT
        targets = received - self.duals
        price = self.update_prices(
            (self.signals.conj() * targets).real.sum((0, 2)),
            (abs(targets) ** 2 * ~self.own).sum((0, 2)),
        )
        copies = np.where(
            self.own, targets + price[:, None] * self.signals, targets / (1 + price[:, None])
        )
        errors = abs(received - copies) ** 2 + abs(copies - self.copies) ** 2
        self.copies, self.duals = copies, copies - targets
        return beams, float((self.penalties * errors).sum())

    def update_beams(self, targets: Array) -> Array:
        """At each AP, find the beams within its budget whose signals are nearest to `targets`."""
        linear = (self.penalties * targets).mT @ self.network.channels.conj() * self.live[..., None]
        parts = (linear[:, :, None] @ self.eigenvectors.conj())[:, :, 0]
        energies, multiplier = abs(parts) ** 2, self.least_multiplier.copy()
        for _ in range(NEWTON_STEPS):  # Newton's method on 1/‖w(λ)‖ = 1, from below
            shifted = self.eigenvalues + multiplier[:, None, None]
            terms = energies / shifted / shifted
            power = terms.sum((1, 2))
            if (power < 1 + 1e-9).all():
                break
            slope = np.maximum((terms / shifted).sum((1, 2)), 1e-300)
            multiplier += np.maximum(np.sqrt(power) - 1, 0) * power / slope
        return within_budgets((self.eigenvectors @ (parts / shifted)[..., None])[..., 0])

    def update_prices(self, correlation: Array, leaked: Array) -> Array:
        """At the coordinator, solve p_k = 1 / t_k(p_k) [K], given each UE's two sums over APs."""
        offset = (self.noise + 2 * correlation) / self.total - self.leak_cost
        slope = 2 * self.signal / self.total
        price = np.ones_like(offset)
        for _ in range(NEWTON_STEPS):  # t(p) − 1/p rises and is concave
            leak = self.leak_cost * leaked / (1 + price) ** 2
            step = (offset + slope * price - leak - 1 / price) / (
                slope + 2 * leak / (1 + price) + price**-2
            )
            price = np.maximum(price - step, price / 10)
            if (abs(step) < 1e-10 * price).all():
                break
        return price


class Coordinator:
    """The iteration of one network, which counts the real numbers that it sends and receives."""

    def __init__(self) -> None:
        self.exchanged = 0

    def __call__(self, network: Network, state: State, count: int) -> tuple[State, Tensor]:
        (one,), (beams,) = Miso.each_of(network), to_arrays(network, state.beams)
        history = np.full(count, one.weights @ one.rates(beams))
        for step in range(count):
            found = self.improve(one, beams, history[step])
            if found is None:
                break
            beams, history[step:] = found, one.weights @ one.rates(found)
        nats = torch.from_numpy(history[None] * np.log(2)).to(state.beams.device)
        return State(to_beams(network, [beams])), nats

    def improve(self, network: Miso, beams: Array, wsr: float) -> Array | None:
        """Solve the subproblem around `beams`. Return None if that does not improve on `wsr`."""
        senders = int(np.count_nonzero(beams.any((1, 2))))
        replies = senders * len(network.weights)
        reports = replies + int(np.count_nonzero(beams.any(2)))
        subproblem, first = Subproblem(network, beams), None
        # To state the subproblem: each AP's signal and leaked powers up, and their two sums down.
        self.exchanged += reports + 2 * replies
        for _ in range(MOST_ROUNDS):
            found, residual = subproblem.step()
            self.exchanged += reports + senders + replies  # the sums, a residual, the prices
            first = residual if first is None else first
            if residual <= RESIDUAL_TOLERANCE * first + 1e-14 * wsr:
                break
        return found if network.weights @ network.rates(found) > wsr else None


@dataclass(frozen=True, kw_only=True)
class InapAdmm(SingleAntennaIterative):
    """Inner approximation by ADMM. As its authors have it, every serving AP sends by default."""

    name: ClassVar[str] = "inap-admm"
    needs_known_channels: ClassVar[bool] = True

    stream_limit: bool = False

    @torch.no_grad()
    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        network, reduction = reduce(problem)
        beams = given.start_beams(reduction)
        if beams is None:
            directions = self.directions(problem, given, network)
            beams = named_start(self.start or "ezf", network, directions)

        def solved(index: Tensor) -> tuple[Tensor, ...]:
            one, coordinator = network.take(index), Coordinator()
            run = Run.starting_at(one, State(beams[index]))
            run = iterate_until(one, run, coordinator, self.max_iterations, self.tolerance)
            exchanged = run.iterations.new_tensor([coordinator.exchanged])
            return run.state.beams, run.history, run.iterations, run.converged, exchanged

        each = torch.arange(len(problem), device=problem.channels.device).split(1)
        found, *log, exchanged = in_parts(each, solved)
        return ChunkSolution.of(Run(State(found), *log), reduction)._replace(exchanged=exchanged)
