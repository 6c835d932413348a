"""A few iterations at a time, in the form that the loop repeats."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .. import native
from ..core.acceleration import StepControl, accelerated_iteration
from ..core.iterates import Incumbent, Iterates, Memory, choose
from ..core.iteration import UpdateRule, exact_iteration, screening_iteration
from ..core.network import Network
from ..core.objectives import Objective
from ..core.reception import receive
from ..core.updates import with_updated_multipliers

Stepper = Callable[[Network, Tensor, Memory, int], Iterates]
"""Runs that many iterations from the given beams. Every iterative method is one."""


def wmmse_stepper(rule: UpdateRule, backend: str) -> Stepper:
    """The WMMSE iteration on a backend."""
    return partial(_steps, native.advance if backend == "native" else _advance, rule)


def _steps(
    advance: Callable[..., Iterates],
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    memory: Memory,
    count: int,
) -> Iterates:
    """The least rate may fall while the UE multipliers settle, so max-min returns its incumbent."""
    if network.objective is not Objective.MAX_MIN or not rule.is_guarded(network.objective):
        return advance(rule, network, beams, memory, count, None)
    moving, least, *control = memory or (beams, torch.full_like(network.weights[:, 0], -1))
    found = advance(rule, network, moving, tuple(control), count, Incumbent(beams, least))
    assert found.incumbent is not None
    history = torch.maximum(found.history.cummax(1).values, least[:, None])
    memory = (found.beams, found.incumbent.score, *found.memory)
    best, progress = found.incumbent.beams, found.history[:, -1]
    return Iterates(best, memory, history, found.ue_multipliers, progress=progress)


def _advance(
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    control: Memory,
    count: int,
    incumbent: Incumbent | None,
) -> Iterates:
    reception = receive(network, beams)
    guess, previous, scores = None, None, []
    for _ in range(count):
        if rule.is_guarded(network.objective):
            network = with_updated_multipliers(network, reception)
            last = StepControl(*control) if control else StepControl.initial(beams)
            beams, reception, control = accelerated_iteration(
                network, beams, reception, last, rule is UpdateRule.ACCELERATED
            )
        elif rule in (UpdateRule.SCREENING, UpdateRule.FULL_POWER_SCREENING):
            full_power = rule is UpdateRule.FULL_POWER_SCREENING
            beams, previous = screening_iteration(network, beams, reception, previous, full_power)
            reception = receive(network, beams)
        else:
            select, align = rule is not UpdateRule.PLAIN, rule is UpdateRule.ALIGNING
            beams, guess = exact_iteration(network, beams, reception, guess, select, align)
            reception = receive(network, beams)
        score = reception.score(network).detach()
        scores.append(score)
        if incumbent is not None:
            best = choose(score > incumbent.score, beams, incumbent.beams)
            incumbent = Incumbent(best, incumbent.score.maximum(score))
    return Iterates(beams, control, torch.stack(scores, 1), network.ue_multipliers, incumbent)
