"""Answering one call of `ncjt_solve.m`.

The function saves `options.mat` and `channels.mat` in a folder of its own. It then loads
`reply.mat`, which has `warnings` and either `solution` or `error`. All text is bytes of UTF-8.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat
from torch import Tensor

from ..files.containers.detection import open_container
from ..files.containers.variable import cell_array, to_numpy
from ..files.layouts.axes import format_layout
from ..files.layouts.culprits import naming_entries
from ..files.layouts.importing import ProblemReader
from ..files.layouts.like_channels import from_like_channels, like_channels
from ..files.own_formats.solutions import save_solution
from ..files.own_formats.storage import MAT_LIMIT
from ..files.precoders import DEFAULT_LAYOUT, STREAM, SUBBANDS_LAYOUT
from ..methods import configure, solve
from ..problem.precoders import precoder_shape
from ..problem.problem import Problem, has_sample_axis
from ..problem.solution import Solution
from ..support.atomic import replacing
from ..support.checks import InputError, as_tensor
from . import sources
from .matlab_indices import from_one
from .matlab_options import CHANNELS, parse_options
from .matlab_order import warn_of_flat_values
from .networks import networks_from
from .solve import description, method_options, read_whole
from .summary import Summary

PER_UE_OR_AP = ("min_rates", "max_streams", "circuit_power", "amplifier_efficiency")


def answer(folder: Path) -> None:
    """Solve the call that is saved in `folder`, and write the reply there."""
    options, channels = folder / "options.mat", folder / "channels.mat"

    def reworded(message: object) -> NDArray[np.uint8]:
        """A message without the temporary files, which the caller has never seen."""
        text = str(message).replace(f" in {channels}", "").replace(f" in {options}", "")
        text = text.replace(str(channels), CHANNELS).replace(f"{options}:", "")
        return _utf8(from_one(text, arguments.axes))

    reply: dict[str, Any] = {}
    arguments = argparse.Namespace(axes=())
    with open_container(options) as given, warnings.catch_warnings(record=True) as caught:
        try:
            reply["solution"] = _solve(parse_options(given, channels, arguments))
        except InputError as error:
            reply["error"] = reworded(error)
    messages = dict.fromkeys(str(each.message) for each in caught)
    reply["warnings"] = cell_array(list(map(reworded, messages)))
    with replacing(folder / "reply.mat") as scratch, scratch.open("wb") as stream:
        savemat(stream, reply, oned_as="column")


def _solve(arguments: argparse.Namespace) -> dict[str, Any]:
    """Do what `ncjt solve` does, and return the fields of the caller's struct.

    It leaves the networks' `axes` in the `arguments`, for the wording of any message.
    """
    options = method_options(arguments)
    solver = configure(arguments.method, options)
    device = sources.device_from(arguments)
    sources.refuse_overwriting_input(arguments)
    with networks_from(arguments, arguments.snr_db) as networks:
        reader = networks.files.reader if networks.files else None
        if reader is not None:
            arguments.axes = (reader.sampling or reader.channels).axes
        problem = read_whole(networks, solver, arguments)
        if (size := problem.channels.nbytes) >= MAT_LIMIT:
            raise InputError(
                f"the precoders would take {size / 1e9:.1f} GB, too much for one call; solve fewer "
                "networks at a time"
            )
        if reader is not None:
            warn_of_flat_values(reader, arguments.axes, arguments.arrays)
        if "start" in arguments.arrays:
            options["start"] = _start(arguments.arrays["start"].read(), problem, reader)
        began = time.perf_counter()
        options["progress"] = bool(arguments.progress)
        # Only these are refused for their values alone, by which an entry is found.
        names = arguments.arrays.keys() & {"start", *PER_UE_OR_AP}
        with naming_entries({name: [arguments.arrays[name]] for name in names}):
            solution = solve(problem.to(device), arguments.method, **options)
        summary = Summary.of(arguments)
        summary.add(problem, solution, time.perf_counter() - began)
        if arguments.out is not None:
            save_solution(solution, arguments.out)
        lines = [description(problem, networks), *summary.lines()]
        return _fields(solution, problem, reader) | {"summary": _utf8("\n".join(lines))}


def _start(array: NDArray[Any], problem: Problem, reader: ProblemReader | None) -> Tensor:
    """Starting precoders, from the layout in which `_fields` returns precoders."""
    if reader is not None:
        return from_like_channels("start", array, problem, reader)
    dropped = (1,) * (len(precoder_shape(problem)) - array.ndim)
    start = as_tensor("start", array.reshape(array.shape + dropped))
    return start if problem.batched else start.squeeze(0)


def _fields(solution: Solution, problem: Problem, reader: ProblemReader | None) -> dict[str, Any]:
    """The solution with a B axis, and with its precoders in the layout of any array of channels."""
    fields: dict[str, Any] = {}
    for name, value in vars(solution).items():
        if isinstance(value, str):
            fields[name] = _utf8(value)
        elif value is not None:
            array = to_numpy(value if problem.batched else value[None])
            # In MATLAB, arithmetic with an integer array is rounded to integers.
            fields[name] = array.astype(float) if array.dtype.kind in "iuf" else array
    layout = SUBBANDS_LAYOUT if has_sample_axis(problem) else DEFAULT_LAYOUT
    if reader is not None:
        fields["precoders"] = like_channels(solution.precoders, problem, reader)
        layout = format_layout(reader.channels.groups).replace(STREAM, "stream")
    noise_power = to_numpy(problem.as_batch().noise_power).astype(float)
    return fields | {"layout": _utf8(layout.replace("()", "1")), "noise_power": noise_power}


def _utf8(text: str) -> NDArray[np.uint8]:
    return np.frombuffer(text.encode(errors="surrogateescape"), np.uint8)
