"""Iterations and layers on networks that torch has reduced."""

from typing import Any

import torch
from torch import Tensor

from ..iteration.acceleration import StepControl
from ..iteration.iterates import Incumbent, Iterates
from ..iteration.new_streams import NewStreams
from ..iteration.step import BenefitAndCost, UpdateRule
from ..network.network import Duals, Network
from ..support.memory import new_output
from .jobs import Structure, sizes_of, structure
from .threads import run


def _described(network: Network, beams: Tensor | None = None) -> tuple[dict[str, Any], Duals]:
    """The fields that every job has of its networks, and the duals, which it moves in place."""
    links, budgets, duals = network.links, network.budgets, network.duals.map(_own_copy)
    samples, sending, shared = network.samples, None, structure("BudgetArrays")()
    if beams is not None and samples.hardening:
        sending = samples.any_over_stream(beams.flatten(3).any(3))
    if budgets is not None:
        shared = structure("BudgetArrays")(
            members=budgets.transmitters.members,
            group_of_transmitter=links.group,
            group_of_ap=budgets.groups.of_aps,
            limits=budgets.limits,
            first_prices=budgets.first_prices,
            prices=duals.budget_prices,
        )
    sizes = sizes_of(
        network.shape,
        samples,
        rank=network.shape[4],
        per_ue=links.per_ue,
        groups=links.groups,
        aps=network.aps,
        places=1 if budgets is None else budgets.transmitters.sizes.places,
        is_shared=budgets is not None,
    )
    arrays = structure("NetworkArrays")(
        channels=network.link_channels.of_aps,
        weights=network.weights,
        errors=network.link_channels.ap_error,
        limits=network.stream_limit,
        serving=links.serving,
        sending=sending,
        budgets=shared,
    )
    return {"sizes": sizes, "network": arrays, "objective": network.objective}, duals


def advance(
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    control: tuple[Tensor, ...],
    count: int,
    incumbent: Incumbent | None,
) -> Iterates:
    """`count` iterations by a `rule`, as `solvers.steps` defines them."""
    guarded, previous = rule.is_guarded(network), control[0] if control else None
    levels, growths, accepted, ue_steps = map(
        _own_copy, (control or StepControl.initial(beams))[1:]
    )
    new_beams = beams.new_empty(beams.shape)
    new_previous = beams.new_empty(beams.shape) if guarded else None
    history = network.weights.new_empty(len(beams), count)
    progress = None if incumbent is None else history.new_empty(len(beams))
    incumbent = None if incumbent is None else Incumbent(*map(_own_copy, incumbent))
    duals = _advanced(
        network,
        beams,
        rule=rule,
        count=count,
        previous=previous,
        new_beams=new_beams,
        new_previous=new_previous,
        levels=levels,
        growths=growths,
        accepted_counts=accepted,
        ue_steps=ue_steps,
        history=history,
        progress=progress,
        best_beams=incumbent and incumbent.beams,
        best_scores=incumbent and incumbent.score,
    )
    memory = () if new_previous is None else (new_previous, levels, growths, accepted, ue_steps)
    return Iterates(new_beams, memory, history, duals, incumbent, progress)


def benefit_and_cost(network: Network, beams: Tensor) -> BenefitAndCost:
    """As `iteration.step.benefit_and_cost`."""
    ues = beams.shape[1]
    table = network.weights.new_empty(len(beams), 3 + 2 * ues)
    _advanced(network, beams, rule=UpdateRule.PLAIN, count=1, measured=table)
    means = network.samples.mean(table)
    return BenefitAndCost(means[:, 0], means[:, 1], means[:, 2], table[:, 3:-ues], means[:, -ues:])


def _advanced(network: Network, beams: Tensor, **fields: Any) -> Duals:
    described, duals = _described(network, beams)
    fields |= described | {"beams": beams, "ue_multipliers": duals.ue_multipliers}
    run("ncjt_advance", False, structure("AdvanceJob")(**fields), fields["count"])
    return duals


def best_new_streams(network: Network, beams: Tensor) -> NewStreams:
    """As `iteration.new_streams.best_new_streams`."""
    described, duals = _described(network)
    gains, entering = network.weights.new_empty(beams.shape[:3]), beams.new_zeros(beams.shape[:4])
    kept = beams.new_zeros(beams[..., 0, :].shape, dtype=torch.bool)
    found = {"gains": gains, "entering": entering, "kept": kept}
    job = structure("NewStreamsJob")(
        beams=beams, ue_multipliers=duals.ue_multipliers, **described, **found
    )
    run("ncjt_new_streams", False, job, 2)
    return NewStreams(gains, entering, kept)


def regularised_zf(network: Network) -> Tensor:
    """As `iteration.starts.regularised_zf` with every stream on, where there are no subbands."""
    return _unrolled(network, 2)[0]


def unroll(
    model: Structure, steps: int, network: Network, given: Tensor | None, measures: bool
) -> tuple[Iterates, Tensor, Tensor | None]:
    """Run a model from its start or the `given` beams. Also returns the rates, in bit/s/Hz.

    If it `measures`, the last result is `unfolded.auto_depth.difficulty_of`.
    """
    rows, ues = network.weights.shape
    rates, history = (
        network.weights.new_empty(rows, width, dtype=torch.float64)
        for width in (ues, model.depth + 1)
    )
    difficulty = rates.new_empty(rows, 2) if measures else None
    found = {"rates": rates, "history": history, "difficulty": difficulty}
    beams, duals = _unrolled(network, steps + 2, model=model, given=given, **found)
    return Iterates(beams, (), history, duals), rates, difficulty


def _unrolled(network: Network, steps: int, **fields: Any) -> tuple[Tensor, Duals]:
    (rows, _, ues, antennas, rank), (described, duals) = network.shape, _described(network)
    shape = rows, ues, network.links.per_ue, rank, antennas
    beams = new_output(network.link_channels.of_aps, shape)
    job = structure("UnrollJob")(beams=beams, **described, **fields)
    run("ncjt_unroll", beams.dtype == torch.complex64, job, steps)
    return beams, duals


def _own_copy(values: Tensor) -> Tensor:
    return values.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
