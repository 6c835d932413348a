"""What a design is judged by: an objective of the rates and the APs' powers, and constraints.

The named objectives are functions of the same form as a user's.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..network.objectives import BITS_PER_NAT, OBJECTIVES, Objective, score, value_of
from ..numerics.precision import rounding
from ..support.checks import (
    InputError,
    InputWarning,
    real_tensor,
    refuse_where,
    require_choice,
    warn,
)
from ..support.devices import CPU
from ..support.tracing import is_readable
from .problem import Problem, expand

Function = Callable[[Tensor, Tensor], Tensor]
"""It takes the rates [B, K] in bit/s/Hz, and the APs' powers [B, I] in the unit of `max_power`."""
EFFICIENCY, LEAST_POWER, CUSTOM = "energy-efficiency", "least-power", "custom"
NAMED = (*OBJECTIVES, EFFICIENCY, LEAST_POWER)
OF_EFFICIENCY = ("circuit_power", "amplifier_efficiency")
UNMET = "the constraints were not met"
TOLERANCE = 1e-3
"""A constraint counts as met within this much."""
LEAST_RATE, LEAST_SHARE = 1e-12, 1e-30
"""A function sees no rate and no share of a budget below these, so that it may take their logs."""


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """The options of `solve` that say what is to be reached."""

    objective: str | Function = "sum"
    constraints: Function | None = None
    min_rates: Any = None
    circuit_power: Any = None
    amplifier_efficiency: Any = None

    def require_consistent(self) -> None:
        """Check what needs no problem."""
        if not callable(self.objective):
            require_choice("objective", self.objective, NAMED)
        if not (self.constraints is None or callable(self.constraints)):
            kind = type(self.constraints).__name__
            raise InputError(f"constraints must be one function of rates and powers, not {kind}")
        if self.objective == LEAST_POWER and self.min_rates is None and self.constraints is None:
            raise InputError(f'the objective "{LEAST_POWER}" needs min_rates, in bit/s/Hz')
        if self.objective == EFFICIENCY and self.circuit_power is None:
            raise InputError(f'the objective "{EFFICIENCY}" needs circuit_power, for each AP')
        for name in OF_EFFICIENCY:
            if getattr(self, name) is not None and self.objective != EFFICIENCY:
                raise InputError(f'{name} needs the objective "{EFFICIENCY}"')
        if self.amplifier_efficiency is not None:
            shares = real_tensor("amplifier_efficiency", self.amplifier_efficiency, CPU)
            rule = "it is a share, above 0 and at most 1"
            refuse_where("amplifier_efficiency", shares, (shares <= 0) | (shares > 1), rule)
        if self.circuit_power is not None and self.min_rates is None and self.constraints is None:
            powers = torch.atleast_1d(real_tensor("circuit_power", self.circuit_power, CPU))
            if (powers.sum(-1) == 0).any():
                raise InputError(
                    "circuit_power is 0, so sending nothing is most efficient; give more, or "
                    "min_rates"
                )

    @property
    def needs_steering(self) -> bool:
        """Whether it is more than one of the `OBJECTIVES`, which the step follows by itself."""
        has_constraints = self.min_rates is not None or self.constraints is not None
        return has_constraints or self.objective not in OBJECTIVES

    @property
    def nearest_named(self) -> Objective:
        """Which of the `OBJECTIVES` a model's layers follow. Most criteria need every UE alive."""
        if not self.needs_steering or self.objective == "max-min":
            return Objective.named(str(self.objective))
        drops_ues = (
            self.objective == EFFICIENCY and self.min_rates is None and self.constraints is None
        )
        return Objective.SUM if drops_ues else Objective.PROPORTIONAL

    @property
    def objective_name(self) -> str:
        """The objective as a `Solution` names it."""
        return self.objective if isinstance(self.objective, str) else CUSTOM

    def options(self) -> dict[str, Any]:
        """Those of the options of `solve` that are set."""
        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(Criteria)}
        return {name: value for name, value in options.items() if value is not None}


SUM_RATE = Criteria()


class Judge:
    """The `criteria` for the networks of one `problem`.

    A user's function may hold values for each network, so it is always called on the whole batch.
    A part of the batch is named by its `numbers`, and the other networks get placeholders.

    Attributes:
        min_rates: [B, K], which are 0 where none is asked for.
        reachable: [B, K], the UEs that can get a rate at all.
        weights: α [B, K], with 0 for the UEs that a fair objective cannot count.
    """

    def __init__(self, criteria: Criteria, problem: Problem, reachable: Tensor) -> None:
        self.criteria, batch = criteria, problem.as_batch()
        self.max_power, self.reachable = batch.max_power.detach(), reachable

        def checked(name: str, axis: str) -> Tensor | None:
            if (given := getattr(criteria, name)) is None:
                return None
            values = real_tensor(name, given, batch.weights.device, batch.weights.dtype).detach()
            return expand(problem, name, values, axis).reshape(len(batch), -1)

        self.weights, min_rates = batch.weights.detach() * reachable, checked("min_rates", "K")
        self.min_rates = 0 * self.weights if min_rates is None else min_rates
        self.circuit_power = checked("circuit_power", "I")
        self.efficiency = checked("amplifier_efficiency", "I")

    def value(self, rates: Tensor, powers: Tensor, numbers: Tensor | slice = slice(None)) -> Tensor:
        """The objective [B] as users state it. Only "least-power" is better when it is lower."""
        objective, weights = self.criteria.objective, self.weights[numbers]
        if callable(objective):
            return self._called("objective", objective, rates, powers, numbers)
        if objective == LEAST_POWER:
            return powers.sum(1)
        if objective in OBJECTIVES:
            goal = Objective.named(objective)
            return value_of(goal, weights, score(goal, weights, rates))
        assert self.circuit_power is not None
        drawn = powers if self.efficiency is None else powers / self.efficiency[numbers]
        consumed = (self.circuit_power[numbers] + drawn).sum(1)
        return (weights * rates).sum(1) / consumed.clamp(min=rounding(consumed).tiny)

    @property
    def sign(self) -> int:
        """The factor on the `value` that makes more of it better."""
        return -1 if self.criteria.objective == LEAST_POWER else 1

    def slack(self, rates: Tensor, powers: Tensor, numbers: Tensor | slice = slice(None)) -> Tensor:
        """The user's constraints [B, C], which are met where they are at least 0."""
        if self.criteria.constraints is None:
            return rates[:, :0]
        return self._called("constraints", self.criteria.constraints, rates, powers, numbers)

    def shortfalls(
        self, rates: Tensor, powers: Tensor, numbers: Tensor | slice = slice(None)
    ) -> Tensor:
        """By how much [B, K + C] each minimum rate and each constraint is missed, or else 0."""
        of_rates = self.min_rates[numbers] - rates
        return torch.cat([of_rates, -self.slack(rates, powers, numbers)], 1).clamp(min=0)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def slopes(
        self, variables: Tensor, numbers: Tensor, of_constraints: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The signed objective and the `slack` [B, 1 + C], and their slopes [B, 1 + C, V].

        The `variables` [B, V] begin with the rates in nats and the shares of the budgets.
        """
        variables, numbers = variables.clone().requires_grad_(), numbers.clone()
        ues, max_power = self.weights.shape[1], self.max_power[numbers]

        def of(function: Callable[..., Tensor]) -> Tensor:
            shares = variables[:, ues : ues + max_power.shape[1]]
            return function(variables[:, :ues] * BITS_PER_NAT, shares * max_power, numbers)

        outputs = self.sign * of(self.value)[:, None]
        outputs = torch.cat([outputs, of(self.slack)], 1) if of_constraints else outputs
        if (count := outputs.shape[1]) == 1:
            slopes = torch.autograd.grad(outputs.sum(), variables)[0][None]
        else:
            each = torch.eye(count).to(outputs)[:, None].expand(-1, len(outputs), -1)
            (slopes,) = torch.autograd.grad(outputs, variables, each, is_grads_batched=True)
        if not slopes.isfinite().all():
            row = int((~slopes.isfinite()).nonzero()[0, 1])
            # A NaN in one function's backward pass reaches the other's slopes too.
            alone = torch.autograd.grad(of(self.value).sum(), variables)[0]
            name = "constraints" if alone.isfinite().all() else "objective"
            raise InputError(
                f"the gradient of the {self._label(name)} is NaN or infinite in network "
                f"{int(numbers[row])}"
            )
        return outputs.detach(), slopes.movedim(0, 1)

    def _label(self, name: str) -> str:
        function = getattr(self.criteria, name)
        return f"{name} {getattr(function, '__name__', type(function).__name__)}"

    def is_met(self, rates: Tensor, powers: Tensor) -> Tensor:
        """The networks [B] that meet every constraint."""
        return self.shortfalls(rates, powers).amax(1) <= TOLERANCE

    def _called(
        self, name: str, function: Function, rates: Tensor, powers: Tensor, numbers: Tensor | slice
    ) -> Tensor:
        whole = [torch.ones_like(self.weights), self.max_power.clamp(min=LEAST_SHARE)]
        least = LEAST_RATE * whole[0][numbers], LEAST_SHARE * whole[1][numbers]
        for inputs, values, floor in zip(whole, (rates, powers), least, strict=True):
            inputs[numbers] = (values + (floor - values).clamp(min=0).detach()).to(inputs.dtype)
        found, label = function(*whole), self._label(name)
        axes, networks = 1 if name == "objective" else 2, len(self.weights)
        if not isinstance(found, Tensor) or found.ndim != axes or len(found) != networks:
            what = f"shape {list(found.shape)}" if torch.is_tensor(found) else type(found).__name__
            wanted = "[B]" if axes == 1 else "[B, C]"
            raise InputError(
                f"the {label} returned {what}, but must return a tensor {wanted}, with "
                f"B = {networks}"
            )
        if found.numel() and (
            not found.is_floating_point() or (rates.requires_grad and not found.requires_grad)
        ):
            raise InputError(
                f"the {label} has no gradient in the rates or the powers; return real numbers "
                "that torch has computed from them, without comparisons, NumPy or detach"
            )
        found = found[numbers]
        if is_readable(found) and not found.isfinite().all():
            row = int((~found.isfinite()).reshape(len(found), -1).any(1).int().argmax())
            network = int(torch.arange(networks)[numbers][row])
            raise InputError(
                f"the {label} returned NaN or infinity in network {network}, where the rates are "
                f"{_brief(rates[row])} and the powers {_brief(powers[row])}"
            )
        return found.to(rates.dtype)


def _brief(values: Tensor) -> str:
    return f"from {float(values.detach().min()):.3g} to {float(values.detach().max()):.3g}"


def warn_of_unmet(judge: Judge, rates: Tensor, powers: Tensor) -> None:
    """Count the networks that miss a constraint, and name the first."""
    worst = judge.shortfalls(rates, powers).amax(1)
    if unmet := (worst > TOLERANCE).nonzero()[:, 0].tolist():
        warn(
            f"{UNMET} in {len(unmet)} of {len(worst)} networks, by up to "
            f"{float(worst.max()):.3g}, first in network {unmet[0]}, where feasible is false and "
            "the precoders are the nearest miss. That is no proof that they cannot be met"
        )


@contextmanager
def not_warning_of_unmet() -> Iterator[None]:
    """For a caller that reports the share of the networks that were met itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", UNMET, InputWarning)
        yield
