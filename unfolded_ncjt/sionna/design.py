"""Running a method or a module so that no link gets more streams than it has slots."""

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from ..methods import TABLE, configure, solve
from ..numerics.linalg import ranks
from ..problem.channels import link_gains
from ..problem.parts import in_parts, split
from ..problem.problem import Problem, designed_for, groups_of, stream_limits
from ..scoring.feasibility import make_feasible
from ..support.checks import InputError, require_choice
from ..unfolded.model import UnfoldedModel

MODEL_OPTIONS = ("objective", "layers", "starts", "max_streams")
"""Those that a model takes both when it is called and in `solve`."""
ALLOCATING = ("rwmmse-lsa", "rwmmse-lus")


def require_options(method: str | nn.Module, options: dict[str, Any]) -> None:
    """Refuse an unknown method, and options that it does not take."""
    if isinstance(method, UnfoldedModel):
        for name in options:
            require_choice("option for a model", name, MODEL_OPTIONS)
        configure("unfolded", options | {"checkpoint": method})
    elif not isinstance(method, nn.Module):
        configure(method, options)
    elif options:
        raise InputError(f"a module of your own takes no options, but got {', '.join(options)}")


def design(
    problem: Problem, slots: Tensor, method: str | nn.Module, options: dict[str, Any]
) -> Tensor:
    """Precoders [B, S, I, K, M, ·] that have at most `slots` [B, I, K] streams on a link."""
    if isinstance(method, nn.Module) and not isinstance(method, UnfoldedModel):
        return make_feasible(problem, method(problem))
    slots = (slots * problem.serving).clamp(max=problem.shape[3])
    name = method if isinstance(method, str) else "unfolded"
    fields = {field.name for field in dataclasses.fields(TABLE[name])}
    limits = groups_of(problem).max(slots).sum(1).clamp(max=problem.shape[3])
    if "max_streams" in fields:
        own = designed_for(problem, max_streams=options.get("max_streams"))
        limits = limits.minimum(stream_limits(own))
        options = options | {"max_streams": limits}
    else:
        limits = stream_limits(problem)
    # `max_streams` cannot hold a link to fewer streams than its UE may have in all.
    short = (problem.serving & (slots < limits[:, None])).flatten(1).any(1)
    if not short.any():
        return _run(problem, method, options)
    if (parts := split(short)) is None:
        return _within_slots(problem, slots, method, options)

    def of_part(index: Tensor) -> list[Tensor]:
        own = {"max_streams": limits[index]} if "max_streams" in fields else {}
        return [design(problem[index], slots[index], method, options | own)]

    return in_parts(parts, of_part)[0]


def _run(problem: Problem, method: str | UnfoldedModel, options: dict[str, Any]) -> Tensor:
    if isinstance(method, str):
        return solve(problem, method, **options).precoders
    if torch.is_grad_enabled() and any(weight.requires_grad for weight in method.parameters()):
        if "start" not in options:
            return method(problem, **options)
        # Only `solve` takes a start, and it keeps a graph only if an input asks for one.
        options["start"].requires_grad_()
    return solve(problem, "unfolded", checkpoint=method, **options).precoders


def _within_slots(
    problem: Problem, slots: Tensor, method: str | UnfoldedModel, options: dict[str, Any]
) -> Tensor:
    """Begin with the streams that fit, and never switch on another."""
    name = method if isinstance(method, str) else "unfolded"
    if any(field.name == "streams" for field in dataclasses.fields(TABLE[name])):
        streams = _even_share(problem, slots) if options.get("stream_limit", True) else slots
        return _run(problem, method, {"streams": streams} | options)
    if name != "unfolded" and name not in ALLOCATING:
        return _run(problem, method, options)

    for option, harmless in {"starts": 1, "restarts": 0, "moves": False, "start": None}.items():
        given = options.get(option, harmless)
        if not (isinstance(given, int | None) and given == harmless):
            _refuse_search(option)
    if options.get("layers") == "auto":
        _refuse_search('layers="auto"')
    if name == "unfolded":
        start = solve(problem, "rzf", streams=_even_share(problem, slots)).precoders
        return _run(problem, method, options | {"start": start})
    start = solve(problem, "rzf", streams=slots, stream_limit=False).precoders
    return _run(problem, method, options | {"start": start, "moves": False})


def _refuse_search(option: str) -> None:
    raise InputError(
        f"{option} may switch on more streams than stream_management and tx_power allow; leave it "
        "out, or give each receiver one transmitter, or as many streams from each as it has "
        "antennas"
    )


def _even_share(problem: Problem, slots: Tensor) -> Tensor:
    """Deal each UE's N streams [B, I, K] out to its transmitters in turn, the strongest first."""
    antennas, groups = problem.shape[3], groups_of(problem)
    gains = link_gains(problem.channels) * problem.max_power.detach()[..., None]
    gains, transmitters = groups.sum(gains * problem.serving), groups.total
    aps, places = slots.shape[1] // transmitters, ranks(gains, 1)
    rounds = torch.arange(antennas, device=slots.device)
    is_open = (rounds < slots[:, ::aps, :, None]) & (gains > 0)[..., None]
    turns = torch.where(is_open, rounds * transmitters + places[..., None], antennas * transmitters)
    last = turns.transpose(1, 2).flatten(2).kthvalue(antennas, 2).values
    return groups.at_aps((is_open & (turns <= last[:, None, :, None])).sum(3))
