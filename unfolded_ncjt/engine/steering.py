"""Steering the step towards any objective and constraints, by the weights and costs that it gets.

This is the alternating direction method of multipliers. The step raises an `Expansion`, which
pulls each UE towards a target rate. The slopes at which it ends are the new multipliers. A small
quadratic programme on the linearised criteria then moves the targets. The arrays are small, and
NumPy is several times quicker on those than torch.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..network.objectives import BITS_PER_NAT
from ..problem.criteria import CUSTOM, TOLERANCE, Judge

Array = NDArray[Any]
STIFFNESS = 1.3
"""A UE that a constraint holds gains this much ln(weight) for each nat per stream that it lags."""
LEAST_BEND, FIRST_BEND, MOST_BEND = 0.3, 2.0, 8.0
"""A free UE's curvature times its rate. That of the logarithm is 1."""
BEND_DECAY = 0.75
DRIFT_MOMENTUM = 0.5
LEAST_COST = 1e-4
"""Full power costs at least this share of the objective, or no constraint could lower a rate."""
WIDEST_MARGIN = 0.015
"""In nats per stream, or as a share of a power."""
PROBE = 1e-3
RIDGE = 1e-6
TINY = 1e-100


class Point(NamedTuple):
    """The criteria, linearised in V variables.

    Those are the K rates in nats, the I powers as shares of their budgets, and a level t.
    An objective such as the least rate has kinks, and a slope in only a few rates. It is then t,
    below the tangent planes here and where each rate in turn is all but taken away.

    Attributes:
        variables: [B, V].
        gain: [B], the objective with the sign by which more is better.
        gradient: [B, V], its slopes.
        slack: [B, C] of the constraints other than the minimum rates.
        jacobian: [B, C, V].
        floors: [B, K], the minimum rates of the UEs that can be reached.
        shortfall: [B], the most by which a constraint is missed, or 0 if all are met.
    """

    variables: Array
    gain: Array
    gradient: Array
    slack: Array
    jacobian: Array
    floors: Array
    shortfall: Array

    @classmethod
    def at(cls, judge: Judge, rates: Tensor, shares: Tensor, numbers: Tensor) -> "Point":
        """That of the networks with these `numbers`."""
        ues = rates.shape[1]
        variables = torch.cat([rates.clamp(min=1e-9), shares, 0 * rates[:, :1]], 1)
        outputs, derivatives = judge.slopes(variables, numbers)
        floors = (judge.min_rates[numbers] * judge.reachable[numbers]).numpy(force=True)
        x, values, slopes = (each.numpy(force=True) for each in (variables, outputs, derivatives))
        gradient, slack, jacobian = slopes[:, 0], values[:, 1:], slopes[:, 1:]
        # Well within the tolerance, and also small in the constraint's own unit.
        sizes = np.concatenate([floors, 0.3 * np.vecdot(abs(jacobian), x[:, None])], 1)
        missed = np.concatenate([floors - x[:, :ues] * BITS_PER_NAT, -slack], 1)
        shortfall = (missed * (missed > TOLERANCE * np.minimum(sizes, 0.5))).max(1)
        point = cls(x, values[:, 0], gradient, slack, jacobian, floors / BITS_PER_NAT, shortfall)
        sloping = np.count_nonzero(gradient[:, :ues], axis=1)
        has_kinks = (sloping > 0) & (2 * sloping <= ues)
        if not (judge.criteria.objective_name in (CUSTOM, "max-min") and has_kinks.any()):
            return point
        probes = 1 - (1 - PROBE) * torch.eye(ues + 1, x.shape[1]).to(variables)
        probes[ues, ues] = 1
        found = [judge.slopes(variables * probe, numbers, of_constraints=False) for probe in probes]
        gains, planes = (torch.cat(each, 1).numpy(force=True) for each in zip(*found, strict=True))
        heights = gains + np.vecdot(planes, x[:, None] * (1 - probes.numpy(force=True)))
        return point._under_planes(heights, planes, has_kinks)

    def _under_planes(self, heights: Array, planes: Array, among: Array) -> "Point":
        """In the networks `among`, maximise the level t below tangent `planes` [B, P, V].

        Their `heights` [B, P] are those above this point. One that passes below it is no bound.
        """
        unit = abs(planes).sum(2).mean(1, keepdims=True) + TINY
        slack, level = (heights - self.gain[:, None]) / unit, np.eye(planes.shape[2])[-1]
        holds = among[:, None] & (slack >= -1e-9 * self.variables.sum(1, keepdims=True))
        rows = (planes / unit[..., None] - level) * holds[..., None]
        return self._replace(
            variables=self.variables + level * (self.size * among)[:, None] / unit,
            gradient=np.where(among[:, None], level * unit, self.gradient),
            slack=np.concatenate([self.slack, slack * holds], 1),
            jacobian=np.concatenate([self.jacobian, rows], 1),
        )

    @property
    def size(self) -> Array:
        """How much the gain [B] would change if every variable doubled. It measures progress."""
        return np.vecdot(abs(self.gradient), self.variables)


class Course(NamedTuple):
    """The multipliers, with what is remembered of their last move.

    Attributes:
        weights: [B, K], the slope in each rate. Those of the objective itself sum to 1.
        rates: [B, K], those at which they hold, in nats.
        curvatures: [B, K].
        costs: [B, I], the slope in each power.
        moves: [B, K], how far each rate is meant to go.
        held: [B, K], the UEs for which a constraint has decided that.
        bends: [B, K], a free UE's curvature times its rate. It follows the objective's.
        drift: [B, 1], the momentum of the held UEs' common weight, in its logarithm.
        gradient: [B, V], the objective's slopes.
    """

    weights: Array
    rates: Array
    curvatures: Array
    costs: Array
    moves: Array
    held: Array
    bends: Array
    drift: Array
    gradient: Array

    @classmethod
    def initial(cls, point: Point) -> "Course":
        """Weights that are about even, and about pay for the present power."""
        ues, zeros = point.floors.shape[1], np.zeros_like(point.floors)
        rates, gradient = point.variables[:, :ues], _unit_sum(point.gradient)
        costs = np.maximum(-gradient[:, ues:-1], 0)
        paid = np.vecdot(costs, point.variables[:, ues:-1]) / rates.clip(max=1).mean(1)
        level = (paid + 1 - costs.sum(1))[:, None] / ues + TINY
        weights = np.clip(gradient[:, :ues], level / 3, 3 * level)
        bends, drift = zeros + FIRST_BEND, zeros[:, :1]
        return cls(weights, rates, zeros, costs, zeros, zeros > 0, bends, drift, gradient)

    def expansion(self) -> tuple[Array, ...]:
        """The fields of the `Expansion` that the step is to raise."""
        largest = self.weights.max(1, keepdims=True)
        return self.weights / largest, self.rates, self.curvatures, self.costs / largest

    def steered(self, point: Point, limits: Array) -> "Course":
        """The course on from the `point` that this one has led to, for these stream `limits`."""
        ues = limits.shape[1]
        rates, powers = point.variables[:, :ues], point.variables[:, ues:-1]
        gradient, lag = _unit_sum(point.gradient), (self.rates + self.moves - rates) * self.held
        weights, drift = self._ended_at(rates, lag)
        typical = np.maximum(np.maximum(rates, point.floors), rates.mean(1, keepdims=True) / 5)
        bends = np.clip(
            np.maximum(BEND_DECAY * self.bends, self._secant(gradient, rates) * typical),
            LEAST_BEND,
            MOST_BEND,
        )
        streams, bend = np.minimum(typical, np.maximum(limits, 1)), bends / typical
        # As under a barrier, a UE stiffens on its way to a constraint.
        curvatures = bend + 1 / (streams / STIFFNESS + np.where(self.held, 0, _room(point)))
        on_rates = np.maximum(weights, abs(gradient[:, :ues])) * curvatures
        cost = np.vecdot(weights, streams)[:, None] / (powers.sum(1, keepdims=True) + TINY)
        on_powers = cost / np.maximum(powers + TINY, powers.mean(1, keepdims=True) / 10)
        metric = np.concatenate([on_rates, on_powers, on_rates.mean(1, keepdims=True)], 1)
        free = (gradient - np.concatenate([weights, -self.costs, 0 * cost], 1)) / metric
        # Iterates meet the constraints if they aim as far inside as the last moves were missed.
        margin = np.minimum((abs(lag) / streams).max(1, keepdims=True), WIDEST_MARGIN)
        moves, held = _projected(free, metric, point, margin * streams, margin * powers)
        costs = self.costs - on_powers * moves[:, ues:-1]
        size = np.vecdot(abs(gradient), point.variables)[:, None]
        moves = moves[:, :ues]
        factors = np.log(np.maximum(1 + curvatures * moves, TINY))
        curvatures = np.where(held, bend + STIFFNESS / streams, curvatures)
        weights = weights * np.exp(np.clip(np.where(held, curvatures * moves, factors), -2, 2))
        # Where constraints cannot be met, their multipliers grow for ever.
        largest = weights.max(1, keepdims=True)
        weights = np.maximum(weights, 1e-9 * largest) / np.maximum(1, largest / 1e8)
        costs = np.maximum(costs, LEAST_COST * size / costs.shape[1] + TINY)
        return Course(weights, rates, curvatures, costs, moves, held, bends, drift, gradient)

    def _secant(self, gradient: Array, rates: Array) -> Array:
        """How fast [B, K] the logarithm of each slope has fallen with its rate."""
        ues, moved = rates.shape[1], rates - self.rates
        new, old = (np.log(abs(x[:, :ues]) + 1e-9) for x in (gradient, self.gradient))
        fall = old - new - np.median(old - new, axis=1, keepdims=True)
        return fall * moved / (moved**2 + np.mean(moved**2, 1, keepdims=True) / 10 + TINY)

    def change_to(self, other: "Course") -> Array:
        """The mean change [B] in the weights' logarithms, in which large weights count most."""
        changes = abs(np.log(other.weights / self.weights))
        return np.vecdot(other.weights, changes) / other.weights.sum(1)

    def to_come(self, point: Point) -> Array:
        """What the moves are worth [B], as a share of the objective's size.

        Where a run turns round, its objective stands still although this is large.
        """
        size = np.vecdot(abs(self.gradient), point.variables)
        return np.vecdot(self.weights, abs(self.moves)) / (size + TINY)

    def _ended_at(self, rates: Array, lag: Array) -> tuple[Array, Array]:
        """The slopes at the `rates`, which are the new multipliers, and the new drift.

        Rates hardly answer when all weights change alike, so that change gets momentum.
        """
        weights = self.weights * np.exp(np.clip(self.curvatures * (self.rates - rates), -4, 4))
        common = np.vecdot(self.weights, self.curvatures * lag) / self.weights.sum(1)
        carried = DRIFT_MOMENTUM * self.drift * (common[:, None] * self.drift > 0)
        return weights * np.exp(carried * self.held), np.clip(carried + common[:, None], -2, 2)


def _unit_sum(gradient: Array) -> Array:
    """Scaled so that no rising function of the objective changes the course."""
    return gradient / (abs(gradient).sum(1, keepdims=True) + 1e-300)


def _room(point: Point) -> Array:
    """How far each rate [B, K] may move by itself before a constraint is at stake."""
    ues = point.floors.shape[1]
    room = np.where(point.floors > 0, point.variables[:, :ues] - point.floors, np.inf)
    slopes = abs(point.jacobian[..., :ues])
    distances = np.where(slopes > 0, point.slack[..., None] / (slopes + TINY), np.inf)
    return np.minimum(room, distances.min(1, initial=np.inf)).clip(min=0)


def _projected(
    free: Array, metric: Array, point: Point, of_rates: Array, of_powers: Array
) -> tuple[Array, Array]:
    """The moves [B, V] within the linearised constraints that are nearest to the `free` ones.

    They stay a margin `of_rates` and `of_powers` inside. Also returns which UEs [B, K] are held.
    """
    ues, has_floor = point.floors.shape[1], point.floors > 0
    least = point.floors + of_rates * has_floor - point.variables[:, :ues]
    if point.slack.shape[1] == 0:
        held = (least > free[:, :ues]) & has_floor
        return np.concatenate([np.where(held, least, free[:, :ues]), free[:, ues:]], 1), held
    from scipy.optimize import nnls

    margins = np.concatenate([of_rates, of_powers, 0 * least[:, :1]], 1)[:, None]
    slack = np.concatenate(
        [point.slack - np.linalg.norm(point.jacobian * margins, axis=2), -least], 1
    )
    # No constraint may be met by a rate below 0.
    is_bounded = has_floor | (point.jacobian[..., :ues] != 0).any(1)
    of_floors = np.eye(ues, free.shape[1]) * is_bounded[..., None]
    jacobian = np.concatenate([point.jacobian, of_floors], 1)
    # The dual is a least-squares problem in multipliers that are not negative. Its ridge keeps
    # them finite where the constraints contradict each other.
    rows = jacobian / np.sqrt(metric)[:, None]
    norms = np.linalg.norm(rows, axis=2)
    scale = np.where(norms > 0, 1 / (norms + TINY), 0)
    rows, missed = rows * scale[..., None], -scale * (slack + np.vecdot(jacobian, free[:, None]))
    factors = np.linalg.cholesky(rows @ rows.mT + RIDGE * np.eye(rows.shape[1]))
    rights = np.linalg.solve(factors, missed[..., None])[..., 0]
    multipliers = np.array(
        [nnls(a.T, b, maxiter=30 * len(b))[0] for a, b in zip(factors, rights, strict=True)]
    )
    binds = multipliers > 0
    binds[:, -ues:] &= has_floor
    moves = free + (multipliers[:, None] @ rows)[:, 0] / np.sqrt(metric)
    return moves, (binds[..., None] & (jacobian[..., :ues] != 0)).any(1)
