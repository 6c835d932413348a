"""RWMMSE-LSA and RWMMSE-LUS: beamforming with stream allocation."""

from dataclasses import dataclass, replace
from functools import reduce as fold

import torch
from torch import Tensor

from ..core.checks import require_count, require_flag
from ..core.iteration import exact_iteration, listen
from ..core.network import Network, reduce
from ..core.problem import Problem
from ..core.starts import random_start
from ..core.streams import best_streams, even_streams, every_stream, first_streams
from ..core.updates import fit_budget, stream_powers
from .loop import WINDOW, Run, better_of, climb
from .method import Given, Iterative, Outcome, named_start
from .moves import try_moves
from .steps import Stepper, accelerated_steps, plain_steps

DEFAULT_WARMUP = 14
SETTLING = 2 * WINDOW
"""Iterations after selection before the starts are compared."""


@dataclass(frozen=True, kw_only=True)
class RwmmseLsa(Iterative):
    """Warm up with every candidate stream on, keep each UE's N_k best, and climb on.

    Without a `start`, three are raced and each network goes on with its best. `moves` then
    lets streams that are off come back, and each of `restarts` does it all again from a random
    start. With `accelerate=False, moves=False, warmup=0` and a `start`, it is the paper's own.
    """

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

    def prepare(self, problem: Problem) -> Given:
        return Given(start=self.checked_start(problem, problem.serving))

    def run(self, problem: Problem, given: Given) -> Outcome:
        network, reduction = reduce(problem)
        start = None if given.start is None else fit_budget(reduction.project(given.start))
        even = first_streams(even_streams(problem), problem.shape[3])
        stepper = accelerated_steps if self.accelerate else plain_steps
        return Outcome.of(self.allocate(network, even, start, stepper), reduction)

    def allocate(
        self, network: Network, even: Tensor, start: Tensor | None, stepper: Stepper
    ) -> Run:
        """Solve within the serving sets. `even` is the fixed allocation that EZF starts from."""
        names = [self.start] if isinstance(self.start, str) else ["rzf", "eigenbeams", "ezf"]
        starts = (
            named_start(name, network, even if name == "ezf" else every_stream(network))
            for name in names
        )
        runs = (self.pruned(network, z, stepper) for z in (starts if start is None else [start]))
        run = self.finished(network, fold(better_of, runs), stepper)
        generator = torch.Generator().manual_seed(int(self.seed) % 2**63)
        for _ in range(self.restarts):
            restart = self.pruned(network, random_start(network, generator), stepper)
            run = better_of(run, self.finished(network, restart, stepper))
        return run

    def finished(self, network: Network, run: Run, stepper: Stepper) -> Run:
        """Climb to the top, try the moves, and climb again wherever one was taken."""
        budget, tolerance = self.max_iterations, self.tolerance
        if not self.moves:
            return climb(network, run, stepper, budget, tolerance)
        run = climb(network, run, stepper, budget, tolerance or Iterative.tolerance)
        run = try_moves(network, run, stepper, budget)
        if tolerance == 0:
            run = replace(run, converged=torch.zeros_like(run.converged))
        return climb(network, run, stepper, budget, tolerance, among=~run.converged)

    def pruned(self, network: Network, beams: Tensor, stepper: Stepper) -> Run:
        """Take one start through the warm-up and the selection, and let it settle."""
        budget = self.max_iterations
        if budget == 0:
            kept = best_streams(stream_powers(beams), network.stream_limit)
            return Run.starting_at(network, beams * kept[..., None, :])
        # A short run keeps a third of its iterations for after the selection.
        warmup = min(DEFAULT_WARMUP, (2 * budget - 1) // 3) if self.warmup is None else self.warmup
        warmup = min(warmup, budget - 1)
        run = climb(network, Run.starting_at(network, beams), stepper, warmup)
        reception = listen(network, run.beams)
        beams = exact_iteration(network, run.beams, reception, select=True, align=self.accelerate)
        everyone = torch.arange(len(beams), device=beams.device)
        run = run.moved(everyone, beams).logged(everyone, Run.starting_at(network, beams).history)
        return climb(network, run, stepper, min(budget, warmup + 1 + SETTLING))


@dataclass(frozen=True, kw_only=True)
class RwmmseLus(RwmmseLsa):
    """RWMMSE-LSA with every AP a candidate for every UE."""

    def prepare(self, problem: Problem) -> Given:
        return Given(start=self.checked_start(problem, None))

    def allocate(
        self, network: Network, even: Tensor, start: Tensor | None, stepper: Stepper
    ) -> Run:
        opened = network._replace(serving=torch.ones_like(network.serving))
        run = super().allocate(opened, even, start, stepper)
        if self.start is not None or network.serving.all():
            return run
        # The answer within the serving sets is an answer here too, so LUS never ends below it.
        return better_of(super().allocate(network, even, start, stepper), run)
