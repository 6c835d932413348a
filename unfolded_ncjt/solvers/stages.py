"""The stages that a run of RWMMSE-LSA is made of, with the options that set them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..iteration.starts import eigenbeams, random_start, regularised_zf
from ..iteration.step import UpdateRule
from ..iteration.streams import strongest_streams
from ..network.network import Network
from ..support.checks import require_count, require_flag
from .fairness import activate_every_ue
from .loop import WINDOW, SolverState, better_of, iterate_until
from .method import (
    Iterative,
    WmmseMethod,
)
from .moves import try_moves
from .search import search
from .steps import Stepper, wmmse_stepper
from .subband_search import search_subbands

DEFAULT_WARMUP = 14
SETTLING = 2 * WINDOW
"""Iterations after selection before the starts are compared."""
ITERATIONS_PER_START = DEFAULT_WARMUP + 1 + SETTLING


def random_state(network: Network, generator: torch.Generator, back_off: bool) -> SolverState:
    """The state at a `random_start`."""
    beams = random_start(network, eigenbeams(network), generator, back_off)
    return SolverState.starting_at(network, activate_every_ue(network, beams, True))


@dataclass(frozen=True, kw_only=True)
class Allocating(WmmseMethod):
    """A method that selects streams, searches and restarts. A subclass orders those stages."""

    warmup: int | None = None
    accelerate: bool = True
    moves: bool = True
    restarts: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.warmup is not None:
            require_count("warmup", self.warmup)
        require_flag("accelerate", self.accelerate)
        require_flag("moves", self.moves)
        require_count("restarts", self.restarts)
        require_count("seed", self.seed)

    def main_stepper(self, backend: str) -> Stepper:
        """The iteration between changes of allocation."""
        rule = UpdateRule.ACCELERATED if self.accelerate else UpdateRule.PLAIN
        return wmmse_stepper(rule, backend)

    def with_restarts(self, network: Network, run: SolverState, backend: str) -> SolverState:
        """The best of a finished `run` and of the `restarts`."""
        for number in range(1, self.restarts + 1):
            run = better_of(run, self.restarted(network, number, backend))
        return run

    def restarted(self, network: Network, number: int, backend: str) -> SolverState:
        """A whole run from a random start, in every other one of which the APs are backed off."""
        generator = self.generator(number)
        run = self.pruned(network, random_state(network, generator, number % 2 == 1), backend)
        if self.searches:
            run = self.searched(network, run, torch.ones_like(run.converged), generator, backend)
        return self.finished(network, run, backend)

    def generator(self, restart: int) -> torch.Generator:
        """Each restart has its own, or its draws would depend on how long the last one searched."""
        return torch.Generator("cpu").manual_seed((int(self.seed) + 1_000_003 * restart) % 2**63)

    @property
    def searches(self) -> bool:
        """Whether moves are allowed, and the run is long enough to finish what a search finds."""
        before_search = ITERATIONS_PER_START if self.warmup is None else self.warmup + 1 + SETTLING
        return self.moves and self.max_iterations >= before_search + 4 * WINDOW

    def searched(
        self,
        network: Network,
        run: SolverState,
        among: Tensor,
        generator: torch.Generator,
        backend: str,
    ) -> SolverState:
        """Search in the networks `among`, and go on from any better beams that are found."""
        index = among.nonzero()[:, 0]
        if len(index) == 0:
            return run
        part = run.on(network).take(index)
        start = regularised_zf(part, eigenbeams(part))
        find = search if network.samples.total == 1 else search_subbands
        found = find(part, run.beams[index], run.score[index], start, generator, backend)
        better = found.history[:, -1] > run.score[index]
        if not better.any():
            return run
        index = index[better]
        run = run.moved(index, found, better)
        return run.stepped(network, index, self.main_stepper(backend), WINDOW)

    def finished(self, network: Network, run: SolverState, backend: str) -> SolverState:
        """Iterate to convergence, try the moves, and iterate again wherever one was taken."""
        budget, tolerance, stepper = self.max_iterations, self.tolerance, self.main_stepper(backend)
        if not self.moves or network.samples.total > 1:
            return iterate_until(network, run, stepper, budget, tolerance)
        run = iterate_until(network, run, stepper, budget, tolerance or Iterative.tolerance)
        run = try_moves(network, run, stepper, budget, backend)
        if tolerance == 0:
            run = replace(run, converged=torch.zeros_like(run.converged))
        return iterate_until(network, run, stepper, budget, tolerance, among=~run.converged)

    def pruned(
        self, network: Network, start: SolverState, backend: str, among: Tensor | None = None
    ) -> SolverState:
        """Take one start through the warm-up, the selection and `SETTLING`, where `among`."""
        budget, stepper = self.max_iterations, self.main_stepper(backend)
        if budget == 0:
            kept = strongest_streams(network, start.beams)
            return SolverState.starting_at(start.on(network), kept)
        # A short run keeps a third of its iterations for after the selection.
        warmup = min(DEFAULT_WARMUP, (2 * budget - 1) // 3) if self.warmup is None else self.warmup
        warmup = min(warmup, budget - 1)
        run = iterate_until(network, start, stepper, warmup, among=among)
        rule = UpdateRule.ALIGNING if self.accelerate else UpdateRule.SELECTING
        index = (torch.ones_like(run.converged) if among is None else among).nonzero()[:, 0]
        run = run.stepped(network, index, wmmse_stepper(rule, backend), 1)
        return iterate_until(network, run, stepper, min(budget, warmup + 1 + SETTLING), among=among)
