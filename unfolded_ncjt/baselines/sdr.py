"""The least power for given rates, and the best least rate, by semidefinite relaxation."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from ..core.network import reduce
from ..core.objectives import Objective
from ..core.problem import Problem, expand
from ..solvers.loop import SolverState
from ..solvers.method import ChunkSolution, NetworkOptions
from ..support.checks import (
    InputError,
    import_extra,
    real_tensor,
    require_choice,
    require_count,
    require_number,
    warn,
)
from .relaxation import Relaxation
from .single_antenna import Array, EveryLinkSends, Miso, to_beams, within_budgets

SHORTFALL = 1e-5
"""A rate counts as met if it is short by less than this share, which is the solver's accuracy."""
UNREACHABLE = "min_rates cannot be reached within the budgets"
FAILED = "the conic solver failed"
Verdict = tuple[Array, str | None]
"""Beams, and why they are not what was asked for."""


def meet_rates(network: Miso, rates: Array, costs: Array) -> Verdict:
    """The beams of least power for `rates` [K] in bit/s/Hz; zeros if there are none."""
    silence = np.zeros_like(network.channels)
    if not rates.any():
        return silence, None
    if (rates > np.log2(1 + network.solo_snrs) * (1 + SHORTFALL)).any():
        return silence, UNREACHABLE
    relaxation, targets = Relaxation(network, "method sdr"), np.expm1(rates * np.log(2))

    def met(beams: Array) -> bool:
        return bool((network.rates(beams) >= rates * (1 - SHORTFALL)).all())

    cheapest = relaxation.least_power(targets, costs)
    if cheapest is not None and met(beams := within_budgets(cheapest.beams)):
        return beams, None
    lightest = relaxation.least_load(targets)
    if lightest is None:
        return silence, FAILED
    # At the very edge of what can be reached, the least load is the only answer.
    if lightest.ue_prices.sum() > 1 - 1e-3 and met(beams := within_budgets(lightest.beams)):
        return beams, None
    return silence, UNREACHABLE if lightest.ue_prices.sum() > 1 else FAILED


def raise_least_rate(network: Miso, tolerance: float, most_steps: int) -> Verdict:
    """Bisect on the level t of the rates t·α_k. UEs without a link or a weight are left out."""
    best, counted = np.zeros_like(network.channels), (network.solo_snrs > 0) & (network.weights > 0)
    if not counted.any():
        return best, None
    relaxation, weights = Relaxation(network, "method sdr"), network.weights * counted
    low, high = 0.0, (np.log1p(network.solo_snrs[counted]) / np.log(2) / weights[counted]).min()
    for _ in range(most_steps):
        if high - low <= max(tolerance, 4 * SHORTFALL) * high:
            return best, None
        level = (low + high) / 2
        found = relaxation.least_load(np.expm1(level * weights * np.log(2)))
        if found is None:
            return best, FAILED
        # Whether the level holds or not, the beams reach some level once they fill a budget.
        beams = found.beams / np.sqrt((abs(found.beams) ** 2).sum((1, 2)).max() + 1e-300)
        reached = (network.rates(beams)[counted] / weights[counted]).min()
        if reached > low:
            best, low = beams, reached
        if found.ue_prices.sum() > 1:
            high = level
        elif reached < level * (1 - SHORTFALL):
            return best, FAILED
    return best, "max_iterations ended the bisection"


@dataclass(frozen=True, kw_only=True)
class Sdr(EveryLinkSends):
    """`min_rates` at the least total power, or with `objective="max-min"` the best least rate."""

    name: ClassVar[str] = "sdr"

    min_rates: Any = None
    objective: str | None = None
    tolerance: float = 1e-4
    max_iterations: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.objective is not None:
            require_choice("sdr objective", self.objective, ["max-min"])
        if (self.min_rates is None) == (self.objective is None):
            raise InputError(
                'method sdr needs either min_rates, in bit/s/Hz, or objective="max-min"'
            )
        require_number("tolerance", self.tolerance, 0)
        require_count("max_iterations", self.max_iterations)
        import_extra("clarabel", "sca", "method sdr")

    @property
    def goal(self) -> Objective:
        return Objective.named(self.objective or "sum")

    def prepare(self, problem: Problem) -> NetworkOptions:
        super().prepare(problem)
        numbers = torch.arange(len(problem))
        if self.min_rates is None:
            return NetworkOptions(numbers=numbers)
        asked = real_tensor("min_rates", self.min_rates, problem.channels.device)
        min_rates = expand(problem, "min_rates", asked, "K").reshape(len(problem), -1)
        return NetworkOptions(min_rates=min_rates, numbers=numbers)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        network, reduction = reduce(problem)
        networks = list(Miso.each_of(network))
        if given.min_rates is None:
            verdicts = [raise_least_rate(n, self.tolerance, self.max_iterations) for n in networks]
        else:
            needs = (values.numpy(force=True) for values in (given.min_rates, problem.max_power))
            verdicts = [meet_rates(*arguments) for arguments in zip(networks, *needs, strict=True)]
        found, faults = zip(*verdicts, strict=True)
        for fault in dict.fromkeys(filter(None, faults)):
            assert given.numbers is not None
            numbers = [n for n, f in zip(given.numbers.tolist(), faults, strict=True) if f == fault]
            listed = ", ".join(map(str, numbers[:10])) + (", ..." if len(numbers) > 10 else "")
            outcome = "converged is false" + ("" if self.objective else ", and nothing is sent")
            warn(f"{fault} in network {listed}, where {outcome}")
        ascent = SolverState.starting_at(network, to_beams(network, list(found)))
        converged = torch.tensor([fault is None for fault in faults], device=ascent.score.device)
        return ChunkSolution.of(ascent, reduction)._replace(converged=converged)
