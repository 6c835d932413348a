"""Collecting the channels, and what is stored beside them, from one file or several."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.atomic import PathLike
from ...support.checks import InputError, warn
from ..containers.detection import Container, open_container
from ..containers.lookup import (
    candidates,
    fields_beside,
    is_pattern,
    matches,
    naturally_sorted,
    only_candidate,
    required_matches,
)
from ..containers.variable import Variable, cells_of, join_parts
from .axes import BATCH_AXES, Groups, rank, spell
from .presets import IMPULSE_RESPONSE, PRESETS, Preset

Paths = PathLike | Sequence[PathLike]


@dataclass(frozen=True)
class Found:
    """Channels as a file or a user's array has them.

    Attributes:
        channels: not yet read.
        stored: other arguments of `Problem`. Cells have the leading axes of the channels.
        named: those that an option named.
        from_matlab: trailing axes of size 1 may be missing.
        name: the variable's name, if there is one.
        twin: another variable that could be their imaginary part.
    """

    channels: Variable
    stored: dict[str, Variable] = field(default_factory=dict)
    named: dict[str, Variable] = field(default_factory=dict)
    from_matlab: bool = False
    name: str = ""
    twin: str | None = None


@dataclass(frozen=True)
class Request:
    """What to look for in each file. `named` maps arguments of `Problem` to variables."""

    layout: str | None
    groups: Groups
    variable: str | None
    named: dict[str, str]
    sizes: Mapping[str, int]


def paths_of(given: Paths) -> list[Path]:
    """The files in the order given, and those of a pattern in natural order."""
    listed = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(listed, Sequence) or not listed:
        raise InputError(f"path must be a file, a pattern or a list of files, not {given!r}")
    paths = []
    for entry in listed:
        if not isinstance(entry, str | os.PathLike):
            raise InputError(f"path must be a file, a pattern or a list of files, not {entry!r}")
        text = os.fspath(entry)
        fitting = glob.glob(text) if is_pattern(text) and not Path(text).exists() else []  # noqa: PTH207
        paths += naturally_sorted(fitting) or [text]
    if paths != (natural := naturally_sorted(paths)) and paths == sorted(paths):
        early = next(path for path, due in zip(paths, natural, strict=True) if path != due)
        warn(
            f"the files are taken in the order given, in which {early} comes early; put their "
            "pattern in quotes to have 2 before 10"
        )
    return [Path(path) for path in paths]


def gather(
    containers: list[Container], request: Request, imag: Paths | None, files: ExitStack
) -> Found:
    """The channels of all files as one array. `imag` names variables, or else files."""
    if imag is None or (isinstance(imag, str) and matches(containers[0], imag)):
        parts = [_in_file(container, request, imag) for container in containers]
    else:
        others = _imaginary_files(containers, imag, files)
        parts = [_in_two_files(*pair, request) for pair in zip(containers, others, strict=True)]
    return parts[0] if len(parts) == 1 else _stacked(parts, request, "file")


def _imaginary_files(containers: list[Container], imag: Paths, files: ExitStack) -> list[Container]:
    paths = paths_of(imag)
    if isinstance(imag, str) and not paths[0].exists() and len(containers[0].variables) > 1:
        required_matches(containers[0], imag)
    others = [files.enter_context(open_container(path)) for path in paths]
    _require_pairs([str(c.path) for c in containers], [str(c.path) for c in others])
    return others


def _in_two_files(real: Container, imag: Container, request: Request) -> Found:
    found = _in_file(real, request, None)
    shares_name = request.variable is not None and matches(imag, request.variable)
    variable = request.variable if shares_name else None
    other = _in_file(imag, replace(request, variable=variable, named={}), None)
    channels = _joined(found.channels, other.channels)
    return Found(channels, found.stored, found.named, found.from_matlab, found.name)


def _in_file(container: Container, request: Request, imag: str | None) -> Found:
    named = {key: required_matches(container, text) for key, text in request.named.items()}
    imaginary = [] if imag is None else required_matches(container, imag)
    taken = {name for names in (*named.values(), imaginary) for name in names}
    text = request.variable
    if text is None and imag is not None:
        raise InputError("imag needs variable, the name of the real part")
    if text is None:
        native = "channels" in container.variables
        text = "channels" if native else only_candidate(container, request.layout, taken)
    names = required_matches(container, text)
    listed = is_pattern(text) and text not in container.variables
    if listed:
        names = [name for name in names if name not in taken] or names
    if imaginary:
        _require_pairs(names, imaginary)
    parts = [
        _at_name(container, name, imaginary[place] if imaginary else None, taken)
        for place, name in enumerate(names)
    ]
    if container.format == "text" and parts[0].channels.shape[1] == 1:
        return Found(parts[0].channels, from_matlab=True)  # a column has one axis or two
    if request.layout in ("sionna", "sionna-rt"):
        _refuse_impulse_response(container, parts[0].channels.shape)
    # A lone match that fills the layout needs no axis of its own.
    shape = parts[0].channels.shape
    fills = len(parts) == 1 and len(shape) == len(request.groups) and shape[1:] != (1,)
    found = _stacked(parts, request, "match") if listed and not fills else parts[0]
    variables = {
        key: _listed([container.numbers(name) for name in names], is_pattern(request.named[key]))
        for key, names in named.items()
    }
    return Found(found.channels, found.stored, variables, found.from_matlab, text, found.twin)


def _at_name(container: Container, name: str, imag: str | None, taken: set[str]) -> Found:
    channels, twin = container.numbers(name), None
    if imag is not None:
        channels = _joined(channels, container.numbers(imag))
    elif channels.kind == "real":
        alike = [
            other
            for other in candidates(container, {*taken, name})
            if str(container.variables[other]) == str(channels)
        ]
        twin = alike[0] if len(alike) == 1 else None
    stored = {}
    for key, full in fields_beside(container, name).items():
        if container.variables[full].has_numbers:
            stored[key] = container.numbers(full)
        else:
            warn(f"{full} in {container.path} is ignored, as it is {container.variables[full]}")
    return Found(channels, stored, {}, container.format == "mat", name, twin)


def _require_pairs(real: list[str], imag: list[str]) -> None:
    """Real and imaginary parts pair up in order, so what tells them apart must agree."""

    def marks(names: list[str]) -> list[tuple[int, ...]]:
        numbers = [[int(n) for n in re.findall(r"\d+", name)] for name in names]
        return [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]

    if len(real) != len(imag) or marks(real) != marks(imag):
        raise InputError(
            f"the real parts ({', '.join(real[:9])}) and the imaginary parts "
            f"({', '.join(imag[:9])}) do not pair up"
        )


def _joined(real: Variable, imag: Variable) -> Variable:
    if real.shape != imag.shape or real.form != imag.form or "complex" in (real.kind, imag.kind):
        raise InputError(
            f"variable and imag must be real arrays of one shape, not {real} and {imag}"
        )
    if real.form == "cell":
        pairs = zip(real.read().flat, imag.read().flat, strict=True)
        cells = [_joined(*map(Variable.holding, pair)).read() for pair in pairs]
        return Variable.holding(cells_of(cells).reshape(real.shape))
    of_real, of_imag = real.load_part, imag.load_part
    return Variable(
        real.shape,
        "complex",
        lambda: join_parts(real.read(), imag.read()),
        load_part=of_real and of_imag and (lambda part: join_parts(of_real(part), of_imag(part))),
    )


def _listed(variables: list[Variable], as_list: bool = True) -> Variable:
    if not as_list:
        return variables[0]
    return Variable.holding(cells_of([variable.read() for variable in variables]))


def _stacked(parts: list[Found], request: Request, each: str) -> Found:
    """Along the layout's first axis: a new one, or for files that have it, the same made longer."""
    from_matlab = any(part.from_matlab for part in parts)
    arrays = [part.channels.read() for part in parts]
    ranks = {rank(array) - _trailing_ones(array) * from_matlab for array in arrays}
    lengthens = each == "file" and request.layout != "deepmimo"
    lengthens = lengthens and arrays[0].dtype != object and ranks == {len(request.groups)}

    def together(variables: list[Variable], like_channels: bool) -> Variable:
        if not (lengthens and like_channels):
            return _listed(variables)
        return Variable.holding(_lengthened([variable.read() for variable in variables]))

    def fields(of_parts: list[dict[str, Variable]]) -> dict[str, Variable]:
        for key in {key for stored in of_parts for key in stored}:
            if not all(key in stored for stored in of_parts):
                raise InputError(f"{key} is stored with some of the channels, but not every {each}")
        return {
            key: together([stored[key] for stored in of_parts], key == "true_channels")
            for key in of_parts[0]
        }

    if lengthens:
        _warn_of_lengthening(arrays, request)
    return Found(
        together([Variable.holding(array) for array in arrays], True),
        fields([part.stored for part in parts]),
        fields([part.named for part in parts]),
        from_matlab,
        twin=parts[0].twin,
    )


def _trailing_ones(array: NDArray[Any]) -> int:
    """MATLAB adds an axis to a column."""
    return int(array.dtype != object and array.ndim == 2 and array.shape[1] == 1)


def _lengthened(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    for number, array in enumerate(arrays):
        if array.shape[1:] != arrays[0].shape[1:]:
            raise InputError(
                f"file {number + 1} has shape {list(array.shape)}, which does not go with the "
                f"{list(arrays[0].shape)} of the first"
            )
    return np.concatenate(arrays)


def _warn_of_lengthening(arrays: list[NDArray[Any]], request: Request) -> None:
    first, *_ = groups = request.groups
    one_each = len(arrays[0]) == 1 or request.sizes.get(first[0] if first else "") == len(arrays)
    spare = [name for name in BATCH_AXES if not any(name in group for group in groups)]
    if first and first[0] not in BATCH_AXES and spare and not one_each:
        flags = PRESETS.get(request.layout or "", Preset("")).flags(f"{spare[0]} {spell(groups)}")
        warn(
            f"the files are joined along {spell([first])}, which each of them has; if each is a "
            f"drop of its own, use {flags}"
        )


def _refuse_impulse_response(container: Container, shape: tuple[int, ...]) -> None:
    """Path delays beside the array, one for each entry of its last axis but one, give it away."""
    if len(shape) < 6:
        return
    *batch, rx, _, tx, _, paths, _ = shape
    for name, variable in container.variables.items():
        if variable.kind == "real" and variable.shape == (*batch, rx, tx, paths) and paths > 1:
            raise InputError(f"with the delays {name}, {container.path} holds {IMPULSE_RESPONSE}")
