"""The ways in which an array of some shape can follow the axes of the channels.

A reading lists the parts of the channels' axes over which the array's entries run, with the last
varying fastest. Parts of size 1 are left out, so rows, columns and dropped axes need no cases of
their own. Only shapes are looked at here.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from .axes import BATCH_AXES, Axes, Part, format_layout

Reading = tuple[Part, ...]
Shape = tuple[int, ...]


class LayoutReadings(NamedTuple):
    """The readings that keep the order of the layout, from the most certain to the least.

    Attributes:
        complete: those with all of the side input's own axes, and any of the batch axes.
        aligned: those that lack an own axis, and have an axis of size 1 in its place.
        partial: those that lack an own axis, with nothing to show which.
    """

    complete: list[Reading]
    aligned: list[Reading]
    partial: list[Reading]


def squeezed(shape: Iterable[int]) -> Shape:
    """A shape without its axes of size 1."""
    return tuple(size for size in shape if size != 1)


def length(parts: Iterable[Part]) -> int:
    """The number of entries that the parts span together."""
    return math.prod(part.size for part in parts)


def parts_named(axes: Axes, names: Sequence[str]) -> Reading:
    """The parts with those names and several entries, in the order of the names."""
    parts = [part for axis in axes for part in axis if part.size > 1]
    return tuple(part for name in names for part in parts if part.name == name)


def problem_axes(axes: Axes, own: Sequence[str]) -> Axes:
    """The axes [B, *own] that a side input has in a `Problem`."""
    return (parts_named(axes, BATCH_AXES), *(parts_named(axes, [name]) for name in own))


def broadcast_reading(shape: Shape, target: Axes) -> Reading | None:
    """The reading by which NumPy would broadcast `shape` to the axes `target`, if it can."""
    pairs = list(zip(reversed(shape), reversed(target), strict=False))[::-1]
    if len(shape) > len(target) or any(size not in (1, length(axis)) for size, axis in pairs):
        return None
    return tuple(part for size, axis in pairs if size > 1 for part in axis)


def squeezed_reading(shape: Shape, target: Axes) -> Reading | None:
    """The reading as the axes `target`, with or without the first, ignoring axes of size 1."""
    for axes in (target[1:], target):
        if squeezed(map(length, axes)) == squeezed(shape):
            return tuple(itertools.chain(*axes))
    return None


@lru_cache(maxsize=64)
def layout_readings(
    shape: Shape, axes: Axes, own: tuple[str, ...], from_matlab: bool
) -> LayoutReadings:
    """Find every way in which `shape` is the channels' `axes`, less some of their parts.

    Names that the channels have in brackets may be on axes of their own, and a name that they
    repeat may be on one axis.
    """
    names = (*BATCH_AXES, *own)
    usable, needed = parts_named(axes, names), set(parts_named(axes, own))
    parts = [part for axis in axes for part in axis]
    by_name = [parts_named(axes, [name]) for name in dict.fromkeys(part.name for part in parts)]
    with_usable = [axis for axis in axes if any(part.name in names for part in axis)]
    found = LayoutReadings([], [], [])
    for count in range(len(usable), 0, -1):
        for kept in map(set, itertools.combinations(usable, count)):
            is_aligned = any(
                _same_shape(shape, tuple(length(kept & set(axis)) for axis in form), from_matlab)
                for form in (axes, with_usable)
            )
            tier = found[0 if needed <= kept else 1 if is_aligned else 2]
            for form in (axes, [(part,) for part in parts], by_name):
                reading = tuple(part for axis in form for part in axis if part in kept)
                fits = squeezed(length(kept & set(axis)) for axis in form) == squeezed(shape)
                if fits:
                    tier.append(reading)
                    break
    return found


def _same_shape(shape: Shape, expected: Shape, from_matlab: bool) -> bool:
    """Whether the shapes agree, given that MATLAB drops trailing axes of size 1."""
    pairs = itertools.zip_longest(shape, expected, fillvalue=1 if from_matlab else 0)
    return all(size == wanted for size, wanted in pairs)


def reading_text(reading: Reading, shape: Shape) -> str:
    """The layout that states a reading of an array of that shape."""
    left, groups = list(reading), []
    for size in squeezed(shape):
        count = next(n for n in range(len(left) + 1) if length(left[:n]) == size)
        groups.append(tuple(dict.fromkeys(part.name for part in left[:count])))
        left = left[count:]
    return format_layout(groups)
