"""Semidefinite relaxation for N = 1: the least power for given rates, or the max-min rate."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from ..engine.loop import Run
from ..iteration.state import State
from ..network.objectives import Objective
from ..problem.criteria import LEAST_POWER, Criteria
from ..problem.problem import Problem, expand
from ..problem.reduction import reduce
from ..scoring.feasibility import ap_powers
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
from .conic_memory import live_links, relaxation_bytes, require_conic_memory
from .relaxation import Relaxation
from .single_antenna import Array, GlobalMethod, Miso, to_beams, within_budgets

RATE_TOLERANCE = 1e-5
"""A rate counts as met if it is short by less than this share, which is the solver's accuracy."""
UNREACHABLE = "min_rates cannot be reached within the budgets"
FAILED = "the conic solver failed"
Result = tuple[Array, str | None]
"""Beams [I, K, R], and the reason if they are not what was asked for."""


def least_power_beams(network: Miso, rates: Array, costs: Array) -> Result:
    """Reach `rates` [K] in bit/s/Hz at the least cost of power, or return zero beams."""
    zeros = np.zeros_like(network.channels)
    if not rates.any():
        return zeros, None
    if (rates > np.log2(1 + network.solo_snrs) * (1 + RATE_TOLERANCE)).any():
        return zeros, UNREACHABLE
    relaxation, targets = Relaxation(network, "method sdr"), np.expm1(rates * np.log(2))

    def met(beams: Array) -> bool:
        return bool((network.rates(beams) >= rates * (1 - RATE_TOLERANCE)).all())

    cheapest = relaxation.least_power(targets, costs)
    if cheapest is not None and met(beams := within_budgets(cheapest.beams)):
        return beams, None
    balanced = relaxation.least_load(targets)
    if balanced is None:
        return zeros, FAILED
    # Σν is the least peak load. Where it is 1, the beams that have it are the only answer.
    if balanced.ue_prices.sum() > 1 - 1e-3 and met(beams := within_budgets(balanced.beams)):
        return beams, None
    return zeros, UNREACHABLE if balanced.ue_prices.sum() > 1 else FAILED


def max_min_beams(network: Miso, tolerance: float, most_steps: int) -> Result:
    """Maximise t by bisection, such that each UE with a link and a weight has the rate t·α_k."""
    best, counted = np.zeros_like(network.channels), (network.solo_snrs > 0) & (network.weights > 0)
    if not counted.any():
        return best, None
    relaxation, weights = Relaxation(network, "method sdr"), network.weights * counted
    low, high = 0.0, (np.log1p(network.solo_snrs[counted]) / np.log(2) / weights[counted]).min()
    for _ in range(most_steps):
        if high - low <= max(tolerance, 4 * RATE_TOLERANCE) * high:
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
        elif reached < level * (1 - RATE_TOLERANCE):
            return best, FAILED
    return best, "max_iterations ended the bisection"


@dataclass(frozen=True, kw_only=True)
class Sdr(GlobalMethod):
    """It reaches `min_rates` at the least total power, or maximises the least R_k / α_k."""

    name: ClassVar[str] = "sdr"

    min_rates: Any = None
    objective: str | None = None
    tolerance: float = 1e-4
    max_iterations: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.objective is not None:
            require_choice("sdr objective", self.objective, ["max-min", LEAST_POWER])
        if (self.min_rates is None) != (self.objective == "max-min"):
            raise InputError(
                'method sdr needs either min_rates, in bit/s/Hz, or objective="max-min"'
            )
        require_number("tolerance", self.tolerance, 0)
        require_count("max_iterations", self.max_iterations)
        import_extra("clarabel", "sca", "method sdr")

    @property
    def goal(self) -> Objective:
        return Objective.MAX_MIN if self.min_rates is None else Objective.SUM

    def criteria(self) -> Criteria | None:
        if self.min_rates is None:
            return None
        return Criteria(objective=self.objective or "sum", min_rates=self.min_rates)

    def substitute(self) -> str:
        objective = "max-min" if self.min_rates is None else LEAST_POWER
        return f'rwmmse-lsa or unfolded with the objective "{objective}"'

    def prepare(self, problem: Problem) -> NetworkOptions:
        super().prepare(problem)
        min_rates, device = None, problem.channels.device
        if self.min_rates is not None:
            asked = real_tensor("min_rates", self.min_rates, device)
            min_rates = expand(problem, "min_rates", asked, "K").reshape(len(problem), -1)
        counted = (problem.weights if min_rates is None else min_rates) > 0
        links = live_links(problem) & counted[..., None, :]
        require_conic_memory(self.name, problem, links, relaxation_bytes)
        numbers = torch.arange(len(problem), device=device)
        return NetworkOptions(min_rates=min_rates, numbers=numbers)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        network, reduction = reduce(problem)
        networks = list(Miso.each_of(network))
        if given.min_rates is None:
            results = [max_min_beams(n, self.tolerance, self.max_iterations) for n in networks]
        else:
            needs = (values.numpy(force=True) for values in (given.min_rates, problem.max_power))
            results = [
                least_power_beams(*arguments) for arguments in zip(networks, *needs, strict=True)
            ]
        found, faults = zip(*results, strict=True)
        for fault in dict.fromkeys(filter(None, faults)):
            assert given.numbers is not None
            numbers = [n for n, f in zip(given.numbers.tolist(), faults, strict=True) if f == fault]
            listed = ", ".join(map(str, numbers[:10])) + (", ..." if len(numbers) > 10 else "")
            outcome = "converged is false" + ", and nothing is sent" * (self.min_rates is not None)
            warn(f"{fault} in network {listed}, where {outcome}")
        run = Run.starting_at(network, State(to_beams(network, list(found))))
        converged = torch.tensor([fault is None for fault in faults], device=run.score.device)
        solution = ChunkSolution.of(run, reduction)._replace(converged=converged)
        if self.objective != LEAST_POWER:
            return solution
        return solution._replace(
            history=ap_powers(problem, solution.precoders).sum(1, keepdim=True)
        )
