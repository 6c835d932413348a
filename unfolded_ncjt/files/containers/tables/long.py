"""A table with one row for each coefficient, whose columns are named after axes and parts."""

import itertools
import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....support.checks import InputError
from ..variable import Variable, complex_from_parts
from .body import Body
from .cells import could_be_ids, is_count, is_whole
from .names import axes_meant_by, names_ids, names_quantity, numbered_stems, part_meant_by, words

ORDER = ("batch", "time", "subcarrier", "ap", "ue", "ue_ant", "ap_ant", "stream", "row", "column")
"""The order of the array's axes. The last two say nothing of their meaning, and need a layout."""
SCALES = ("time", "subcarrier")
"""The axes whose ids may be any real numbers."""
ADVICE = "batch, time, subcarrier, ap, ue, ue_ant, ap_ant or stream"


class Ids(NamedTuple):
    """A column's distinct ids in their order, and the place of each row's id among them."""

    labels: tuple[str, ...]
    places: NDArray[Any]


def read_long(body: Body, notes: list[str]) -> Variable | None:
    """The array that the rows fill, or None if the table is not long.

    `notes` gains what was assumed or left out.
    """
    names = [name or "" for name in body.names]
    if not any(names):
        _refuse_unnamed_axes(body)
    parts = {} if _has_complex_value(body) else _part_columns(names)
    indices = [
        column
        for column, name in enumerate(names)
        if axes_meant_by(name) and (parts or (names.count(name) == 1 and _holds_ids(body, column)))
    ]
    if [axes_meant_by(names[column]) for column in indices].count(("column",)) == 0:
        indices = [column for column in indices if axes_meant_by(names[column]) != ("row",)]
    indices = [c for n, c in enumerate(indices) if not _repeats(body, c, indices[:n])]
    others = [c for c in range(len(names)) if c not in indices and any(body.cells[:, c])]
    if not indices:
        _refuse_unknown_axes(body, [c for c in others if c not in parts.values()] if parts else [])
        return None
    parts = parts or _value_column(body, indices, others)
    if not parts:
        return None
    extra = [c for c in others if c not in parts.values() and not _is_row_number(body, c)]
    values = _values(body, parts, notes)
    axes = _assign_axes(body, indices, notes)
    ids = {axis: _ids(body, column, axis, len(axes) == 1, notes) for axis, column in axes.items()}
    array = _fill(body, values, {names[axes[axis]]: ids[axis] for axis in axes}, extra)
    notes.extend(f"{body.title(column)} is no axis or part, and is left out" for column in extra)
    labels = {axis: found.labels for axis, found in ids.items()}
    lines = np.empty(array.shape, int)
    lines[tuple(found.places for found in ids.values())] = body.lines
    return replace(
        Variable.from_array(array),
        axes=None if "row" in axes else tuple(axes),
        labels=labels,
        called=lambda place: f"the value of line {lines[place[0]]}",
    )


def _has_complex_value(body: Body) -> bool:
    """Whether a column holds whole coefficients, beside which an angle or a gain is no part."""
    is_complex = body.is_number.all(0) & body.values.imag.any(0)
    names = [body.names[column] or "" for column in np.flatnonzero(is_complex)]
    return any(part_meant_by(name) is None for name in names)


def _repeats(body: Body, column: int, earlier: list[int]) -> bool:
    """Whether a column gives the axis of an earlier one again, as a frequency does a subcarrier."""
    meant, cells = axes_meant_by(body.names[column] or ""), body.cells[:, column]
    alike = [body.cells[:, c] for c in earlier if axes_meant_by(body.names[c] or "") == meant]
    return any(len({*zip(cells, c, strict=True)}) == len({*c}) == len({*cells}) for c in alike)


def _part_columns(names: list[str]) -> dict[str, int]:
    """The two columns that make up a complex number, if there is one such pair."""
    meant = [part_meant_by(name) for name in names]
    if {"i", "q"} <= set(lower := [name.lower() for name in names]) and "real" not in meant:
        meant[lower.index("i")], meant[lower.index("q")] = "real", "imag"
    if "magnitude" not in meant:  # in dB, a gain or a power is a magnitude too
        for column, name in enumerate(names):
            if "db" in words(name) and {"gain", "power", "h"} & set(words(name)):
                meant[column] = "magnitude"
    for pair in (("real", "imag"), ("magnitude", "phase")):
        if all(meant.count(part) == 1 for part in pair):
            return {part: meant.index(part) for part in pair}
    return {}


def _holds_ids(body: Body, column: int) -> bool:
    values = body.values[body.is_number[:, column], column]
    if axes_meant_by(body.names[column] or "")[0] in SCALES:
        is_scale = len(set(values)) < len(values) or (np.diff(values.real) > 0).all()
        return bool(is_whole(values).all() or (is_scale and not values.imag.any()))
    return bool(is_whole(values).all())


def _is_row_number(body: Body, column: int) -> bool:
    """Whether a column is an index such as that of pandas, which may have been shuffled."""
    name, values = body.names[column] or "", body.values[:, column]
    distinct = could_be_ids(values) and len(set(values)) == len(values)
    return distinct and (not name or names_ids(name))


def _refuse_unnamed_axes(body: Body) -> None:
    """Refuse a long table without a header: ids in every combination, and one or two values."""
    width = len(body.places)
    count = next((c for c in range(width) if not could_be_ids(body.values[:, c])), width)
    last = body.values[:, count:]
    if count < 2 or not body.is_number.all() or not 0 < width - count <= 2 - last.imag.any():
        return
    sizes = [len(set(body.values[:, column])) for column in range(count)]
    distinct = len(set(map(tuple, body.values[:, :count])))
    if distinct == len(body.lines) == math.prod(sizes) > max(4, *sizes):
        raise InputError(
            f"the first {count} columns seem to be axes; add a header such as ue,ap_ant,re,im"
        )


def _refuse_unknown_axes(body: Body, columns: list[int]) -> None:
    """Refuse ids that repeat beside two parts, as they are axes whose names are not known."""
    ids = [c for c in columns if could_be_ids(body.values[:, c]) or body.has_words_in(c)]
    repeating = [c for c in ids if 1 < len(set(body.cells[:, c])) < len(body.lines)]
    if len(repeating) > 1:
        titles = " and ".join(map(body.title, repeating))
        raise InputError(f"{titles} seem to be axes; name each of them {ADVICE}")


def _value_column(body: Body, indices: list[int], others: list[int]) -> dict[str, int]:
    """The one column of values. There is none if the table is wide, with ids at its side."""
    names = [body.names[column] or "" for column in range(len(body.names))]
    numeric = [c for c in others if not body.has_words_in(c) and not _is_row_number(body, c)]
    if len(numeric) == 1:
        return {"value": numeric[0]}
    is_grid = len(indices) > 1 or len(set(body.cells[:, indices[0]])) < len(body.lines)
    if not is_grid or numbered_stems([names[column] for column in numeric]):
        return {}
    named = [c for c in numeric if names_quantity(names[c]) or part_meant_by(names[c])]
    complex_ = [c for c in numeric if body.values[:, c].imag.any()]
    if len(complex_) == 1 or (len(named) == 1 and not complex_):
        return {"value": (complex_ or named)[0]}
    has_antennas = any("ap_ant" in axes_meant_by(names[column]) for column in indices)
    if len(indices) > 1 and (has_antennas or named or not numeric):
        found = " and ".join(map(body.title, numeric)) or "no other column of numbers"
        raise InputError(
            f"the columns {', '.join(names[c] for c in indices)} name axes, but the values are not "
            f"clear, as there is {found}; give one column called value, or two called re and im"
        )
    return {}


def _values(body: Body, parts: dict[str, int], notes: list[str]) -> NDArray[Any]:
    """Each row's coefficient."""
    numbers = body.columns(list(parts.values())).numbers()
    units = [set(words(body.names[column] or "")) for column in parts.values()]
    titles = [body.title(column) for column in parts.values()]
    if "value" in parts:
        if units[0] & {"db", "dbm"}:
            notes.append(f"{titles[0]} is in dB, and its numbers are read as they stand")
        return numbers[:, 0]
    if numbers.dtype.kind == "c":
        raise InputError(f"{' and '.join(titles)} are parts of a number, so they must be real")
    if "real" in parts:
        return complex_from_parts(*numbers.T)
    magnitude, phase = numbers.T
    if any(unit.endswith("db") for unit in units[0]):
        magnitude = 10 ** (magnitude / 20)
    elif (magnitude < 0).any():
        raise InputError(f"{titles[0]} has negative magnitudes; if they are in dB, call it mag_db")
    name = (body.names[parts["phase"]] or "").lower()
    in_degrees = bool(re.search("deg|°", name))
    if not in_degrees and "rad" not in name:
        in_degrees = np.abs(phase).max() > 2 * math.pi + 0.01
        unit = "degrees" if in_degrees else "radians"
        notes.append(f"{titles[1]} is taken to be in {unit}; call it phase_rad or phase_deg")
    return np.asarray(magnitude * np.exp(1j * (np.radians(phase) if in_degrees else phase)))


def _assign_axes(body: Body, indices: list[int], notes: list[str]) -> dict[str, int]:
    """The column of each axis, in `ORDER`. A name such as tx takes the first meaning still free."""
    meanings = [axes_meant_by(body.names[column] or "") for column in indices]
    choices = itertools.product(*meanings) if len(indices) <= len(ORDER) else ()
    fitting = [axes for axes in choices if len(set(axes)) == len(axes)]
    if not fitting or (len({"row", "column"} & set(fitting[0])) not in (0, len(indices))):
        names = ", ".join(body.names[column] or "" for column in indices)
        raise InputError(f"the columns {names} do not name one axis each; call them {ADVICE}")
    for column, axis in zip(indices, fitting[0], strict=True):
        is_guess = any(axes[indices.index(column)] != axis for axes in fitting)
        if is_guess and words(body.names[column] or "")[0] in ("tx", "rx"):
            other = " or ".join(a for a in meanings[indices.index(column)] if a != axis)
            notes.append(f"{body.title(column)} is taken to be {axis}; if not, call it {other}")
    columns = dict(zip(fitting[0], indices, strict=True))
    return {axis: columns[axis] for axis in ORDER if axis in columns}


def _ids(body: Body, column: int, axis: str, alone: bool, notes: list[str]) -> Ids:
    """Sort a column's ids by value, or as text with 2 before 10."""
    cells, title = body.cells[:, column], body.title(column)
    numeric = body.is_number[:, column] & (body.values[:, column].imag == 0)  # i is a name here
    faulty = (cells == "") | (numeric & ~np.isfinite(body.values[:, column]))
    if axis not in SCALES:
        faulty |= numeric & ~is_whole(body.values[:, column])
    if numeric.mean() > 0.5:
        faulty |= ~numeric
    if faulty.any():
        row = faulty.argmax()
        raise InputError(f"line {body.lines[row]} has {cells[row]!r} in {title}, which is no id")
    if numeric.all():
        distinct, places = np.unique(body.values[:, column].real, return_inverse=True)
        labels = tuple(f"{value:.15g}" for value in distinct)
        if axis not in SCALES and not is_count(distinct - distinct[0]):
            notes.append(f"the ids in {title} have gaps, and give {_listed(labels)}")
        return Ids(labels, places)
    in_file = tuple(dict.fromkeys(cells))
    labels = tuple(sorted(in_file, key=_natural_key))
    are_numbered = all(re.search(r"\d", label) for label in labels)
    if labels != in_file and (alone or not are_numbered):
        # A single list of plain names goes with other arrays by its order.
        labels = in_file if alone and not are_numbered else labels
        notes.append(f"the names in {title} give {_listed(labels)}")
    place_of = {label: place for place, label in enumerate(labels)}
    return Ids(labels, np.array([place_of[cell] for cell in cells]))


def _natural_key(label: str) -> list[Any]:
    pieces = re.split(r"(\d+)", label.lower())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _listed(labels: tuple[str, ...]) -> str:
    more = ", ..." if len(labels) > 8 else ""
    return f"{len(labels)} entries, in the order {', '.join(labels[:8])}{more}"


def _fill(body: Body, values: NDArray[Any], ids: dict[str, Ids], extra: list[int]) -> NDArray[Any]:
    """Put each value in its place. Every combination of ids must have exactly one row."""
    shape = tuple(len(found.labels) for found in ids.values())

    def called(index: tuple[int, ...]) -> str:
        pairs = zip(ids.items(), index, strict=True)
        return ", ".join(f"{name}={found.labels[place]}" for (name, found), place in pairs)

    rows: dict[tuple[int, ...], int] = {}
    for row, index in enumerate(zip(*(f.places.tolist() for f in ids.values()), strict=True)):
        if (first := rows.setdefault(index, row)) != row:
            differing = [c for c in extra if body.cells[first, c] != body.cells[row, c]]
            advice = f"; if {body.title(differing[0])} is an axis, call it" if differing else ""
            raise InputError(
                f"lines {body.lines[first]} and {body.lines[row]} both give {called(index)}"
                + (advice and f"{advice} {ADVICE}")
            )
    if (total := math.prod(shape)) > len(rows):
        lacking = next(i for i in itertools.product(*map(range, shape)) if i not in rows)
        raise InputError(
            f"there is no row for {called(lacking)}; {total - len(rows):,} of {total:,} rows are "
            "missing, and a coefficient of 0 needs a row too"
        )
    array = np.empty(shape, values.dtype)
    array[tuple(found.places for found in ids.values())] = values
    return array
