"""Opening the file, or drawing the scenario, that the flags of `sources` describe."""

import argparse
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..files.layouts.options import SAMPLE_SETTINGS, ImportOptions
from ..files.loading import OpenProblem, open_problem
from ..problem.problem import Problem
from ..scenarios.paper import Scenario
from ..support.checks import InputError, require_count
from ..support.memory import require_supported_shape
from .scenario_flags import BOOK_FLAGS, SAMPLE_FLAGS, with_default_samples
from .sources import (
    ESTIMATION,
    FILE_ONLY,
    POWERS,
    PRECISIONS,
    SCENARIO_ONLY,
    SCENARIOS,
    SIZE_AXES,
    SQUARE_ONLY,
    file_options,
    given,
)


@dataclass(frozen=True)
class Networks:
    """The networks that the flags ask for, before they are read or drawn.

    Attributes:
        count: how many there are.
        bytes: the most memory that their channels take.
        read: `read(first, end)` gives those from `first` to before `end`. A scenario is always
            drawn from its first network.
        files: the open files, unless the networks are drawn.
    """

    count: int
    bytes: int
    read: Callable[[int, int], Problem]
    files: OpenProblem | None = None


def problem_from(arguments: argparse.Namespace, snr_db: float | None) -> Problem:
    """Read the file, or draw the scenario."""
    with networks_from(arguments, snr_db) as networks:
        return networks.read(0, networks.count)


@contextmanager
def networks_from(arguments: argparse.Namespace, snr_db: float | None) -> Iterator[Networks]:
    """Open the file, or set up the scenario."""
    options = given(arguments, ["cluster_size", "coherent"])
    if (group_size := arguments.group_size) is not None:
        require_count("--group-size", group_size, 1)
        options["coherent"] = False  # until the number of APs is known
    if snr_db is not None:
        options["snr_db"] = snr_db
    sizes, dtype = given(arguments, SIZE_AXES), PRECISIONS.get(arguments.precision)
    if arguments.networks is not None and arguments.networks < 1:
        raise InputError(f"--networks must be at least 1, not {arguments.networks}")
    if not arguments.file:
        scenario = _scenario(arguments, options | sizes, snr_db)
        if group_size is not None:
            scenario = replace(scenario, coherent=_consecutive(scenario.aps, group_size))
        count = arguments.networks or arguments.drawn_networks
        dimensions = (scenario.aps, scenario.ues, scenario.ue_antennas, scenario.ap_antennas)
        require_supported_shape((count, *dimensions))

        def draw(_: int, end: int) -> Problem:
            return scenario.sample(end, arguments.seed or 0).to(dtype=dtype)

        per_entry = (dtype or torch.complex128).itemsize * (scenario.tones or scenario.draws or 1)
        yield Networks(count, per_entry * count * math.prod(dimensions), draw)
        return
    _refuse(
        arguments,
        [*SCENARIO_ONLY, *SAMPLE_FLAGS, *BOOK_FLAGS],
        "is for a drawn scenario, not for a file",
    )
    options |= file_options(arguments)
    options["sizes"] = {SIZE_AXES[n]: v for n, v in sizes.items()} | options.get("sizes", {})
    with open_problem(arguments.file, **options) as files:
        shape = files.shape

        def read(first: int, end: int) -> Problem:
            problem = files.read(first, end).to(dtype=dtype)
            if group_size is not None:
                problem = problem.replace(coherent=_consecutive(shape[1], group_size))
            return problem if arguments.networks is None else problem.as_batch()

        count = min(shape[0], arguments.networks or shape[0])
        require_supported_shape(shape, "; are the axes in the right order?")
        yield Networks(count, 16 * count * files.samples * math.prod(shape[1:]), read, files)


def _consecutive(aps: int, size: int) -> list[int]:
    """Groups of `size` APs in their order, of which the last may be smaller."""
    return [ap // size for ap in range(aps)]


def _scenario(
    arguments: argparse.Namespace, options: dict[str, Any], snr_db: float | None
) -> Scenario:
    file_only = [name for name in FILE_ONLY if name not in SAMPLE_SETTINGS]
    _refuse(arguments, file_only, "is for a file, and none was given")
    if isinstance(arguments.coherent, str):
        raise InputError(
            f"--coherent is {arguments.coherent!r}, but with no file of channels it takes one "
            "integer per AP, as in 0,0,1,1, or no value"
        )
    if arguments.scenario != "square":
        _refuse(arguments, [*SQUARE_ONLY, *BOOK_FLAGS], "needs --scenario square")
    if arguments.pilots is None:
        _refuse(arguments, ["pilot_power", "serve_by_pilot"], "needs --pilots")
    if given(arguments, ["serve_by_pilot"]):
        _refuse(arguments, ["cluster_size"], "cannot go with --serve-by-pilot")
    options = options | given(arguments, ["spread", *SQUARE_ONLY, *ESTIMATION, *BOOK_FLAGS])
    options |= with_default_samples(given(arguments, [*SAMPLE_SETTINGS, *SAMPLE_FLAGS]))
    options |= _scenario_powers(arguments, snr_db)
    return SCENARIOS[arguments.scenario or "paper"](**options)


def _scenario_powers(arguments: argparse.Namespace, snr_db: float | None) -> dict[str, float]:
    """The noise power and the limits in W, where they are given."""
    stated = given(arguments, POWERS)
    ImportOptions.of(stated | {"snr_db": snr_db})  # refuses two ways to say the same
    powers = {}
    for name, values in stated.items():
        if isinstance(values, str) or len(values) > 1:
            raise InputError(
                f"--{name.replace('_', '-')} takes one value for a drawn scenario, not {values!r}"
            )
        value = values[0]
        watts = 10 ** (min(value, 1000) / 10 - 3) if name.endswith("_dbm") else value
        powers[name.removesuffix("_dbm")] = watts
    return powers


def _refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in given(arguments, names):
        raise InputError(f"--{name.replace('_', '-')} {reason}")
