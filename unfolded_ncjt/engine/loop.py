"""The one loop of the classic solvers, in which each network stops by itself."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..iteration.stages import score_at
from ..iteration.state import State
from ..network.network import Network
from ..network.priced_beams import feasible
from ..numerics.indexing import choose
from ..problem.parts import pad_history
from ..support.progress import report
from .backend import Iteration, rates_at

WINDOW = 5
"""Iterations between two looks at the stopping rule."""
ITERATIONS_PER_CALL = 10 * WINDOW
"""Iterations per call where there is no stopping rule to look at."""
HORIZON = 2000
"""A run that does not slow down is taken to go on for this many windows."""


@dataclass(frozen=True)
class Run:
    """Where the networks of a batch have come to, and how.

    Attributes:
        state: their beams and duals.
        history: [B, T + 1], the score in nats. Each row repeats its last value to the end.
        iterations: [B], how many each network has done.
        converged: [B], whether it has met the stopping rule.
    """

    state: State
    history: Tensor
    iterations: Tensor
    converged: Tensor

    @classmethod
    def starting_at(cls, network: Network, state: State) -> "Run":
        """The run before its first iteration, with the beams scaled to any shared budgets."""
        state = state.with_beams(feasible(state.on(network), state.beams))
        return cls.scoring(state, score_at(network, state, rates_at(network, state)))

    @classmethod
    def scoring(cls, state: State, score: Tensor) -> "Run":
        """The run before its first iteration, where the `score` is known."""
        zeros = score.new_zeros(len(score), dtype=torch.int64)
        return cls(state.answer(), score[:, None], zeros, zeros.bool())

    @property
    def score(self) -> Tensor:
        """The latest score [B]."""
        return self.history[:, -1]

    def part(self, network: Network, index: Tensor) -> tuple[Network, State]:
        """The networks at a sorted `index`, and their state."""
        if len(index) == len(self.history):
            return network, self.state
        return network.take(index), self.state.take(index)

    def take(self, index: Tensor) -> "Run":
        """The runs of the networks at `index`."""
        logs = self.history, self.iterations, self.converged
        return Run(self.state.take(index), *(log[index] for log in logs))

    def logged(self, index: Tensor, values: Tensor) -> "Run":
        """Append `values` [len(index), n] to the histories of the networks in `index`."""
        done = self.iterations[index, None]
        width = max(self.history.shape[1], int(done.max()) + values.shape[1] + 1)
        history = pad_history(self.history, width)
        position = torch.arange(width, device=values.device) - done - 1
        appended = values.gather(1, position.clamp(0, values.shape[1] - 1))
        history[index] = torch.where(position >= 0, appended, history[index])
        iterations = self.iterations.index_put((index,), done[:, 0] + values.shape[1])
        return replace(self, history=history, iterations=iterations)

    def moved(self, index: Tensor, state: State) -> "Run":
        """Move the networks in `index` to the answer of their `state`."""
        return replace(self, state=self.state.put(index, state.answer()))

    def stepped(self, network: Network, index: Tensor, iteration: Iteration, count: int) -> "Run":
        """Take the networks in `index` through exactly `count` iterations."""
        state, history = iteration(*self.part(network, index), count)
        return self.moved(index, state).logged(index, history)


def better_of(first: Run, second: Run, among: Tensor | bool = True) -> Run:
    """For each network `among` [B], the run with the higher score. Near-ties go to the first."""
    return chosen((second.score > first.score * (1 + 1e-9)) & among, second, first)


def chosen(mask: Tensor, run: Run, other: Run) -> Run:
    """The `run` in the networks of a `mask` [B], and the `other` elsewhere."""
    width = max(run.history.shape[1], other.history.shape[1])
    return Run(
        run.state.where(mask, other.state),
        choose(mask, pad_history(run.history, width), pad_history(other.history, width)),
        choose(mask, run.iterations, other.iterations),
        choose(mask, run.converged, other.converged),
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
    run: Run,
    iteration: Iteration,
    until: int,
    tolerance: float = 0.0,
    among: Tensor | None = None,
) -> Run:
    """Iterate until each network has done `until` iterations in all, or has converged.

    A network has converged once `remaining_gain` is within `tolerance` of its score. With the mask
    `among` [B], the other networks are left as they are.
    """
    going = run.iterations < until
    active = (going if among is None else going & among).nonzero()[:, 0]
    if len(active) == 0:
        return run
    run = replace(run, converged=run.converged.index_fill(0, active, False))
    network, state = run.part(network, active)
    window_scores = run.score[active, None]
    # Every phase leaves the networks a whole number of windows apart, so the short window that
    # is left over comes first, and falls alike for a network whatever its neighbours.
    count = (until - int(run.iterations[active[0]])) % WINDOW or WINDOW
    if tolerance == 0:
        count = min(ITERATIONS_PER_CALL, until - int(run.iterations[active].max()))
    while True:
        state, history = iteration(network, state, count)
        run = run.logged(active, history)
        report(stage=f"iteration {run.history.shape[1] - 1} of at most {until}")
        # A flat history of the incumbent must not be taken for convergence.
        latest = history[:, -1] if state.score is None else state.score
        earlier = window_scores[:, -3:] if count == WINDOW else window_scores[:, :0]
        window_scores = torch.cat([earlier, latest[:, None]], 1)
        done = run.iterations[active] >= until
        if tolerance > 0 and window_scores.shape[1] == 4:
            settled = remaining_gain(window_scores) <= tolerance * window_scores[:, -1]
            run = replace(run, converged=run.converged.index_put((active,), settled))
            done = done | settled
        done = done if state.score is None else done | state.score.isnan()
        if done.any():
            if done.all():
                return run.moved(active, state)
            run = run.moved(active[done], state.answer().take(done))
            left = (~done).nonzero()[:, 0]
            network, state = network.take(left), state.take(left)
            active, window_scores = active[left], window_scores[left]
        remaining = until - int(run.iterations[active].max())
        count = WINDOW if tolerance > 0 else min(ITERATIONS_PER_CALL, remaining)
