"""Reading precoders that another program designed.

They are found and rearranged as channels are, with their streams in the place of `ue_ant`.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..iteration.streams import live_streams
from ..problem.problem import Problem, groups_of, has_sample_axis, samples_of
from ..problem.solution import Solution
from ..support.checks import InputError, as_tensor, warn
from .containers.container import Container
from .containers.paths import Paths, expand_paths
from .containers.variable import map_cells
from .layouts.axes import (
    BATCH_AXES,
    Arranged,
    Axes,
    Groups,
    arrange,
    fitted_shape,
    flatten_cells,
    format_layout,
    parse_layout,
    shape_text,
    totals,
)
from .layouts.culprits import refuse_entry
from .layouts.finding import Request
from .layouts.found import FoundChannels
from .layouts.plausibility import is_real
from .layouts.sources import find_array, open_source
from .own_formats.solutions import read_solution

DEFAULT_LAYOUT = "batch ap ue ap_ant stream"
SUBBANDS_LAYOUT = "batch subband ap ue ap_ant stream"
STREAM = "ue_ant"
Array = NDArray[Any]


def load_precoders(
    source: Paths,
    problem: Problem,
    layout: str | None = None,
    imag: Paths | None = None,
    channel_axes: Axes = (),
    channel_files: Sequence[Container] = (),
) -> Tensor | Solution:
    """Read precoders [B, I, K, M, D] for a problem that has a B axis.

    `source` is a file, a pattern, FILE:VARIABLE or a variable of the `channel_files`, and `imag` is
    their imaginary part. `layout` names the axes as for channels, with `stream` in the place of
    `ue_ant`. Without it they have `DEFAULT_LAYOUT` where that fits, and otherwise follow
    `channel_axes`, the axes of the channels in their own file. Where a solution file or the problem
    is coherent, that file is returned as a `Solution`, so that it keeps its own mode.

    For a problem with samples they are [B, S, I, K, M, D]. The file has them for each subband, on
    the axis `subband` or `subcarrier` or folded into `batch`, or repeats them for each sample.
    """
    subject = f"the precoders in {source}"
    with ExitStack() as files:
        beside = () if expand_paths(source)[0].exists() else channel_files
        containers, variable = open_source("precoders", source, beside, files)
        first, *others = containers
        names = first.variables
        is_solution = {"precoders", "wsr", "format_version"} <= names.keys() and not others
        is_solution &= variable in (None, "precoders")
        if is_solution:
            solution = read_solution(first)
            if solution.mode == "partial" != groups_of(problem).mode:
                raise InputError(
                    f"{subject} are for coherent groups, which a solution file does not list; give "
                    "the same --coherent or --group-size as when they were designed"
                )
            layout = DEFAULT_LAYOUT if solution.wsr.ndim else DEFAULT_LAYOUT.removeprefix("batch ")
            layout = SUBBANDS_LAYOUT if solution.precoders.ndim == 6 else layout
            imag = None
        groups = None if layout is None else _parse(layout)
        # The layout only decides how files and matches are joined, which a table's axes do not.
        is_table = any(each.axes is not None for each in names.values())
        joined_as = None if is_table else format_layout(groups or _parse(DEFAULT_LAYOUT))
        request = Request(joined_as, variable, role="precoders")
        found = find_array(containers, request, imag, files)
        array = found.channels.read()
    if found.channels.axes is not None:
        of_files = (groups or _parse(DEFAULT_LAYOUT))[:1] if others else []
        groups = of_files + _parse(" ".join(found.channels.axes))
    choices = [groups] if groups else _likely_layouts(channel_axes, found, problem)
    precoders = _first_that_fits(array, choices, found.from_matlab, problem, channel_axes, subject)
    if not is_solution and precoders.any() and is_real(precoders):
        part = found.imag_candidate
        advice = f"if {part} is their imaginary part, add --precoders-imag {part}"
        general = "if the imaginary part is separate, give --precoders-imag or name a re_im axis"
        warn(f"{subject} are purely real; {advice if part else general}")
    networks, sizes = len(problem), totals(channel_axes)
    has_inner_axes = any(sizes.get(name, 1) > 1 for name in BATCH_AXES[1:])
    has_inner_axes &= not has_sample_axis(problem)
    if not is_solution and has_inner_axes and len(precoders) == sizes.get("batch", 1) > 1:
        warn(
            f"{subject} are as many as the channels' batch, but each is paired with one of its "
            "times and subcarriers in turn"
        )
    if len(precoders) > networks:
        warn(
            f"{source} holds precoders for {len(precoders)} networks; the first {networks} are used"
        )
    if not np.isfinite(precoders[:networks]).all():
        refuse_entry(replace(found.channels, load=lambda: array), math.inf, "it must be finite")
    tensor = as_tensor("precoders", precoders[:networks]).mT
    if is_solution and {solution.mode, groups_of(problem).mode} != {"ncjt"}:
        fields: dict[str, Any] = {
            name: x[:networks] if solution.wsr.ndim else x[None]
            for name, x in vars(solution).items()
            if isinstance(x, Tensor)
        }
        fields |= {"precoders": tensor, "streams": live_streams(tensor).sum(-1)}
        return replace(solution, **fields)
    return tensor.to(torch.complex128)


def _parse(layout: str) -> Groups:
    try:
        return parse_layout(layout.replace("stream", STREAM).replace("subband", "subcarrier"))
    except InputError as error:
        raise InputError(f"in --precoders-layout: {_reworded(error)}") from None


def _reworded(text: object) -> str:
    """Put a message about channels, or a layout, into the words for precoders."""
    return str(text).replace(STREAM, "stream").replace("channels", "precoders")


def _likely_layouts(channel_axes: Axes, found: FoundChannels, problem: Problem) -> list[Groups]:
    """The default layout, and those that follow the channels' with or without a stream axis."""
    groups = [tuple(part.name for part in axis) for axis in channel_axes]

    def renamed(groups: Groups, names: Mapping[str, str | None]) -> Groups:
        changed = [tuple(filter(None, (names.get(n, n) for n in group))) for group in groups]
        return [new for old, new in zip(groups, changed, strict=True) if new or not old]

    layouts = [_parse(SUBBANDS_LAYOUT)] * has_sample_axis(problem) + [_parse(DEFAULT_LAYOUT)]
    whole = renamed(groups, {"re_im": None})
    for base in [whole] if found.channels.kind == "complex" else [groups, whole]:
        single = renamed(base, {STREAM: None})
        layouts += [base, single, [*single, (STREAM,)]]
        if (STREAM,) in base and ("ap_ant",) in base:  # each link's matrix is M × D, not D × M
            layouts.append(renamed(base, {STREAM: "ap_ant", "ap_ant": STREAM}))
    return [layout for layout in layouts if layout]


def _first_that_fits(
    array: Array,
    layouts: list[Groups],
    from_matlab: bool,
    problem: Problem,
    channel_axes: Axes,
    subject: str,
) -> Array:
    """Arrange as [B, I, K, D, M] by the first layout that fits, and warn if another differs."""
    fitting, misfits, mismatches = [], [], []
    for groups in layouts:
        try:
            arranged = _arrange(array, groups, from_matlab, problem)
        except InputError as error:
            misfits.append(f"{_reworded(error)}; see --precoders-layout")
            continue
        pair = _by_subband if has_sample_axis(problem) else _by_network
        try:
            paired = pair(arranged, totals(channel_axes), problem)
        except InputError as error:
            mismatches.append(str(error))
            continue
        fitting.append((_reworded(format_layout(groups)), paired))
    if not fitting:
        raise InputError(f"{subject} do not fit: {(mismatches or misfits)[0]}")
    (layout, precoders), *others = fitting
    for other, values in others:
        if not np.array_equal(values, precoders, equal_nan=True):
            warn(
                f'{subject} are read as "{layout}", but may follow the channels in another order; '
                f'if so, give --precoders-layout "{other}"'
            )
            break
    return precoders


def _arrange(array: Array, groups: Groups, from_matlab: bool, problem: Problem) -> Arranged:
    """Rearrange the array with the sizes of the problem, and check its APs, UEs and antennas."""
    _, aps, ues, _, antennas = problem.shape
    known = {"ap": aps, "ue": ues, "ap_ant": antennas}
    sizes = {name: known[name] for group in groups for name in group if name in known}
    shape, is_given = shape_text(array), None
    if array.dtype == object:
        array, is_given = _padded(array, groups, from_matlab)
    arranged = arrange(array, groups, sizes, from_matlab)
    if tuple(arranged.channels.shape[axis] for axis in (1, 2, 4)) != (aps, ues, antennas):
        raise InputError(
            f"they have shape {shape}, which as {format_layout(groups)!r} is not for {aps} APs "
            f"with {antennas} antennas and {ues} UEs"
        )
    if is_given is not None:
        rows = (arrange(is_given, groups, sizes, from_matlab).channels != 0).sum(-1)
        counts = problem.ap_antennas.numpy(force=True)[:, None, None]
        if len(wrong := np.argwhere((rows != 0) & (rows != counts) & (rows != antennas))):
            _, i, k, _ = at = tuple(wrong[0])
            raise InputError(
                f"the cell of AP {i} and UE {k} is for {rows[at]} antennas, not {counts[i].item()}"
            )
    return arranged


def _padded(cells: Array, groups: Groups, from_matlab: bool) -> tuple[Array, Array]:
    """Stack cells that may be empty, or differ in their streams and antennas, by adding zeros.

    The second array is 1 where the first has an entry of a cell.
    """
    filled: list[Array] = []
    map_cells(cells, lambda cell: filled.append(cell) if cell.size else None)
    if not filled:
        raise InputError("all of their cells are empty")
    blank = np.zeros_like(max(filled, key=np.ndim))
    flat = flatten_cells(map_cells(cells, lambda x: x if x.size else blank), groups, from_matlab)
    inner = groups[flat.ndim :]

    def shape_of(cell: Array) -> tuple[int, ...]:
        if (STREAM,) in inner and cell.ndim == len(inner) - 1 and not from_matlab:
            cell = np.expand_dims(cell, inner.index((STREAM,)))  # a single stream as a vector
        if from_matlab and len(inner) == 1 and cell.size == max(cell.shape):
            return (cell.size,)
        return fitted_shape(cell.shape, inner, from_matlab)

    shapes = np.array([shape_of(cell) for cell in flat.flat]).reshape(flat.size, len(inner))
    largest = shapes.max(0)
    for axis, group in enumerate(inner):
        if group not in [(STREAM,), ("ap_ant",)] and shapes[:, axis].min() < largest[axis]:
            least, most = (
                list(flat.flat[f(shapes[:, axis])].shape) for f in (np.argmin, np.argmax)
            )
            raise InputError(
                f"their cells differ in length along {format_layout([group])}, as {least} and "
                f"{most} do"
            )
    values = np.zeros((*flat.shape, *largest), np.result_type(*{cell.dtype for cell in filled}))
    is_given = np.zeros(values.shape, np.float32)
    for index, shape in zip(np.ndindex(flat.shape), shapes, strict=True):
        if flat[index] is not blank:
            part = (*index, *map(slice, shape))
            values[part], is_given[part] = flat[index].reshape(shape), 1
    return values, is_given


def _by_subband(arranged: Arranged, channels: Mapping[str, int], problem: Problem) -> Array:
    """Precoders [B, S, I, K, D, M] from rows that are one for each subband or for each sample.

    `channels` are the sizes of the channels' axes, which are unknown for a problem file.
    """
    samples, rows, networks = samples_of(problem), arranged.channels, len(problem)
    own = totals(arranged.axes).get("subcarrier", 1)
    in_file = math.prod(channels.get(name, 1) for name in BATCH_AXES) // samples.total
    for each in (samples.subbands, samples.total):
        is_folded = own == 1 or (each == samples.total and own == channels.get("subcarrier"))
        is_folded &= len(rows) in (networks * each, in_file * each)
        if is_folded or (own == each > 1 and len(rows) >= networks * each):
            break
    else:
        found = f"{len(rows) // own} networks of {own} subbands" if own > 1 else len(rows)
        raise InputError(
            f"they are for {found}{' in all' * (own == 1)}, but each of the {networks} networks "
            f"needs one set for each of its {samples.subbands} subbands"
            + f", or of its {samples.total} samples"
            * (samples.subband > 1)
        )
    runs = rows.reshape(-1, each, *rows.shape[1:])
    if each == samples.subbands:
        return runs
    firsts = runs[:, :: samples.subband]
    if not np.array_equal(firsts.repeat(samples.subband, 1)[:, :each], runs, equal_nan=True):
        raise InputError(
            f"they differ within a subband of {samples.subband} samples; give one set for each of "
            f"the {samples.subbands} subbands, or --subband 1"
        )
    return firsts


def _by_network(arranged: Arranged, channels: Mapping[str, int], problem: Problem) -> Array:
    """The precoders [B, I, K, D, M], if they pair with the networks in their order."""
    if mismatch := _network_mismatch(arranged, channels, len(problem)):
        raise InputError(mismatch)
    return arranged.channels


def _network_mismatch(arranged: Arranged, channels: Mapping[str, int], networks: int) -> str | None:
    """Why the precoders cannot be paired with the networks in their order, if they cannot.

    `channels` are the sizes of the channels' axes, which are unknown for a problem file. Either
    side may have its times and subcarriers folded into `batch`.
    """
    own, count = totals(arranged.axes), len(arranged.channels)
    inner = BATCH_AXES[1:]
    own_step, step = (math.prod(sizes.get(n, 1) for n in inner) for sizes in (own, channels))
    total = channels.get("batch", 1) * step if channels else networks
    if own_step == 1:
        pairs = count in (networks, total) or count % step == 0 or networks < count < total
    elif step == 1:
        pairs = count == total or (not channels and count >= total and total % own_step == 0)
    else:
        pairs = all(own.get(name, 1) == channels.get(name, 1) for name in inner)
    if not pairs and (step > 1 or own_step > 1):
        name = next(name for name in inner[::-1] if own.get(name, 1) != channels.get(name, 1))
        if own_step == 1:
            return f"they are for {count} networks, against {total} of {channels[name]} {name}s"
        if channels:
            against = f"the channels' {channels.get(name, 1)}"
            return f"they have {own.get(name, 1)} {name}s against {against}"
        return f"they are for {count} networks of {own[name]} {name}s, against {networks} networks"
    return f"they are for {count} networks, but there are {networks}" if count < networks else None
