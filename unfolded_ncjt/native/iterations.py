"""Iterations and layers on networks that torch has reduced."""

from typing import Any

import torch
from torch import Tensor

from ..iteration.acceleration import Accelerated, Pace
from ..iteration.benefits import BenefitAndCost
from ..iteration.new_streams import NewStreams
from ..iteration.policies import Balancing, Exact, Screening
from ..iteration.state import State
from ..iteration.step import Policy
from ..network.network import Network
from ..network.objectives import Objective
from ..support.memory import new_output
from .jobs import Structure, sizes_of, structure
from .threads import run

POLICIES = (Exact, Accelerated, Screening, Balancing)
"""In the order of advance.hpp."""
EXPANDED = len(Objective)
"""The objective of networks that have an `Expansion`, as in objectives.hpp."""


def _described(network: Network, state: State, sent: bool = False) -> dict[str, Any]:
    """The fields that every job has of its networks. It moves the `state`'s prices in place.

    With `sent`, only the links that have a stream are kept.
    """
    links, budgets = network.links, network.budgets
    samples, sending, shared = network.samples, None, structure("BudgetArrays")()
    if sent and samples.hardening:
        sending = samples.any_over_stream(state.beams.flatten(3).any(3))
    if budgets is not None:
        shared = structure("BudgetArrays")(
            members=budgets.transmitters.members,
            group_of_transmitter=links.group,
            group_of_ap=budgets.groups.of_aps,
            limits=budgets.limits,
            first_prices=budgets.first_prices,
            prices=state.budget_prices,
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
    expansion = {} if network.expansion is None else network.expansion._asdict()
    arrays = structure("NetworkArrays")(
        channels=network.link_channels.of_aps,
        weights=network.weights,
        errors=network.link_channels.ap_error,
        ue_antennas=network.ue_antennas,
        limits=network.stream_limit,
        is_linear=network.is_linear,
        expansion=structure("ExpansionArrays")(**expansion),
        serving=links.serving,
        keeps_nulls=network.keeps_nulls,
        sending=sending,
        budgets=shared,
    )
    objective = EXPANDED if expansion else network.objective
    return {"sizes": sizes, "network": arrays, "objective": objective}


def advance(policy: Policy, network: Network, state: State, count: int) -> tuple[State, Tensor]:
    """`count` steps of a `policy`, as `engine.backend` defines them."""
    beams, guarded = state.beams, isinstance(policy, Accelerated)
    pace = Pace(*map(_own_copy, state.memory or Pace.initial(beams)))
    history = network.weights.new_empty(len(beams), count)
    new = _with_own_duals(state)._replace(beams=beams.new_empty(beams.shape))
    if network.expansion is not None:
        rates, powers = (history.new_empty(len(beams), n) for n in (beams.shape[1], network.aps))
        new = new._replace(outcome=(rates, powers))
    if guarded:
        new = new._replace(previous=beams.new_empty(beams.shape), memory=pace)
    if state.best is not None and state.best_score is not None:
        best, best_score = _own_copy(state.best), _own_copy(state.best_score)
        new = new._replace(best=best, best_score=best_score, score=history.new_empty(len(beams)))
    job = structure("AdvanceJob")(
        **_described(network, new._replace(beams=beams), sent=True),
        policy=POLICIES.index(type(policy)),
        **vars(policy),
        count=count,
        beams=beams,
        previous=state.previous,
        new_beams=new.beams,
        new_previous=new.previous,
        levels=pace.level,
        growths=pace.growth,
        accepted_counts=pace.accepted,
        ue_steps=pace.ue_step,
        history=history,
        rates=new.outcome and new.outcome[0],
        powers=new.outcome and new.outcome[1],
        scores=new.score,
        ue_multipliers=new.ue_multipliers,
        best_beams=new.best,
        best_scores=new.best_score,
    )
    run("ncjt_advance", False, job, count)
    return new, history


def benefit_and_cost(network: Network, state: State) -> BenefitAndCost:
    """As `iteration.benefits.benefit_and_cost`."""
    rows, ues = network.weights.shape
    table = network.weights.new_empty(rows, 3 + 2 * ues)
    fields = {"beams": state.beams, "ue_multipliers": state.ue_multipliers, "measured": table}
    job = structure("AdvanceJob")(**_described(network, state, sent=True), **fields)
    run("ncjt_advance", False, job, 1)
    means = network.samples.mean(table)
    return BenefitAndCost(means[:, 0], means[:, 1], means[:, 2], table[:, 3:-ues], means[:, -ues:])


def best_new_streams(network: Network, state: State) -> NewStreams:
    """As `iteration.new_streams.best_new_streams`."""
    beams = state.beams
    gains, entering = network.weights.new_empty(beams.shape[:3]), beams.new_zeros(beams.shape[:4])
    kept = beams.new_zeros(beams[..., 0, :].shape, dtype=torch.bool)
    found = {"gains": gains, "entering": entering, "kept": kept}
    job = structure("NewStreamsJob")(
        beams=beams, ue_multipliers=state.ue_multipliers, **_described(network, state), **found
    )
    run("ncjt_new_streams", False, job, 2)
    return NewStreams(gains, entering, kept)


def regularised_zf(network: Network) -> Tensor:
    """As `iteration.starts.regularised_zf` with every stream on, where there are no subbands."""
    return _unrolled(network, 2).beams


def unroll(
    model: Structure, steps: int, network: Network, given: Tensor | None, measures: bool
) -> tuple[State, Tensor, Tensor, Tensor | None]:
    """Run a model from its start or the `given` beams.

    Also returns its history, its rates in bit/s/Hz and, if it `measures`, the
    `unfolded.evidence.evidence_of` its answer.
    """
    rows, ues = network.weights.shape
    rates, history = (
        network.weights.new_empty(rows, width, dtype=torch.float64)
        for width in (ues, model.depth + 1)
    )
    evidence = rates.new_empty(rows, 4) if measures else None
    found = {"rates": rates, "history": history, "evidence": evidence}
    state = _unrolled(network, steps + 2, model=model, given=given, **found)
    return state, history, rates, evidence


def _unrolled(network: Network, steps: int, **fields: Any) -> State:
    rows, _, ues, antennas, rank = network.shape
    shape = rows, ues, network.links.per_ue, rank, antennas
    beams = new_output(network.link_channels.of_aps, shape)
    state = _with_own_duals(State(beams, None, network.budgets and network.budgets.prices))
    job = structure("UnrollJob")(beams=beams, **_described(network, state), **fields)
    run("ncjt_unroll", beams.dtype == torch.complex64, job, steps)
    return state


def _with_own_duals(state: State) -> State:
    duals = (None if x is None else _own_copy(x) for x in state[1:3])
    return State(state.beams, *duals)  # type: ignore[arg-type]


def _own_copy(values: Tensor) -> Tensor:
    return values.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
