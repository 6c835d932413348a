"""What a run trains for: its criteria, its receivers, and the loss that follows from them."""

import contextlib
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..network.objectives import METRICS, OBJECTIVES, score
from ..numerics.precision import DOUBLE
from ..problem.criteria import EFFICIENCY, OF_EFFICIENCY, SUM_RATE, Criteria, Function, Judge
from ..problem.problem import Problem, designed_for
from ..solvers.fairness import judge_of
from .config import TrainingConfig
from .loss import LOSSES, Loss, name_of
from .modes import STANDARD, TrainingMode
from .scoring import Outcome, counted_weights, outcome_of, precoders_by_layer, rates_by_layer

SHORTFALL_WEIGHT = 10.0
"""The loss for a mean shortfall of 1 bit/s/Hz. It is above what a rate can gain or cost."""
EXTRAS = ("precoders", "powers", "problem")
"""What an own loss gets besides rates and weights, if it has such arguments without defaults."""


@dataclass(frozen=True, eq=False)
class Aim:
    """The aim of one kind of step. `own_loss` is None for the library's loss."""

    criteria: Criteria = SUM_RATE
    own_loss: Loss | None = None
    receiver: str = "sic"
    max_streams: int | None = None

    @classmethod
    def of(cls, config: TrainingConfig, objective: str, own: "OwnCode") -> "Aim":
        """That of the steps with this `objective`."""
        named = own.objective or objective
        of_efficiency = {name: getattr(config, name) for name in OF_EFFICIENCY}
        is_used = named == EFFICIENCY or all(
            kind.objective != EFFICIENCY for _, kind in config.kinds()
        )
        criteria = Criteria(
            objective=named,
            constraints=own.constraints,
            min_rates=config.min_rates,
            **(of_efficiency if is_used else {}),
        )
        criteria.require_consistent()
        return cls(criteria, own.loss, config.receiver, config.max_streams)

    @property
    def of_layers(self) -> str:
        """The objective that sets the UE weights within the layers."""
        return OBJECTIVES[self.criteria.nearest_named]

    @property
    def metric(self) -> str:
        """What the `score` is called in logs."""
        return "value" if self.criteria.needs_steering else METRICS[self.criteria.nearest_named]

    def designed(self, problem: Problem) -> Problem:
        """The problem with the receivers and the stream limits of the run."""
        return designed_for(problem, self.receiver, self.max_streams)

    def outcomes(
        self, model: nn.Module, problem: Problem, precision: str, mode: TrainingMode = STANDARD
    ) -> list[Outcome]:
        """What the model gives at its start and after each layer, or else at its output."""
        problem = self.designed(problem)
        if self.criteria.needs_steering or self.receiver == "linear" or self._extras():
            found = precoders_by_layer(model, problem, precision, self.of_layers, mode)
            return [outcome_of(problem, precoders, precision) for precoders in found]
        return list(map(Outcome, rates_by_layer(model, problem, precision, self.of_layers, mode)))

    def losses(self, problem: Problem, outcomes: Sequence[Outcome]) -> list[Tensor]:
        """The loss [B] of each outcome."""
        problem = self.designed(problem)
        weights = counted_weights(problem, self.of_layers)
        if self.own_loss is not None:
            given = [each._asdict() | {"problem": problem} for each in outcomes]
            return [
                self.own_loss(x["rates"], weights, **{n: x[n] for n in self._extras()})
                for x in given
            ]
        if not self.criteria.needs_steering:
            return [LOSSES[self.of_layers](each.rates, weights) for each in outcomes]
        judge = judge_of(self.criteria, problem)
        return [self._penalised(judge, each) for each in outcomes]

    def scores(self, problem: Problem, outcomes: Sequence[Outcome]) -> tuple[Tensor, Tensor]:
        """The objective [outcomes, B], and whether the last outcome meets the constraints [B]."""
        problem, goal = self.designed(problem), self.criteria.nearest_named
        if not self.criteria.needs_steering:
            rates = torch.stack([each.rates for each in outcomes])
            found = score(goal, counted_weights(problem, self.of_layers), rates)
            return found, torch.ones_like(found[0], dtype=torch.bool)
        judge = judge_of(self.criteria, problem)
        values = [judge.value(each.rates, each.powers) for each in outcomes]
        return torch.stack(values), judge.is_met(outcomes[-1].rates, outcomes[-1].powers)

    def _penalised(self, judge: Judge, outcome: Outcome) -> Tensor:
        """−ln of the objective, plus the shortfalls. A user's may be negative, so it gets asinh."""
        rates, powers, objective = outcome.rates, outcome.powers, self.criteria.objective
        if objective in OBJECTIVES:
            loss = LOSSES[str(objective)](rates, judge.weights)
        elif callable(objective):
            loss = -judge.value(rates, powers).asinh()
        else:
            loss = -judge.sign * (judge.value(rates, powers) + DOUBLE.tiny).log()
        shortfalls, ues = judge.shortfalls(rates, powers), rates.shape[1]
        missed = (shortfalls[:, :ues] * judge.reachable).mean(1)
        if shortfalls.shape[1] > ues:
            missed = missed + shortfalls[:, ues:].mean(1)
        return loss + SHORTFALL_WEIGHT * missed

    def _extras(self) -> list[str]:
        if self.own_loss is None:
            return []
        function = self.own_loss.forward if isinstance(self.own_loss, nn.Module) else self.own_loss
        with contextlib.suppress(ValueError):  # a built-in function has no signature
            later = list(inspect.signature(function).parameters.values())[2:]
            return [x.name for x in later if x.name in EXTRAS and x.default is x.empty]
        return []


class OwnCode(NamedTuple):
    """The functions that a user has given to `train`. No file holds them."""

    loss: Loss | None = None
    objective: Function | None = None
    constraints: Function | None = None

    @property
    def functions(self) -> str | None:
        """The names of the objective and the constraints."""
        given = [name for name in ("objective", "constraints") if getattr(self, name) is not None]
        return " and ".join(f"{name} {name_of(getattr(self, name))}" for name in given) or None
