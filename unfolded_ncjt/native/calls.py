"""Handing tensors to the compiled library, on as many threads as torch is set to use."""

import ctypes
import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch
from torch import Tensor

from ..core.acceleration import Advanced, Held, Pace
from ..core.iteration import Rule
from ..core.network import Network
from ..core.objectives import Objective
from ..core.problem import Problem, has_error
from . import build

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
    _run("ncjt_advance", AdvanceJob(numbers, _addresses(arrays)), len(beams))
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
    _run(
        "ncjt_unfold",
        UnfoldJob(problem.shape, model, single, objective, _addresses(arrays)),
        networks,
    )
    return streams, rates, history


def _plain(values: Tensor) -> Tensor:
    """The values, laid out in memory as the library reads them."""
    return values.detach().resolve_conj().resolve_neg().contiguous()


def _inputs(*fields: Tensor | None) -> list[Tensor | None]:
    return [None if field is None else _plain(field) for field in fields]


def _addresses(arrays: Sequence[Tensor | None]) -> tuple[int | None, ...]:
    return tuple(None if array is None else array.data_ptr() for array in arrays)


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork. Threads start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="ncjt")


def _run(name: str, job: ctypes.Structure, networks: int) -> None:
    function: Any = getattr(build.library(), name)
    counter = Index(0)
    arguments = ctypes.byref(job), ctypes.byref(counter)
    others = range(min(torch.get_num_threads(), networks) - 1)
    helpers = []
    try:
        helpers += [_helpers(os.getpid()).submit(function, *arguments) for _ in others]
        failed = function(*arguments)
    finally:
        # Even when interrupted, the arrays must outlive the threads that write to them.
        counter.value = networks
        wait(helpers)
    if failed:
        raise MemoryError("the native path could not allocate its working memory")
