"""Handing tensors to the compiled library."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.acceleration import Advanced, Held, Pace
from ..core.iteration import Rule
from ..core.network import Network
from ..core.objectives import Objective
from ..core.problem import Problem, has_error
from .threads import run

Index, Address = ctypes.c_int64, ctypes.c_void_p


class AdvanceJob(ctypes.Structure):
    """As in classic.hpp: networks, four sizes, slots, rule, count, objective and the arrays."""

    _fields_ = (("numbers", Index * 9), ("arrays", Address * 16))


class Model(ctypes.Structure):
    """As in controller.hpp."""

    _fields_ = (("shape", Index * 4), ("parameters", Address), ("constants", ctypes.c_double * 6))


class UnfoldJob(ctypes.Structure):
    """As in unfolded.hpp: networks and four sizes, the model, precision, objective and arrays."""

    _fields_ = (
        ("numbers", Index * 5),
        ("model", Model),
        ("single", Index),
        ("objective", Index),
        ("arrays", Address * 11),
    )


def advance(
    rule: Rule,
    network: Network,
    beams: Tensor,
    pace: tuple[Tensor, ...],
    count: int,
    held: Held | None,
) -> Advanced:
    """`count` iterations by a `rule`, as `solvers.steps` defines them."""
    beams, guarded = _plain(beams), rule.is_guarded(network.objective)
    previous, *counters = pace or Pace.at_rest(beams)
    new_beams = torch.empty_like(beams)
    pace = (torch.empty_like(beams) if guarded else beams, *map(torch.clone, counters))
    scores = network.weights.new_empty(len(beams), count)
    emphasis = None if network.emphasis is None else _plain(network.emphasis).clone()
    held = None if held is None else Held(*(_plain(field).clone() for field in held))
    fields = (network.channels, network.weights, network.error, network.stream_limit)
    inputs = _inputs(*fields, network.links.slot, beams, previous)
    arrays = [*inputs, new_beams, *pace, scores, emphasis, *(held or (None, None))]
    numbers = (*network.channels.shape, network.links.per_ue, rule, count, network.objective)
    job = AdvanceJob(numbers, _addresses(arrays))
    run("ncjt_advance", job, network.channels.shape, network.channels.shape[4], count)
    return Advanced(new_beams, pace if guarded else (), scores, emphasis, held)


def unfold(
    problem: Problem,
    objective: Objective,
    shape: tuple[int, int, int, int],
    parameters: Tensor,
    constants: Sequence[float],
    precoders: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Run a model, described as `Model` in controller.hpp lists it, into contiguous `precoders`.

    Returns the streams, the rates in bit/s/Hz, and the scores in nats from the start on.
    """
    networks, aps, ues, _, _ = problem.shape
    streams = problem.ue_antennas.new_empty(networks, aps, ues)
    rates = problem.weights.new_empty(networks, ues)
    history = problem.weights.new_empty(networks, shape[0] + 1)
    error = problem.error_power if has_error(problem) else None
    fields = (problem.noise_power, problem.max_power, problem.weights, error, problem.serving)
    inputs = _inputs(problem.channels, *fields, problem.ue_antennas)
    arrays = [*inputs, precoders, streams, rates, history]
    model = Model(shape, parameters.data_ptr(), tuple(constants))
    single = problem.channels.dtype == torch.complex64
    job = UnfoldJob(problem.shape, model, single, objective, _addresses(arrays))
    rank = min(problem.shape[4], ues * problem.shape[3])
    run("ncjt_unfold", job, problem.shape, rank, shape[0] + problem.shape[4] // rank)
    return streams, rates, history


def _plain(values: Tensor) -> Tensor:
    """The values, laid out in memory as the library reads them."""
    return values.detach().resolve_conj().resolve_neg().contiguous()


def _inputs(*fields: Tensor | None) -> list[Tensor | None]:
    return [None if field is None else _plain(field) for field in fields]


def _addresses(arrays: Sequence[Tensor | None]) -> tuple[int | None, ...]:
    return tuple(None if array is None else array.data_ptr() for array in arrays)
