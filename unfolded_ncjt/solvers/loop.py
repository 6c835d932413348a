"""The one loop of the classic solvers, in which each network stops by itself."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..iteration.iterates import Iterates, Memory
from ..iteration.reception import receive
from ..network.network import NO_DUALS, Duals, Network
from ..network.objectives import score
from ..network.repricing import feasible
from ..numerics.indexing import choose
from ..problem.parts import pad_history
from ..support.progress import report
from .steps import Stepper, measured

WINDOW = 5
"""Iterations between two looks at the stopping rule."""
ITERATIONS_PER_CALL = 10 * WINDOW
"""Iterations per call where there is no stopping rule to look at."""
HORIZON = 2000
"""A run that does not slow down is taken to go on for this many windows."""


@dataclass(frozen=True)
class SolverState:
    """The state of a run on a batch of networks.

    Attributes:
        beams: [B, K, L, R, N].
        history: [B, T + 1], the score in nats. Each row repeats its last value to the end.
        iterations: [B], how many each network has done.
        converged: [B], whether it has met the stopping rule.
        duals: those that go with the beams.
    """

    beams: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    duals: Duals = NO_DUALS

    @classmethod
    def starting_at(cls, network: Network, beams: Tensor, backend: str = "torch") -> "SolverState":
        """The state before the first iteration, with the `beams` scaled to any shared budgets."""
        beams = feasible(network, beams)
        if backend == "native":
            rates = measured(network, beams, backend).rates
        else:
            rates = receive(network, beams.detach()).rates()
        return cls.scoring(
            network, beams, score(network.objective, network.weights, rates).detach()
        )

    @classmethod
    def scoring(cls, network: Network, beams: Tensor, score: Tensor) -> "SolverState":
        """The state before the first iteration, where the `score` is known."""
        zeros = score.new_zeros(len(score), dtype=torch.int64)
        return cls(beams, score[:, None], zeros, zeros.bool(), network.duals)

    @property
    def score(self) -> Tensor:
        """The latest score [B]."""
        return self.history[:, -1]

    def on(self, network: Network) -> Network:
        """The networks, with the dual variables that this run has come to."""
        return network.with_duals(self.duals)

    def logged(self, index: Tensor, values: Tensor) -> "SolverState":
        """Append `values` [len(index), n] to the histories of the networks in `index`."""
        done = self.iterations[index, None]
        width = max(self.history.shape[1], int(done.max()) + values.shape[1] + 1)
        history = pad_history(self.history, width)
        position = torch.arange(width, device=values.device) - done - 1
        appended = values.gather(1, position.clamp(0, values.shape[1] - 1))
        history[index] = torch.where(position >= 0, appended, history[index])
        iterations = self.iterations.index_put((index,), done[:, 0] + values.shape[1])
        return replace(self, history=history, iterations=iterations)

    def moved(
        self, index: Tensor, found: Iterates, rows: Tensor | slice = slice(None)
    ) -> "SolverState":
        """Move the networks in `index` to those `rows` of what was `found`."""
        duals = self.duals.map(lambda old, new: old.index_put((index,), new[rows]), found.duals)
        beams = found.beams[rows]
        if len(index) < len(self.beams):  # an index is always in order
            beams = self.beams.index_put((index,), beams)
        return replace(self, beams=beams, duals=duals)

    def stepped(
        self, network: Network, index: Tensor, stepper: Stepper, count: int
    ) -> "SolverState":
        """Take the networks in `index` through exactly `count` iterations."""
        part, beams = self.on(network), self.beams
        if len(index) < len(beams):
            part, beams = part.take(index), beams[index]
        found = stepper(part, beams, (), count)
        return self.moved(index, found).logged(index, found.history)


def better_of(first: SolverState, second: SolverState, among: Tensor | bool = True) -> SolverState:
    """For each network `among` [B], the run with the higher score. Near-ties go to the first."""
    wins = (second.score > first.score * (1 + 1e-9)) & among
    width = max(first.history.shape[1], second.history.shape[1])
    return SolverState(
        choose(wins, second.beams, first.beams),
        choose(wins, pad_history(second.history, width), pad_history(first.history, width)),
        choose(wins, second.iterations, first.iterations),
        choose(wins, second.converged, first.converged),
        second.duals.map(partial(choose, wins), first.duals),
    )


def remaining_gain(window_scores: Tensor) -> Tensor:
    """The score still to come [B], from its values `window_scores` [B, 4] one window apart.

    The gains of successive windows are continued as a geometric series. Steady progress thus
    counts `HORIZON` times, however small each step. Two successive forecasts must agree, since
    the first one after a fast start mistakes slow progress for the tail of that start.
    """
    gains = window_scores.diff(dim=1).abs()
    ratio = (gains[:, 1:] / gains[:, :-1].clamp(min=1e-300)).clamp(0.5, 1 - 1 / HORIZON)
    return (gains[:, 1:] * ratio / (1 - ratio)).amax(1)


def iterate_until(
    network: Network,
    run: SolverState,
    stepper: Stepper,
    until: int,
    tolerance: float = 0.0,
    among: Tensor | None = None,
) -> SolverState:
    """Iterate until each network has done `until` iterations in all, or has converged.

    A network has converged once `remaining_gain` is within `tolerance` of its score. With the mask
    `among` [B], the other networks are left as they are.
    """
    going = run.iterations < until
    active = (going if among is None else going & among).nonzero()[:, 0]
    if len(active) == 0:
        return run
    run = replace(run, converged=run.converged.index_fill(0, active, False))
    network, beams = run.on(network), run.beams
    if len(active) < len(beams):
        network, beams = network.take(active), beams[active]
    memory: Memory = ()
    window_scores = run.score[active, None]
    # Every phase leaves the networks a whole number of windows apart, so the short window that
    # is left over comes first, and falls alike for a network whatever its neighbours.
    count = (until - int(run.iterations[active[0]])) % WINDOW or WINDOW
    if tolerance == 0:
        count = min(ITERATIONS_PER_CALL, until - int(run.iterations[active].max()))
    while True:
        found = stepper(network, beams, memory, count)
        beams, memory, history, duals, _, progress, stuck = found
        network = network.with_duals(duals)
        run = run.logged(active, history)
        report(stage=f"iteration {run.history.shape[1] - 1} of at most {until}")
        latest = history[:, -1] if progress is None else progress
        earlier = window_scores[:, -3:] if count == WINDOW else window_scores[:, :0]
        window_scores = torch.cat([earlier, latest[:, None]], 1)
        done = run.iterations[active] >= until
        if tolerance > 0 and window_scores.shape[1] == 4:
            settled = remaining_gain(window_scores) <= tolerance * window_scores[:, -1]
            settled = settled if stuck is None else settled & ~stuck
            run = replace(run, converged=run.converged.index_put((active,), settled))
            done = done | settled
        done = done if stuck is None else done | stuck
        if done.any():
            run = run.moved(active[done], found, done)
            if done.all():
                return run
            left = (~done).nonzero()[:, 0]
            network, memory = network.take(left), tuple(field[left] for field in memory)
            active, beams, window_scores = active[left], beams[left], window_scores[left]
        remaining = until - int(run.iterations[active].max())
        count = WINDOW if tolerance > 0 else min(ITERATIONS_PER_CALL, remaining)
