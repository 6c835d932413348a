"""Joining the channels of several variables or files along the first axis of the layout."""

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.checks import InputError, warn
from ..containers.variable import Place, Variable, cell_array
from .axes import BATCH_AXES, format_layout, rank
from .found import FoundChannels
from .presets import layout_groups, preset_of


def stack_matches(parts: list[FoundChannels]) -> FoundChannels:
    """Join the variables that match a pattern along a new axis."""
    return _join(parts, [part.channels.read() for part in parts], "match")


def stack_files(
    parts: list[FoundChannels], layout: str | None, sizes: Mapping[str, int]
) -> FoundChannels:
    """Join files along a new axis, or concatenate them if each has all axes of the layout."""
    arrays, groups = [part.channels.read() for part in parts], layout_groups(layout)
    from_matlab = any(part.from_matlab for part in parts)
    # MATLAB stores a vector as a column, whose second axis does not count.
    ranks = {rank(array) - (from_matlab and _is_column(array)) for array in arrays}
    have_all_axes = arrays[0].dtype != object and ranks == {len(groups)}
    if layout is None or layout == "deepmimo" or not have_all_axes:
        return _join(parts, arrays, "file")
    _warn_if_files_may_be_drops(arrays, layout, sizes)
    return _join(parts, arrays, "file", concatenate=True)


def _join(
    parts: list[FoundChannels],
    arrays: list[NDArray[Any]],
    part_name: str,
    concatenate: bool = False,
) -> FoundChannels:
    """Join the channels of the parts, which are `arrays`, and their side inputs."""

    def join_side_inputs(inputs: list[dict[str, Variable]]) -> dict[str, Variable]:
        for key in sorted(set().union(*inputs)):
            if not all(has := [key in of_part for of_part in inputs]):
                raise InputError(
                    f"{key} is stored with some of the channels, but not every {part_name}: "
                    f"{parts[has.index(False)].channels.title} has none"
                )
        result = {}
        for key in inputs[0]:
            variables = [of_part[key] for of_part in inputs]
            values = [variable.read() for variable in variables]
            result[key] = joined(variables, values, concatenate and key == "true_channels")
        return result

    return FoundChannels(
        joined([part.channels for part in parts], arrays, concatenate),
        join_side_inputs([part.stored for part in parts]),
        join_side_inputs([part.named for part in parts]),
        from_matlab=any(part.from_matlab for part in parts),
        imag_candidate=parts[0].imag_candidate,
        lengths=tuple(map(len, arrays)) if concatenate else (),
        files=len(parts) if part_name == "file" else 1,
    )


def _is_column(array: NDArray[Any]) -> bool:
    return array.dtype != object and array.ndim == 2 and array.shape[1] == 1


def joined(
    variables: Sequence[Variable], arrays: Sequence[NDArray[Any]], concatenate: bool = False
) -> Variable:
    """The `arrays` of the `variables` as cells, or concatenated. Each keeps its own name."""
    names = [variable.called for variable in variables]
    first, last = variables[0].title, variables[-1].title
    starts = np.cumsum([0, *map(len, arrays)]).tolist() if concatenate else []

    def called(place: Place) -> str:
        if not place:
            return first if len(names) == 1 else f"{first} to {last}"
        (number, *index), *inner = place
        if concatenate:
            row, number = number, bisect.bisect(starts, number) - 1
            inner = [(row - starts[number], *index)]
        name = names[number]
        assert name is not None
        return name(tuple(inner))

    for variable, array in zip(variables, arrays, strict=True):
        if concatenate and array.shape[1:] != arrays[0].shape[1:]:
            raise InputError(
                f"{variable.title} has shape {list(array.shape)}, which does not go with the "
                f"{list(arrays[0].shape)} of {first}"
            )
    whole = np.concatenate(arrays) if concatenate else cell_array(arrays)
    return replace(Variable.from_array(whole), called=called)


def _warn_if_files_may_be_drops(
    arrays: list[NDArray[Any]], layout: str, sizes: Mapping[str, int]
) -> None:
    """Warn that files which are concatenated along APs, UEs or antennas may be whole networks."""
    first, *_ = groups = layout_groups(layout)
    one_each = len(arrays[0]) == 1 or sizes.get(first[0] if first else "") == len(arrays)
    unused = [name for name in BATCH_AXES if not any(name in group for group in groups)]
    if first and first[0] not in BATCH_AXES and unused and not one_each:
        flags = preset_of(layout).flags(f"{unused[0]} {format_layout(groups)}")
        warn(
            f"the files are joined along {format_layout([first])}, which each of them has; "
            f"if each is a drop of its own, use {flags}"
        )
