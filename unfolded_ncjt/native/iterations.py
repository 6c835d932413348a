"""Classic iterations on reduced networks."""

import torch
from torch import Tensor

from ..core.acceleration import StepControl
from ..core.iterates import Duals, Incumbent, Iterates
from ..core.iteration import UpdateRule
from ..core.network import Network
from .jobs import AdvanceJob, addresses, contiguous
from .threads import run


def advance(
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    control: tuple[Tensor, ...],
    count: int,
    incumbent: Incumbent | None,
) -> Iterates:
    """`count` iterations by a `rule`, as `solvers.steps` defines them."""
    guarded = rule.is_guarded(network)
    previous, *counters = control or StepControl.initial(beams)
    new_beams = beams.new_empty(beams.shape)
    control = (beams.new_empty(beams.shape) if guarded else beams, *map(_own_copy, counters))
    scores = network.weights.new_empty(len(beams), count)
    ue_multipliers = None if network.ue_multipliers is None else _own_copy(network.ue_multipliers)
    first = incumbent
    incumbent = None if incumbent is None else Incumbent(*map(_own_copy, incumbent))
    outputs = (new_beams, *control, scores, ue_multipliers, *(incumbent or (None, None)), None)
    _call(rule, network, count, (beams, previous), outputs)
    memory, duals = control if guarded else (), Duals(ue_multipliers)
    if first is None:
        return Iterates(new_beams, memory, scores, duals)
    history = scores.cummax(1).values.maximum(first.score[:, None])
    return Iterates(new_beams, memory, history, duals, incumbent, progress=scores[:, -1])


def benefit_and_cost(network: Network, beams: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `core.iteration.benefit_and_cost`."""
    table = network.weights.new_empty(len(beams), 2 + beams.shape[1])
    outputs = (*[None] * 6, contiguous(network.ue_multipliers), None, None, table)
    _call(UpdateRule.PLAIN, network, 1, (beams, None), outputs)
    return table[:, 0], table[:, 1], table[:, 2:]


def _own_copy(values: Tensor) -> Tensor:
    return values.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


def _call(
    rule: UpdateRule,
    network: Network,
    count: int,
    beams: tuple[Tensor | None, ...],
    outputs: tuple[Tensor | None, ...],
) -> None:
    fields = (network.channels, network.weights, network.error, network.stream_limit)
    inputs = [contiguous(field) for field in (*fields, network.links.serving, *beams)]
    sizes = (*network.channels.shape, network.channels.shape[4], network.links.per_ue)
    job = AdvanceJob(sizes, (rule, count, network.objective), addresses(*inputs, *outputs))
    run("ncjt_advance", False, job, sizes, count)
