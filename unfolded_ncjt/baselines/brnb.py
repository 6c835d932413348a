"""Branch, reduce and bound: the global optimum of the WSR for N = 1, with a proof.

After Vu, Tran and Juntti, "Noncoherent Joint Transmission Beamforming for Dense Small Cell
Networks", arXiv 2005.12331.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from ..engine.backend import advance
from ..engine.loop import Run, iterate_until
from ..iteration.acceleration import ACCELERATED
from ..iteration.state import State
from ..network.network import Network
from ..network.powers import fit_budget
from ..problem.parts import pad_history
from ..problem.problem import Problem
from ..problem.reduction import reduce
from ..solvers.allocation import RwmmseLsa
from ..solvers.method import ChunkSolution, NetworkOptions
from ..support.checks import require_count, require_flag, require_number
from .boxes import boxes_for
from .conic_memory import live_links, relaxation_bytes, require_conic_memory
from .single_antenna import Array, GlobalMethod, Miso, to_arrays, to_beams

log = logging.getLogger(__name__)
BOXES_PER_ROUND = 4096
LOCAL_ITERATIONS = 200


class Frontier(NamedTuple):
    """The state of a search. Each round replaces it whole, so Ctrl-C never finds it half made.

    Attributes:
        boxes: the boxes [n, 2K] that may still hold better beams.
        bounds: the upper bound [n] on the WSR in each.
        pruned_bound: an upper bound on the WSR outside them.
        beams: the incumbent, which is the best beams [I, K, R] found so far.
        history: the incumbent's WSR after each round.
    """

    boxes: Array
    bounds: Array
    pruned_bound: float
    beams: Array
    history: tuple[float, ...]

    @property
    def upper_bound(self) -> float:
        """The WSR that no precoders can exceed."""
        return max(self.bounds.max(initial=self.pruned_bound), self.history[-1])


class Search:
    """One network's search, in bit/s/Hz with the user's weights."""

    def __init__(self, network: Miso, start: Array, tolerance: float) -> None:
        self.network = network
        self.tolerance = tolerance
        self.space = boxes_for(network)
        solo_wsr = np.log1p(network.solo_snrs) @ network.weights / np.log(2)
        self.frontier = Frontier(
            self.space.root(), np.array([solo_wsr]), 0.0, start, (self.wsr(start),)
        )

    def wsr(self, beams: Array) -> float:
        """Return the WSR of feasible `beams`."""
        return float(self.network.weights @ self.network.rates(beams))

    def threshold(self, wsr: float) -> float:
        """Return the bound at or below which a box is pruned, just within tolerance of `wsr`."""
        return wsr + 0.99 * self.tolerance * min(1, wsr)  # 0.99 leaves room for rounding

    @property
    def done(self) -> bool:
        """Whether the best beams are within the tolerance of the bound."""
        return self.frontier.upper_bound <= self.threshold(self.frontier.history[-1])

    def advance(self, local_solver: Callable[[Array], Array]) -> None:
        """Halve the boxes of highest bound, and prune those that cannot beat the incumbent."""
        boxes, bounds, _, beams, history = self.frontier
        chosen = np.zeros(len(bounds), bool)
        count = min(BOXES_PER_ROUND, len(bounds))
        chosen[np.argpartition(bounds, -count)[-count:]] = True
        halves = self.space.bisect(boxes[chosen])
        new_bounds, found = self.space.reduce_and_bound(halves, self.threshold(history[-1]))
        if found and self.wsr(best := max(found, key=self.wsr)) > history[-1] * (1 + 1e-9):
            beams = max(best, local_solver(best), key=self.wsr)
        threshold = self.threshold(self.wsr(beams))
        old, new = ~chosen & (bounds > threshold), new_bounds > threshold
        self.frontier = Frontier(
            np.concatenate([boxes[old], halves[new]]),
            np.concatenate([bounds[old], new_bounds[new]]),
            threshold,
            beams,
            (*history, self.wsr(beams)),
        )


@dataclass(frozen=True, kw_only=True)
class Brnb(GlobalMethod):
    """It starts from `rwmmse-lsa`, and ends within `tolerance` bit/s/Hz of the optimum."""

    name: ClassVar[str] = "brnb"
    draws_own_bar: ClassVar[bool] = True

    tolerance: float = 0.01
    max_iterations: int = 1000
    time_limit: float | None = None
    progress: bool = True
    survive_interrupt: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("tolerance", self.tolerance, 1e-6)
        require_count("max_iterations", self.max_iterations)
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit, 0)
        require_flag("survive_interrupt", self.survive_interrupt)

    @cached_property
    def interrupted(self) -> threading.Event:
        """An event that Ctrl-C sets, after which later chunks are not searched either."""
        return threading.Event()

    def prepare(self, problem: Problem) -> NetworkOptions:
        given, (_, _, ues, _, antennas) = super().prepare(problem), problem.shape
        links = live_links(problem)
        if min(ues, antennas) == 1:  # `boxes_for` then needs no solver if each UE has one AP
            links = links & (links.sum(-2) > 1).any(-1)[..., None, None]
        links = links & (problem.weights > 0)[..., None, :]
        require_conic_memory(self.name, problem, links, relaxation_bytes)
        return given

    @torch.no_grad()
    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        network, reduction = reduce(problem)
        solver = RwmmseLsa(backend=self.backend)
        network = network._replace(backend=solver.path(problem, given))
        found = solver.run(problem.to(dtype=torch.complex128), NetworkOptions()).precoders
        starts = to_arrays(network, fit_budget(network.links, reduction.project(found)))
        searches = [
            Search(one._replace(weights=weights), start, self.tolerance)
            for one, weights, start in zip(
                Miso.each_of(network), problem.weights.numpy(force=True), starts, strict=True
            )
        ]
        try:
            self.search_all(searches, network)
        except KeyboardInterrupt:
            if not self.survive_interrupt:
                raise
            self.interrupted.set()
            log.warning("brnb was interrupted; its bounds hold, but not all have converged")
        frontiers, tensor = [s.frontier for s in searches], problem.weights.new_tensor
        width = max(len(frontier.history) for frontier in frontiers)
        return ChunkSolution(
            reduction.lift(to_beams(network, [frontier.beams for frontier in frontiers])),
            torch.cat([pad_history(tensor([frontier.history]), width) for frontier in frontiers]),
            tensor([len(frontier.history) - 1 for frontier in frontiers]).long(),
            tensor([search.done for search in searches]).bool(),
            upper_bound=tensor([frontier.upper_bound for frontier in frontiers]),
        )

    def search_all(self, searches: list[Search], network: Network) -> None:
        """Search the networks in turn, each until it is done or meets a limit."""
        if self.interrupted.is_set():
            return
        style: dict[str, Any] = {"unit": "network", "delay": 1, "miniters": 0, "leave": False}
        seconds = math.inf if self.time_limit is None else self.time_limit
        with tqdm(desc="brnb", total=len(searches), disable=not self.progress, **style) as progress:
            for number, search in enumerate(searches):
                one = network.take(torch.tensor([number], device=network.weights.device))
                deadline = time.monotonic() + seconds
                for _ in range(self.max_iterations):
                    if search.done or time.monotonic() >= deadline:
                        break
                    search.advance(partial(_local_optimum, one))
                    now = search.frontier
                    state = f"WSR {now.history[-1]:.3f} to {now.upper_bound:.3f}"
                    progress.set_postfix_str(f"{state}, {len(now.bounds):,} boxes", refresh=False)
                    progress.update(0)
                progress.update()


def _local_optimum(network: Network, beams: Array) -> Array:
    """Run accelerated WMMSE from `beams` [I, K, R], and return where it ends."""
    start = Run.starting_at(network, State(to_beams(network, [beams])))
    run = iterate_until(network, start, partial(advance, ACCELERATED), LOCAL_ITERATIONS, 1e-6)
    return to_arrays(network, run.state.beams)[0]
