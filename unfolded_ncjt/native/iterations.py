"""Iterations and layers on networks that torch has reduced."""

import ctypes
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.acceleration import StepControl
from ..core.iterates import Duals, Incumbent, Iterates
from ..core.iteration import Balance, UpdateRule
from ..core.network import Network
from ..core.pricing import NewStreams
from ..support.memory import new_output
from .jobs import AdvanceJob, Model, NetworkArrays, PricingJob, UnrollJob, addresses, contiguous
from .threads import run


class _Described(NamedTuple):
    """A network as the library takes it. It moves the `duals` in place, and reads the `memory`."""

    sizes: tuple[int, ...]
    arrays: NetworkArrays
    duals: Duals
    memory: list[Tensor | None]

    @classmethod
    def of(cls, network: Network, beams: Tensor | None = None) -> "_Described":
        links, budgets, duals = network.links, network.budgets, network.duals.map(_own_copy)
        of_aps, error = network.link_channels.of_aps, network.link_channels.ap_error
        fields = of_aps, network.weights, error, network.stream_limit
        samples, sending = network.samples, None
        if beams is not None and samples.hardening:
            sending = samples.any_over_stream(beams.flatten(3).any(3))
        memory = [contiguous(field) for field in (*fields, links.serving, sending)]
        places = 1
        if budgets is not None:
            members = budgets.transmitters.members
            shared = members, links.group, budgets.groups.of_aps, budgets.limits
            memory += [*map(contiguous, (*shared, budgets.first_prices)), duals.budget_prices]
            places = members.shape[2]
        rows, *shape = network.shape
        sizes: tuple[int, ...] = rows // samples.total, *shape, shape[3], links.per_ue, links.groups
        sizes += network.aps, places, budgets is not None, *samples, 1
        arrays = NetworkArrays(addresses(*memory[:6]), addresses(*memory[6:]))
        return cls(sizes, arrays, duals, memory)


def advance(
    rule: UpdateRule,
    network: Network,
    beams: Tensor,
    control: tuple[Tensor, ...],
    count: int,
    incumbent: Incumbent | None,
) -> Iterates:
    """`count` iterations by a `rule`, as `solvers.steps` defines them."""
    described, guarded = _Described.of(network, beams), rule.is_guarded(network)
    previous = control[0] if control else None
    _, *counters = control or StepControl.initial(beams)
    new_beams = beams.new_empty(beams.shape)
    control = (beams.new_empty(beams.shape) if guarded else beams, *map(_own_copy, counters))
    history = network.weights.new_empty(len(beams), count)
    progress = None if incumbent is None else history.new_empty(len(beams))
    incumbent = None if incumbent is None else Incumbent(*map(_own_copy, incumbent))
    outputs = (new_beams, *control, history, progress, described.duals.ue_multipliers)
    outputs += (*(incumbent or (None, None)), None)
    _call(described, (rule, count, network.objective), (beams, previous), outputs)
    memory = control if guarded else ()
    return Iterates(new_beams, memory, history, described.duals, incumbent, progress)


def balance(network: Network, beams: Tensor) -> Balance:
    """As `core.iteration.balance`."""
    described, ues = _Described.of(network, beams), beams.shape[1]
    table = network.weights.new_empty(len(beams), 3 + 2 * ues)
    outputs = (*[None] * 8, described.duals.ue_multipliers, None, None, table)
    _call(described, (UpdateRule.PLAIN, 1, network.objective), (beams, None), outputs)
    means = network.samples.mean(table)
    return Balance(means[:, 0], means[:, 1], means[:, 2], table[:, 3:-ues], means[:, -ues:])


def price_new_streams(network: Network, beams: Tensor) -> NewStreams:
    """As `core.pricing.price_new_streams`."""
    described, given, slots = _Described.of(network), contiguous(beams), beams.shape[:3]
    kept = torch.zeros_like(
        beams[..., 0, :], dtype=torch.bool, memory_format=torch.contiguous_format
    )
    found = NewStreams(network.weights.new_empty(slots), beams.new_zeros(beams.shape[:4]), kept)
    arrays = addresses(given, described.duals.ue_multipliers, *found)
    job = PricingJob(described.sizes, described.arrays, network.objective, arrays)
    run("ncjt_price", False, job, described.sizes, 2)
    return found


def regularised_zf(network: Network) -> Tensor:
    """As `core.starts.regularised_zf` with every stream on, where there are no subbands."""
    return _unrolled(_Described.of(network), network, None, 2, None, None, None, None)


def unroll(
    model: Model, steps: int, network: Network, given: Tensor | None, measures: bool
) -> tuple[Iterates, Tensor, Tensor | None]:
    """Run a model from its start or the `given` beams. Also returns the rates, in bit/s/Hz.

    If it `measures`, the last result is `unfolded.auto_depth.difficulty_of`.
    """
    described, (rows, ues) = _Described.of(network), network.weights.shape
    rates, history = (
        network.weights.new_empty(rows, width, dtype=torch.float64)
        for width in (ues, model.numbers[2] + 1)
    )
    difficulty = rates.new_empty(rows, 2) if measures else None
    beams = _unrolled(
        described, network, model, steps + 2, contiguous(given), rates, history, difficulty
    )
    return Iterates(beams, (), history, described.duals), rates, difficulty


def _unrolled(
    described: _Described, network: Network, model: Model | None, steps: int, *arrays: Tensor | None
) -> Tensor:
    rows, _, ues, antennas, rank = network.shape
    beams = new_output(
        network.link_channels.of_aps, (rows, ues, network.links.per_ue, rank, antennas)
    )
    pointers = model and ctypes.addressof(model), *addresses(beams, *arrays)
    job = UnrollJob(described.sizes, described.arrays, network.objective, pointers)
    run("ncjt_unroll", beams.dtype == torch.complex64, job, described.sizes, steps)
    return beams


def _own_copy(values: Tensor) -> Tensor:
    return values.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


def _call(
    described: _Described,
    numbers: tuple[int, int, int],
    beams: tuple[Tensor | None, ...],
    outputs: tuple[Tensor | None, ...],
) -> None:
    inputs = [contiguous(field) for field in beams]
    job = AdvanceJob(described.sizes, described.arrays, numbers, addresses(*inputs, *outputs))
    run("ncjt_advance", False, job, described.sizes, numbers[1])
