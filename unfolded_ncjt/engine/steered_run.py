"""A run under criteria that need `steering`: rounds of a few steps, and the best answer so far."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..iteration.state import State
from ..iteration.step import Policy
from ..network.network import Network
from ..network.objectives import Expansion
from ..problem.criteria import Judge
from ..support.progress import report
from .backend import advance, rates_at
from .loop import Run
from .steering import Array, Course, Point

STEPS_PER_ROUND = 8
PATIENCE = 12
"""A network stops after so many rounds that have not improved its answer."""
SETTLED_ROUNDS = 3
"""It stops sooner if it meets its constraints, and its objective has stood still for so many."""
STILL_MOVING = 3.0
"""Neither holds while its weights change by more than this times the root of the tolerance."""
NEARER = 0.99
"""An answer that misses its constraints has improved if its shortfall is below this share."""


class SteeredRun:
    """Where each network of a batch is, its `Course`, and its best answer.

    An answer that meets the constraints beats any that does not. Among those that do, the better
    objective wins, and among the others the smaller shortfall. The arrays have one entry for each
    network, whereas the states have a row for each sample.

    Attributes:
        state: the latest beams and prices.
        best: those of the best answer.
        gain, shortfall: that answer's, as in `Point`.
    """

    def __init__(self, network: Network, start: State, judge: Judge, numbers: Tensor) -> None:
        self.network, self.judge = network, judge
        self.numbers = numbers[:: network.samples.total]
        self.limits = network.stream_limit[:: network.samples.total].numpy(force=True)
        self.everyone = np.arange(len(self.numbers))
        self.state = self.best = start = start.answer()
        point = self._point(network, start, self.everyone)
        self.gain, self.shortfall = point.gain, point.shortfall
        self.iterations, self.converged = 0 * self.everyone, self.everyone < 0
        self.log = [(self.everyone, 0 * self.everyone, point.gain.copy())]

    def offer(self, state: State) -> None:
        """Keep an answer from elsewhere wherever it is the best."""
        point = self._point(self.network, state, self.everyone)
        self._keep(self.everyone, state, point, 0 * self.gain)
        self.log.append((self.everyone, self.iterations.copy(), self.gain.copy()))

    def begin(self, state: State, among: Array | None = None) -> None:
        """Go on from any beams, with new multipliers in the networks `among`, or in all."""
        self.state = state.answer()
        point = self._point(self.network, state, self.everyone)
        course = Course.initial(point).steered(point, self.limits)
        if among is not None:
            pairs = zip(course, self.course, strict=True)
            course = Course(*(np.where(among[:, None], new, old) for new, old in pairs))
        self.course: Course = course

    def expanded(self, network: Network | None = None, course: Course | None = None) -> Network:
        """The networks, with the expansion of a course. By default they are all, on their own."""
        network, course = network or self.network, course or self.course
        fields = (np.repeat(x, network.samples.total, 0) for x in course.expansion())
        device = network.weights.device
        return network._replace(
            expansion=Expansion(*(torch.from_numpy(x).to(device) for x in fields))
        )

    def select(self, policy: Policy) -> None:
        """Take one step that selects the streams."""
        self.state = advance(policy, self.expanded(), self.state, 1)[0].answer()
        self.iterations += 1

    def iterate(
        self,
        policy: Policy,
        steps: int | Array,
        tolerance: float = 0.0,
        among: Array | None = None,
        are_answers: bool = True,
        settled_rounds: int = SETTLED_ROUNDS,
    ) -> None:
        """Take the networks `among` through at most so many more `steps` each.

        With a `tolerance`, they stop when they have converged. Beams that may have too many
        streams are no answers.
        """
        ends = self.iterations + steps
        active = np.flatnonzero((ends > self.iterations) & (True if among is None else among))
        if len(active) == 0:
            return
        network, state, course = self.network, self.state, _taken(self.course, active)
        if len(active) < len(self.everyone):
            network, state = network.take(self.rows_of(active)), state.take(self.rows_of(active))
        idle, still, last_gain = 0 * active, 0 * active, self.gain[active]
        while True:
            count = int(min(STEPS_PER_ROUND, (ends - self.iterations)[active].min()))
            found, _ = advance(policy, self.expanded(network, course), state, count)
            state = State(found.beams, None, found.budget_prices, outcome=found.outcome)
            point = self._point(network, state, active)
            last, course = course, course.steered(point, self.limits[active])
            least = tolerance * point.size
            is_moving = last.change_to(course) > STILL_MOVING * tolerance**0.5
            self.iterations[active] += count
            if are_answers:
                has_gained = self._keep(active, state, point, least)
                idle = (idle + ~(is_moving & (point.shortfall == 0))) * ~has_gained
            self.log.append((active, self.iterations[active], self.gain[active]))
            report(stage=f"iteration {self.iterations.max()}")
            still = (still + 1) * (abs(point.gain - last_gain) <= least) * ~is_moving
            is_settled = (still >= settled_rounds) & (point.shortfall == 0)
            is_settled &= course.to_come(point) <= STILL_MOVING * tolerance
            self.converged[active] = (is_settled | (idle >= PATIENCE)) & (tolerance > 0)
            done, last_gain = self.converged[active] | (self.iterations >= ends)[active], point.gain
            if not done.any():
                continue
            self.state = self.state.put(self.rows_of(active), state.answer())
            for whole, part in zip(self.course, course, strict=True):
                whole[active] = part
            if done.all():
                return
            left = np.flatnonzero(~done)
            network, state = network.take(self.rows_of(left)), state.take(self.rows_of(left))
            active, idle, still, last_gain = (x[left] for x in (active, idle, still, last_gain))
            course = _taken(course, left)

    def result(self) -> Run:
        """The best answers. Their history is the objective's value, in the user's unit."""
        history = np.empty((len(self.everyone), self.iterations.max() + 1))
        for active, iterations, gain in self.log:
            later = np.arange(history.shape[1]) >= iterations[:, None]
            history[active] = np.where(later, self.judge.sign * gain[:, None], history[active])
        fields = (
            np.repeat(x, self.network.samples.total, 0)
            for x in (history, self.iterations, self.converged)
        )
        return Run(self.best, *(torch.from_numpy(x).to(self.numbers.device) for x in fields))

    def _point(self, network: Network, state: State, index: Array) -> Point:
        found = state.outcome or (
            rates_at(network, state),
            state.on(network).ap_powers(state.beams),
        )
        rates, shares = (values[:: network.samples.total] for values in found)
        return Point.at(self.judge, rates, shares, self.numbers[index])

    def rows_of(self, index: Array) -> Tensor:
        """The rows of the networks at `index`."""
        return self.network.samples.rows_of(torch.from_numpy(index).to(self.numbers.device))

    def _keep(self, active: Array, state: State, point: Point, least: Array) -> Array:
        """Keep the answers that win. Returns which have won by more than the `least` gain."""
        gain, shortfall = self.gain[active], self.shortfall[active]
        wins = beats(point.gain, point.shortfall, gain, shortfall)
        if wins.any():
            part = state if wins.all() else state.take(self.rows_of(np.flatnonzero(wins)))
            self.best = self.best.put(self.rows_of(active[wins]), part.answer())
            self.gain[active[wins]] = point.gain[wins]
            self.shortfall[active[wins]] = point.shortfall[wins]
        return beats(point.gain - least, point.shortfall / NEARER, gain, shortfall)


def beats(gain: Any, shortfall: Any, old_gain: Any, old_shortfall: Any) -> Any:
    """Whether an answer is better than an old one."""
    return (shortfall < old_shortfall) | ((shortfall == old_shortfall) & (gain > old_gain))


def _taken(course: Course, index: Array) -> Course:
    return Course(*(field[index] for field in course))
