"""The phases that a run of RWMMSE-LSA is made of, with the options that set them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from functools import reduce as fold
from typing import Any

import torch
from torch import Tensor

from ..engine.backend import Iteration, advance
from ..engine.loop import WINDOW, Run, better_of, iterate_until
from ..iteration.acceleration import ACCELERATED
from ..iteration.policies import ALIGNING, PLAIN, SELECTING
from ..iteration.starts import eigenbeams, random_start, regularised_zf
from ..iteration.state import State
from ..iteration.streams import live_streams, strongest_streams
from ..network.network import Network
from ..support.checks import require_count, require_flag
from .fairness import activate_every_ue
from .method import (
    Iterative,
    WmmseMethod,
)
from .moves import try_moves
from .search import search
from .subband_search import search_subbands

DEFAULT_WARMUP = 14
SETTLING = 2 * WINDOW
"""Iterations after selection before the starts are compared."""
ITERATIONS_PER_START = DEFAULT_WARMUP + 1 + SETTLING


def random_run(network: Network, generator: torch.Generator, back_off: bool) -> Run:
    """The run at a `random_start`."""
    beams = random_start(network, eigenbeams(network), generator, back_off)
    beams = activate_every_ue(network, beams, True) if network.is_fair else beams
    return Run.starting_at(network, State.at(network, beams))


@dataclass(frozen=True, kw_only=True)
class Allocating(WmmseMethod):
    """A method that selects streams, searches and restarts. A subclass orders those phases."""

    warmup: int | None = None
    accelerate: bool = True
    moves: bool = True
    restarts: int = 0
    seed: int = 0
    max_streams: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.warmup is not None:
            require_count("warmup", self.warmup)
        require_flag("accelerate", self.accelerate)
        require_flag("moves", self.moves)
        require_count("restarts", self.restarts)
        require_count("seed", self.seed)

    def main_iteration(self) -> Iteration:
        """The iteration between changes of allocation."""
        return partial(advance, ACCELERATED if self.accelerate else PLAIN)

    def with_restarts(self, network: Network, run: Run) -> Run:
        """The best of a finished `run` and of the `restarts`."""
        for number in range(1, self.restarts + 1):
            run = better_of(run, self.restarted(network, number))
        return run

    def restarted(self, network: Network, number: int) -> Run:
        """A whole run from a random start, in every other one of which the APs are backed off."""
        generator = self.generator(number)
        run = self.pruned(network, random_run(network, generator, number % 2 == 1))
        if self.searches:
            run = self.searched(network, run, torch.ones_like(run.converged), generator)
        return self.finished(network, run)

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
        run: Run,
        among: Tensor,
        generator: torch.Generator,
    ) -> Run:
        """Search in the networks `among`, and go on from any better beams that are found."""
        index = among.nonzero()[:, 0]
        if len(index) == 0:
            return run
        part, state = run.part(network, index)
        priced = state.on(part)
        start = regularised_zf(priced, eigenbeams(priced))
        find = search if network.samples.total == 1 else search_subbands
        found, score = find(part, state, run.score[index], start, generator)
        better = score > run.score[index]
        if not better.any():
            return run
        index = index[better]
        run = run.moved(index, found.take(better))
        return run.stepped(network, index, self.main_iteration(), WINDOW)

    def finished(self, network: Network, run: Run) -> Run:
        """Iterate to convergence, try the moves, and iterate again wherever one was taken."""
        budget, tolerance, iteration = self.max_iterations, self.tolerance, self.main_iteration()
        if not self.moves or network.samples.total > 1:
            return iterate_until(network, run, iteration, budget, tolerance)
        run = iterate_until(network, run, iteration, budget, tolerance or Iterative.tolerance)
        run = try_moves(network, run, iteration, budget)
        if tolerance == 0:
            run = replace(run, converged=torch.zeros_like(run.converged))
        return iterate_until(network, run, iteration, budget, tolerance, among=~run.converged)

    def best_pruned(self, network: Network, starts: Sequence[Run]) -> Run:
        """The best of several `starts`, which are `pruned` side by side."""
        if len(starts) == 1:
            return self.pruned(network, starts[0])
        rows = torch.arange(len(starts[0].score), device=network.weights.device)
        state = starts[0].state.followed_by([start.state for start in starts[1:]])
        joined = Run.scoring(state, torch.cat([start.score for start in starts]))
        run = self.pruned(network.take(rows.repeat(len(starts))), joined)
        return fold(better_of, (run.take(rows + n * len(rows)) for n in range(len(starts))))

    def pruned(self, network: Network, start: Run, among: Tensor | None = None) -> Run:
        """Take one start through the warm-up, the selection and `SETTLING`, where `among`."""
        budget, iteration = self.max_iterations, self.main_iteration()
        if budget == 0:
            kept = strongest_streams(network, start.state.beams)
            return Run.starting_at(network, start.state.with_beams(kept))
        # A short run keeps a third of its iterations for after the selection.
        warmup = min(DEFAULT_WARMUP, (2 * budget - 1) // 3) if self.warmup is None else self.warmup
        warmup = min(warmup, budget - 1)
        warm = iterate_until(network, start, iteration, warmup, among=among)
        selection = partial(advance, ALIGNING if self.accelerate else SELECTING)
        index = (torch.ones_like(warm.converged) if among is None else among).nonzero()[:, 0]
        run = warm.stepped(network, index, selection, 1)
        settled = min(budget, warmup + 1 + SETTLING)
        return _or_earlier(
            network, iterate_until(network, run, iteration, settled, among=among), warm
        )


def _or_earlier(network: Network, run: Run, warm: Run) -> Run:
    """Go back to the answer of the warm-up where that was better, and needed no selection."""
    was_better = warm.score > run.score * (1 + 1e-9)
    if not was_better.any():
        return run
    earlier, samples = warm.state.answer(), network.samples
    sent = samples.any_over_stream(live_streams(earlier.beams)).sum((2, 3))
    was_better &= samples.max((sent > network.stream_limit).sum(1)) == 0
    history, begin = run.history.clone(), warm.history.shape[1]
    history[:, begin:] = history[:, begin:].maximum((warm.score * was_better)[:, None])
    return replace(run, state=earlier.where(was_better, run.state), history=history)
