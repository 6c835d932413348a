"""Rewording an error so that it names the variable, cell or entry as its file does."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.checks import InputError
from ..containers.variable import Place, Variable
from .axes import CellError

Array = NDArray[Any]
BAD_VALUE = re.compile(r"(?:in (\w+): )?(\w+)(?:\[[\d, ]+\])? is (\(?[-+\d.einfaj]+\)?), but (.*)")
"""How `refuse_where` reports an entry of an argument of `Problem`."""


@contextmanager
def naming_cells(variable: Variable, array: Array) -> Iterator[None]:
    """Name the file in an error about the shape of `array`, which was read from the `variable`."""
    try:
        yield
    except InputError as error:
        called = variable.called
        if isinstance(error, CellError):
            places = {_key(cell): place for place, cell in reversed([*_cells(array)])}
            names = [(called or _in_lists)(places.get(_key(cell), ())) for cell in error.cells]
            raise InputError(error.naming(names)) from None
        if called is None:
            raise
        note = ""
        if _has_cells(array):
            place, first = next(_leaves(array))
            note = f". Its parts are stacked, and {called(place)} has shape {list(first.shape)}"
        raise InputError(f"{called(())}: {error}{note}") from None


@contextmanager
def naming_source(variable: Variable | None) -> Iterator[None]:
    """Say from which variable an argument was read, in any error about it."""
    try:
        yield
    except InputError as error:
        if variable is None or variable.called is None:
            raise
        raise InputError(f"{variable.title}: {error}") from None


@contextmanager
def naming_entries(sources: Mapping[str, Iterable[Variable]]) -> Iterator[None]:
    """Name the file's own entry where `Problem` refuses a value.

    For each argument of `Problem`, the `sources` give the variables from which it was read. They
    are searched only after an error, so good files cost nothing.
    """
    try:
        yield
    except InputError as error:
        if found := BAD_VALUE.fullmatch(str(error)):
            within, name, value, rule = found.groups()
            if value == "nan" and name not in sources:  # only a NaN is the same in dBm
                name += "_dbm"
            for variable in sources.get(within or name, ()):
                refuse_entry(variable, complex(value), rule)
        raise


def refuse_entry(variable: Variable, value: complex, rule: str) -> None:
    """Refuse the first entry of a file that has this `value`, or like it is not finite."""
    if variable.called is None:
        return
    for place, leaf in _leaves(variable.read()):
        if np.isfinite(value):
            bad = leaf == value
        else:
            bad = (
                np.isnan(leaf) if np.isnan(value) and leaf.dtype.kind != "c" else ~np.isfinite(leaf)
            )
        if bad.any():
            index = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
            entry = variable.called((*place, index) if leaf.size > 1 else place)
            raise InputError(f"{entry} is {leaf[index].item()}, but {rule}") from None


def _cells(array: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """The array, and its cells at all depths."""
    yield place, array
    if _has_cells(array):
        for index in np.ndindex(array.shape):
            yield from _cells(array[index], (*place, index))


def _leaves(array: Array) -> Iterator[tuple[Place, Array]]:
    return ((place, cell) for place, cell in _cells(array) if not _has_cells(cell))


def _has_cells(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == object and array.size > 0


def _key(cell: Any) -> tuple[int, int]:
    """What identifies a cell, even after a preset has regrouped it: its first array and depth."""
    place, first = next(_leaves(cell))
    return id(first), len(place)


def _in_lists(place: Place) -> str:
    return "channels" + "".join(str(list(index)) for index in place)
