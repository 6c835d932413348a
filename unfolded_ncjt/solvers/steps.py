"""A few iterations at a time, in the form that the loop repeats."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .. import native
from ..iteration.acceleration import StepControl, accelerated_iteration
from ..iteration.iterates import Incumbent, Iterates, Memory
from ..iteration.reception import receive
from ..iteration.step import (
    BenefitAndCost,
    UpdateRule,
    benefit_and_cost,
    exact_iteration,
    screening_iteration,
)
from ..iteration.updates import with_updated_multipliers
from ..network.budgets import PRICE_STEP
from ..network.network import Network
from ..network.objectives import Objective
from ..network.repricing import feasible, repriced, with_prices
from ..numerics.indexing import choose

Stepper = Callable[[Network, Tensor, Memory, int], Iterates]
"""Runs that many iterations from the given beams. Every iterative method is one."""


def wmmse_stepper(rule: UpdateRule, backend: str) -> Stepper:
    """The WMMSE iteration on a backend."""
    return partial(_steps, native.advance if backend == "native" else _advance, rule)


def measured(network: Network, beams: Tensor, backend: str) -> BenefitAndCost:
    """The `benefit_and_cost` of the beams, on a backend."""
    return (native.benefit_and_cost if backend == "native" else benefit_and_cost)(network, beams)


def _steps(
    advance: Callable[..., Iterates],
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    memory: Memory,
    count: int,
) -> Iterates:
    """The score may fall while dual variables settle, so such a run returns its incumbent."""
    has_duals = network.objective is Objective.MAX_MIN or network.budgets is not None
    if not has_duals or not rule.is_guarded(network):
        return advance(rule, network, beams, memory, count, None)
    moving, least, *control = memory or (beams, torch.full_like(network.weights[:, 0], -1))
    found = advance(rule, network, moving, tuple(control), count, Incumbent(beams, least))
    assert found.incumbent is not None
    memory = (found.beams, found.incumbent.score, *found.memory)
    return found._replace(beams=found.incumbent.beams, memory=memory, incumbent=None)


def _advance(
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    control: Memory,
    count: int,
    incumbent: Incumbent | None,
) -> Iterates:
    """Iterate. With an `incumbent`, the history is its score. One of score −1 is none yet."""
    is_first, guarded = not control, rule.is_guarded(network)
    beams = feasible(network, beams) if is_first else beams
    reception = receive(network, beams)
    last = StepControl(*control) if control else StepControl.initial(beams)
    guess, previous, scores = None, None, []
    if incumbent is not None and network.budgets is not None and is_first:
        incumbent = Incumbent(beams, reception.score(network).detach())
    for _ in range(count):
        if guarded:
            network, ue_step = with_updated_multipliers(network, reception, last.ue_step)
            last = last if ue_step is None else last._replace(ue_step=ue_step)
            beams, reception, last = accelerated_iteration(
                network, beams, reception, last, rule is UpdateRule.ACCELERATED
            )
            previous = last.previous
        elif rule in (UpdateRule.SCREENING, UpdateRule.FULL_POWER_SCREENING):
            full_power = rule is UpdateRule.FULL_POWER_SCREENING
            beams, previous = screening_iteration(network, beams, reception, previous, full_power)
        else:
            select, align = rule is not UpdateRule.PLAIN, rule is UpdateRule.ALIGNING
            beams, guess = exact_iteration(network, beams, reception, guess, select, align)
        if (budgets := network.budgets) is not None:
            network, beams, previous = repriced(network, beams, previous, PRICE_STEP)
            last = last if previous is None else last._replace(previous=previous)
            if incumbent is not None:
                best = with_prices(network, incumbent.beams, budgets.prices)
                incumbent = incumbent._replace(beams=best)
        if budgets is not None or not guarded:
            reception = receive(network, beams)
        score = reception.score(network).detach()
        if incumbent is not None:
            best = choose(score > incumbent.score, beams, incumbent.beams)
            incumbent = Incumbent(best, incumbent.score.fmax(score))
        scores.append(score if incumbent is None else incumbent.score)
    history, progress = torch.stack(scores, 1), None if incumbent is None else score
    return Iterates(beams, last if guarded else (), history, network.duals, incumbent, progress)
