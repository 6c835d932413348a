"""A few iterations at a time, in the form that the loop repeats."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import native
from ..core.acceleration import Advanced, Incumbent, StepControl, accelerated_iteration, choose
from ..core.iteration import UpdateRule, exact_iteration, screening_iteration
from ..core.network import Network
from ..core.objectives import Objective
from ..core.reception import receive
from ..core.updates import with_updated_multipliers

Memory = tuple[Tensor, ...]
"""What a stepper carries from one call to the next, each with a B axis. Empty at first."""


class Iterates(NamedTuple):
    """What a stepper returns after some iterations.

    Attributes:
        beams: [B, K, L, R, N].
        memory: what to give its next call.
        history: [B, iterations], the score after each, in nats.
        progress: [B]. A stepper that returns its best beams so far gives the score of its latest
            ones here, so that a flat history is not taken for convergence.
        stuck: [B], the networks on which it has failed. They stop without having converged.
        ue_multipliers: [B, K] under a fair objective, and otherwise None.
    """

    beams: Tensor
    memory: Memory
    history: Tensor
    progress: Tensor | None = None
    stuck: Tensor | None = None
    ue_multipliers: Tensor | None = None


Stepper = Callable[[Network, Tensor, Memory, int], Iterates]
"""Runs that many iterations from the given beams. Every iterative method is one."""


def wmmse_stepper(rule: UpdateRule, backend: str) -> Stepper:
    """The WMMSE iteration on a backend."""
    return partial(_steps, native.advance if backend == "native" else _advance, rule)


def _steps(
    advance: Callable[..., Advanced],
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    memory: Memory,
    count: int,
) -> Iterates:
    """The least rate may fall while the UE multipliers settle, so max-min returns its incumbent."""
    if network.objective is not Objective.MAX_MIN or not rule.is_guarded(network.objective):
        found = advance(rule, network, beams, memory, count, None)
        return Iterates(
            found.beams, found.control, found.scores, ue_multipliers=found.ue_multipliers
        )
    moving, least, *control = memory or (beams, torch.full_like(network.weights[:, 0], -1))
    found = advance(rule, network, moving, tuple(control), count, Incumbent(beams, least))
    assert found.incumbent is not None
    history = torch.maximum(found.scores.cummax(1).values, least[:, None])
    memory = (found.beams, found.incumbent.score, *found.control)
    return Iterates(
        found.incumbent.beams, memory, history, found.scores[:, -1], None, found.ue_multipliers
    )


def _advance(
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    control: Memory,
    count: int,
    incumbent: Incumbent | None,
) -> Advanced:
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
    return Advanced(beams, control, torch.stack(scores, 1), network.ue_multipliers, incumbent)
