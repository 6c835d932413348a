"""A table that is a matrix, without the rows and columns that label it or sum it up.

Rows and columns are judged alike, by their name and by how their numbers differ from the rest. What
is surely a label is left out, and what only may be one is kept. Both bring a note.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..variable import Variable
from .body import Body
from .cells import could_be_ids, is_count, is_meant_as_number, is_truth_value, is_whole
from .names import axes_meant_by, names_ids, names_summary, numbered_stems, stem

SUM_TOLERANCE = 0.02
"""How far, relative to its size, a total may be from the sum of numbers that were rounded."""


class Verdict(Enum):
    """What a row or column is, in the words of its note. `{}` is "rows" or "columns"."""

    DATA = ""
    COUNT = "counts the {}, and is left out"
    LABEL = "labels the {}, and is left out; they keep the order of the file"
    TOTAL = "sums up the others, and is left out"
    ODD = "is read as data, but is not labelled as the others are; delete it if it is no data"
    MAYBE_LABEL = "is read as data, but may only label the {}; if so, delete it"
    MAYBE_TOTAL = (
        "is read as data, but is the sum or mean of the others; delete it if it is no data"
    )

    @property
    def is_kept(self) -> bool:
        """Whether the row or column is read as data."""
        return self not in (Verdict.COUNT, Verdict.LABEL, Verdict.TOTAL)


class Line(NamedTuple):
    """A row or a column.

    Attributes:
        name: its name, which is "" under an empty corner, or None if it has none.
        cells: the text of its numbers.
        values: their values.
    """

    name: str | None
    cells: NDArray[Any]
    values: NDArray[Any]


def read_wide(body: Body, notes: list[str]) -> Variable:
    """The matrix [rows, columns], with the labels that it had. `notes` gains what was decided."""
    labels: dict[str, tuple[str, ...]] = {}
    body = _without_total_row(_without_label_rows(body, notes), notes)
    body = _without_inner_labels(_without_label_columns(body, labels, notes), notes)
    array = body.numbers()
    verdict = _judge_total(array.T)
    if stem(body.names[-1] or "?") in numbered_stems([name or "" for name in body.names]) - {""}:
        verdict = Verdict.DATA
    _note(notes, body.title(-1), verdict, "rows")
    kept = slice(None if verdict.is_kept else -1)
    if all(body.names[kept]):
        labels["columns"] = tuple(name or "" for name in body.names[kept])
    lines, titles = body.lines, [body.title(column) for column in range(len(body.places))]
    return replace(
        Variable.from_array(array[:, kept]),
        labels=labels,
        called=lambda place: f"line {lines[place[0][0]]}, {titles[place[0][1]]}",
    )


def _note(notes: list[str], subject: str, verdict: Verdict, labelled: str) -> None:
    note = f"{subject} {verdict.value.format(labelled)}"
    if verdict is not Verdict.DATA and note not in notes:
        notes.append(note)


def _row_name(body: Body, row: int) -> str | None:
    """The words before a row's first number."""
    before = body.cells[row, : body.is_number[row].argmax()]
    return " ".join(before).strip() if len(before) else None


def _without_label_rows(body: Body, notes: list[str]) -> Body:
    """Take numeric headers off the top, and let them name the columns."""
    while len(body.lines) > 1:
        rest, numeric = body.rows(slice(1, None)), body.is_number[0]
        if numeric.sum() < 2 and _row_name(body, 0) != "":
            if list(body.cells[0]) == ["0"] and "0" not in rest.cells and _is_measured(rest.values):
                # So pandas heads a single column.
                _note(notes, f"line {body.lines[0]}", Verdict.MAYBE_LABEL, "columns")
            break
        line = Line(_row_name(body, 0), body.cells[0, numeric], body.values[0, numeric])
        peers = [_row_name(rest, row) for row in range(len(rest.lines))]
        if line.name == "" and not any(rest.cells[:, 0]):  # the whole table is indented
            line, peers = line._replace(name=None), []
        verdict = _judge(line, peers, rest.cells[:, numeric], rest.values[:, numeric])
        if verdict.is_kept and line.name is None and any(body.names):
            break  # the table has a header already
        _note(notes, f"line {body.lines[0]}", verdict, "columns")
        if verdict.is_kept:
            break
        body = replace(rest, names=list(body.cells[0]))
        # Below a numeric header, pandas gives the name of its index a line of its own.
        if len(body.lines) > 1 and not any(body.cells[0, 1:]) and names_ids(body.cells[0, 0]):
            body = replace(body.rows(slice(1, None)), names=[body.cells[0, 0], *body.names[1:]])
    return body


def _without_total_row(body: Body, notes: list[str]) -> Body:
    """Take off a last row that is not numbered, and sums up the others."""
    above = body.rows(slice(-1))
    has_id = body.is_number[-1, 0] and len(body.lines) > 2 and is_count(body.values[:, 0])
    name = _row_name(body, -1)
    series = numbered_stems([_row_name(above, row) or "" for row in range(len(above.lines))])
    if has_id or (name and stem(name) in series):
        return body
    numeric = body.is_number.all(0)
    fractional = numeric & ~is_whole(above.values).all(0)
    verdict = _judge_total(body.values[:, fractional if fractional.any() else numeric])
    stands_out = bool(series) or (not body.cells[-1, 0] and all(above.cells[:, 0]))
    if stands_out and verdict.is_kept:
        verdict = Verdict.ODD if verdict is Verdict.DATA else Verdict.TOTAL
    _note(notes, f"line {body.lines[-1]}", verdict, "columns")
    return body if verdict.is_kept else above


def _without_label_columns(
    body: Body, labels: dict[str, tuple[str, ...]], notes: list[str]
) -> Body:
    """Take labels off both sides, until each side has data. `labels` gains the first of them."""
    flags = [c for c in range(len(body.places)) if all(map(is_truth_value, body.cells[:, c]))]
    others = np.delete(body.values, flags, 1)[:, np.delete(body.is_number, flags, 1).any(0)]
    is_mask = len(flags) >= others.shape[1] and could_be_ids(others)
    remarks = {body.places[column] for column in flags if not is_mask}
    for side in (0, -1):
        while len(body.places) > 1:
            rest = body.columns(
                list(range(len(body.places)))[slice(-1) if side else slice(1, None)]
            )
            if not rest.is_number.any():
                break
            if not (body.has_words_in(side) or body.places[side] in remarks):
                name = body.names[side] or (body.names[side] if side == 0 else None)
                line = Line(name, body.cells[:, side], body.values[:, side])
                verdict = _judge(line, rest.names, rest.cells, rest.values)
                _note(notes, body.title(side), verdict, "rows")
                if verdict.is_kept:
                    break
            if all(body.cells[:, side]):
                labels.setdefault("rows", tuple(body.cells[:, side]))
            body = rest
    return body


def _without_inner_labels(body: Body, notes: list[str]) -> Body:
    """Take out the columns between the data whose names say that they are none."""
    kept = list(range(len(body.places)))
    for column, name in enumerate(body.names[1:-1], 1):
        if name and body.names.count(name) == 1 and (names_ids(name) or names_summary(name)):
            line = Line(name, body.cells[:, column], body.values[:, column])
            verdict = _judge_name(line, False, np.delete(body.values, column, 1))
            _note(notes, body.title(column), verdict, "rows")
            if not verdict.is_kept:
                kept.remove(column)
    return body.columns(kept)


def _judge(
    line: Line, peers: Sequence[str | None], cells: NDArray[Any], values: NDArray[Any]
) -> Verdict:
    """Judge an outer line, given the names, the cells and the values of the other lines."""
    known = ~np.isnan(values)
    cells, values = cells[known], values[known]
    series = numbered_stems([peer for peer in peers if peer])
    in_series = bool(line.name) and stem(line.name or "") in numbered_stems(
        [name for name in (line.name, *peers) if name]
    )
    by_name = Verdict.DATA
    if line.name is not None and not in_series and (not line.name or line.name not in peers):
        by_name = _judge_name(line, bool(series) or not any(peers), values)
    if not by_name.is_kept:
        return by_name
    by_numbers = _judge_numbers(line, cells, values)
    if by_numbers is Verdict.DATA or (in_series and by_numbers.is_kept):
        return by_name
    return by_numbers


def _judge_name(line: Line, stands_out: bool, rest: NDArray[Any]) -> Verdict:
    """Judge a line by its name, which `stands_out` if the others are numbered or have none."""
    name, values = line.name or "", line.values
    if names_summary(name) and not is_count(values):
        return Verdict.TOTAL
    if name and not stands_out and not names_ids(name):
        return Verdict.DATA
    if is_count(values):
        return Verdict.COUNT
    ascends = not values.imag.any() and bool((np.diff(values.real) > 0).all())
    if names_ids(name):
        in_a_mask = np.isin(values, (0, 1)).all() and np.isin(rest, (0, 1)).all()
        on_a_scale = ascends and axes_meant_by(name) in (("time",), ("subcarrier",))
        is_text = np.isnan(values).any() and not any(re.search(r"\d\.\d", c) for c in line.cells)
        if (could_be_ids(values) and not in_a_mask) or on_a_scale or is_text:
            return Verdict.LABEL
    elif could_be_ids(values) and ((ascends and values.real.max() > 1) or _is_measured(rest)):
        return Verdict.LABEL
    if name and stands_out and not values.imag.any() and rest.imag.any():
        return Verdict.LABEL if all(map(is_meant_as_number, line.cells)) else Verdict.DATA
    return Verdict.ODD if name and stands_out else Verdict.DATA


def _judge_numbers(line: Line, cells: NDArray[Any], rest: NDArray[Any]) -> Verdict:
    """Judge a line by whether it holds integers of another kind than the `rest`."""
    values = line.values
    if not could_be_ids(values) or len(values) < 2 or not rest.size:
        return Verdict.DATA
    if len(set(values)) == 1:  # zeros are a blocked link, and ones a reference antenna
        return Verdict.MAYBE_LABEL if values[0].real > 1 and _is_measured(rest) else Verdict.DATA
    if any(map(is_truth_value, line.cells)):
        return Verdict.DATA
    counts, plain = is_count(values), all(cell.isdigit() for cell in line.cells)
    found = Verdict.COUNT if counts else Verdict.LABEL
    if all(map(is_truth_value, cells)):
        return found
    if is_whole(rest).all() and not rest.imag.any():
        beside_a_mask = np.isin(rest, (0, 1)).all() and len(values) > 2 and rest.size > len(values)
        if counts and beside_a_mask:
            return found
        return Verdict.MAYBE_LABEL if counts and values.real.max() > 1 else Verdict.DATA
    if counts and plain and (rest.imag.any() or values[0] == 0):
        return found
    if not _is_measured(rest):
        return Verdict.MAYBE_LABEL if counts and values.real.max() > 1 else Verdict.DATA
    if counts and (plain or len(values) > 2):
        return found
    return found if plain and len(values) > 2 and values.real.max() > 1 else Verdict.MAYBE_LABEL


def _is_measured(values: NDArray[Any]) -> bool:
    """Whether most values have more digits than round ones, such as 2 or 0.25, that people type."""
    values = values[np.isfinite(values) & (values != 0)]
    is_round = np.isclose(values * 20, np.round(values * 20), rtol=1e-9, atol=0)
    return bool(values.size and is_round.mean() <= 0.5)


def _judge_total(lines: NDArray[Any]) -> Verdict:
    """Judge whether the last of the lines [count, length] is the sum or mean of the others."""
    others, last = lines[:-1], lines[-1]
    numbers = np.count_nonzero(last.real) + np.count_nonzero(last.imag)
    if len(others) < 2 or numbers < 3 or not np.isfinite(lines).all():
        return Verdict.DATA
    mean = others.mean(0)
    scale = min(np.abs(last).mean(), np.abs(others - mean).mean())
    error = min(np.abs(last - total).max() for total in (mean, others.sum(0)))
    if error >= SUM_TOLERANCE * scale or np.isin(lines, (0, 1)).all():
        return Verdict.DATA
    # A channel that is the sum of two others is a textbook's example of a dependent one.
    return Verdict.TOTAL if len(others) > 2 and _is_measured(others) else Verdict.MAYBE_TOTAL
