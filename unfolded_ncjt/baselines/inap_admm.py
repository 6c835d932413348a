"""Inner approximation, with each subproblem solved by an ADMM that exchanges only scalars.

The approximation is that of Vu, Tran and Juntti (arXiv 2005.12331), and the same as in `sca`:

    maximise  Σ_k α_k ln t_k,    t_k = (β⁰ + 2 Re Σ_i conj(s⁰_ik) s_ik − γ⁰ β_k) / (β⁰ (1 + γ⁰))

The splitting is our own, chosen so that no step needs a conic solver. AP i keeps a copy q_ikl of
h_ik w_il, what UE k hears of its stream for UE l. It fits its beams to the copies, and then moves
the copies along one price per UE. That price depends on two sums over the APs, and nothing else
leaves an AP: no channel and no beam.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..core.iterates import Iterates, Memory
from ..core.network import Network, reduce
from ..core.problem import Problem
from ..solvers.loop import SolverState, iterate_until, pad_history
from ..solvers.method import ChunkSolution, NetworkOptions, named_start
from .fp import SingleAntenna
from .single_antenna import Array, Miso, to_arrays, to_beams, within_budgets

MOST_ROUNDS = 200
RESIDUAL = 1e-5
"""A subproblem is solved once its squared residual is this share of the first."""
NEWTON_STEPS = 50


class Subproblem:
    """The convex problem around `beams`. Arrays of copies are [I, K (listener), K (stream)]."""

    def __init__(self, network: Miso, beams: Array) -> None:
        self.network = network
        self.live: Array = np.count_nonzero(beams, axis=2) > 0
        self.wanted = np.eye(len(network.weights), dtype=bool)
        self.copies = network.channels @ beams.mT
        self.signals = self.copies * self.wanted
        powers = abs(self.copies) ** 2
        self.signal = (powers * self.wanted).sum((0, 2))
        self.noise = 1 + (powers * ~self.wanted).sum((0, 2))
        self.total = self.signal + self.noise
        self.leak_cost = self.signal / self.noise / self.total
        # Each copy's penalty is about the curvature that it meets, which suits every SNR.
        curvature = np.where(self.wanted, 1 / self.total[:, None], self.leak_cost[:, None])
        self.penalties = curvature * network.weights[:, None]
        self.duals = self.signals - self.copies * ~self.wanted
        quadratic = np.einsum(
            "kl,ikr,iks->ilrs",
            self.penalties,
            network.channels.conj(),
            network.channels,
            optimize=True,
        )
        values, self.axes = np.linalg.eigh(quadratic)
        self.values = np.maximum(values, 0)
        self.least = 1e-13 * values.max((1, 2)) + 1e-100

    def round(self) -> tuple[Array, float]:
        """One round of ADMM. Returns the beams and the squared residual."""
        beams = self.fitted(self.copies + self.duals)
        received = self.network.channels @ beams.mT
        aims = received - self.duals
        price = self.price(
            (self.signals.conj() * aims).real.sum((0, 2)),
            (abs(aims) ** 2 * ~self.wanted).sum((0, 2)),
        )
        copies = np.where(
            self.wanted, aims + price[:, None] * self.signals, aims / (1 + price[:, None])
        )
        residual = (
            self.penalties * (abs(received - copies) ** 2 + abs(copies - self.copies) ** 2)
        ).sum()
        self.copies, self.duals = copies, copies - aims
        return beams, float(residual)

    def fitted(self, aims: Array) -> Array:
        """At each AP, the beams within its budget whose signals come nearest to `aims`."""
        pulls = (self.penalties * aims).mT @ self.network.channels.conj() * self.live[..., None]
        parts = (pulls[:, :, None] @ self.axes.conj())[:, :, 0]
        energies, multiplier = abs(parts) ** 2, self.least.copy()
        for _ in range(NEWTON_STEPS):  # on 1/‖w(λ)‖ = 1, which it climbs from below
            shifted = self.values + multiplier[:, None, None]
            terms = energies / shifted / shifted
            power = terms.sum((1, 2))
            if (power < 1 + 1e-9).all():
                break
            slope = np.maximum((terms / shifted).sum((1, 2)), 1e-300)
            multiplier += np.maximum(np.sqrt(power) - 1, 0) * power / slope
        return within_budgets((self.axes @ (parts / shifted)[..., None])[..., 0])

    def price(self, aligned: Array, leaked: Array) -> Array:
        """At the coordinator, the root p = 1 / t_k [K], from each UE's two sums over the APs."""
        fixed, slope = (
            (self.noise + 2 * aligned) / self.total - self.leak_cost,
            2 * self.signal / self.total,
        )
        price = np.ones_like(fixed)
        for _ in range(NEWTON_STEPS):  # t(p) − 1/p rises and is concave
            leak = self.leak_cost * leaked / (1 + price) ** 2
            step = (fixed + slope * price - leak - 1 / price) / (
                slope + 2 * leak / (1 + price) + price**-2
            )
            price = np.maximum(price - step, price / 10)
            if (abs(step) < 1e-10 * price).all():
                break
        return price


class Coordinator:
    """A stepper for one network, which counts the real numbers that it sends and receives."""

    def __init__(self) -> None:
        self.exchanged = 0

    def __call__(self, network: Network, start: Tensor, memory: Memory, count: int) -> Iterates:
        (one,), (beams,) = Miso.each_of(network), to_arrays(network, start)
        history = np.full(count, one.weights @ one.rates(beams))
        for step in range(count):
            found = self.improved(one, beams, history[step])
            if found is None:
                break
            beams, history[step:] = found, one.weights @ one.rates(found)
        nats = torch.from_numpy(history[None] * np.log(2)).to(start.device)
        return Iterates(to_beams(network, [beams]), memory, nats)

    def improved(self, network: Miso, beams: Array, wsr: float) -> Array | None:
        """The subproblem's answer, or None if it is no better than `wsr`."""
        senders = int(np.count_nonzero(beams.any((1, 2))))
        replies = senders * len(network.weights)
        reports = replies + int(np.count_nonzero(beams.any(2)))
        subproblem, first = Subproblem(network, beams), None
        # To state the subproblem: each AP's signal and leaked powers up, and their two sums down.
        self.exchanged += reports + 2 * replies
        for _ in range(MOST_ROUNDS):
            found, residual = subproblem.round()
            self.exchanged += reports + senders + replies  # the sums, a residual, the prices
            first = residual if first is None else first
            if residual <= RESIDUAL * first + 1e-14 * wsr:
                break
        return found if network.weights @ network.rates(found) > wsr else None


@dataclass(frozen=True, kw_only=True)
class InapAdmm(SingleAntenna):
    """By default every serving AP sends a stream, as its authors have it."""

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
        ascents, exchanged = [], []
        for index in torch.arange(len(beams), device=beams.device)[:, None]:
            one, coordinator = network.take(index), Coordinator()
            start = SolverState.starting_at(one, beams[index])
            ascents.append(
                iterate_until(one, start, coordinator, self.max_iterations, self.tolerance)
            )
            exchanged.append(coordinator.exchanged)
        width = max(ascent.history.shape[1] for ascent in ascents)
        whole = SolverState(
            torch.cat([ascent.beams for ascent in ascents]),
            torch.cat([pad_history(ascent.history, width) for ascent in ascents]),
            torch.cat([ascent.iterations for ascent in ascents]),
            torch.cat([ascent.converged for ascent in ascents]),
        )
        return ChunkSolution.of(whole, reduction)._replace(
            exchanged=whole.iterations.new_tensor(exchanged)
        )
