"""Finding a table's rows of numbers and its header, between its titles and its closing lines."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....support.checks import InputError
from .cells import MISSING, could_be_ids, is_count, is_meant_as_number, parse_number
from .names import names_summary, numbered_stems, part_meant_by

WORD = re.compile(r"[^\W\d_]{2}")
SUMMARY_BEGINS = re.compile(r"(?i)(total|sum|mean|average|avg)[\W_]")


class Row(NamedTuple):
    """A line's number in the file, its cells, and the value of each cell that has one."""

    line: int
    cells: list[str]
    values: list[complex | None]

    @classmethod
    def of(cls, line: int, cells: list[str]) -> "Row":
        """Parse the cells, without the empty ones that spreadsheets leave at the end."""
        while cells and not cells[-1]:
            cells = cells[:-1]
        return cls(line, cells, [parse_number(cell) for cell in cells])

    @property
    def numbers(self) -> int:
        """How many cells have a value."""
        return len(self.values) - self.values.count(None)

    @property
    def is_words(self) -> bool:
        """Whether the row holds no data. NaN and -i are data, but bare i and j name columns."""
        if any(map(is_meant_as_number, self.cells)):
            return False
        return None in self.values or set(self.cells) <= {"i", "j"}


class NotATable(InputError):
    """Why the lines are no table under one delimiter, and how many cells were read before."""

    def __init__(self, reason: str, cells_read: int) -> None:
        super().__init__(reason)
        self.cells_read = cells_read


@dataclass(frozen=True)
class Body:
    """The R rows and C columns of a table below its header.

    Attributes:
        cells: the text [R, C], which is empty beyond the end of a short row.
        values: the complex values [R, C], with NaN where a cell has none.
        is_number: which cells [R, C] have a value.
        lines: each row's line in the file.
        places: each column's place in a line, counted from 1.
        names: each column's name, or None if the header gives it none.
    """

    cells: NDArray[Any]
    values: NDArray[Any]
    is_number: NDArray[Any]
    lines: list[int]
    places: list[int]
    names: list[str | None]

    def rows(self, part: slice) -> "Body":
        """The table with only those rows."""
        arrays = (self.cells[part], self.values[part], self.is_number[part])
        return Body(*arrays, self.lines[part], self.places, self.names)

    def columns(self, kept: list[int]) -> "Body":
        """The table with only those columns."""
        arrays = (self.cells[:, kept], self.values[:, kept], self.is_number[:, kept])
        places, names = [self.places[c] for c in kept], [self.names[c] for c in kept]
        return Body(*arrays, self.lines, places, names)

    def has_words_in(self, column: int) -> bool:
        """Whether a column holds nothing that is meant as a number."""
        cells = self.cells[:, column]
        return not self.is_number[:, column].any() and not any(map(is_meant_as_number, cells))

    def title(self, column: int) -> str:
        """What messages call a column."""
        name = self.names[column]
        return f"column {self.places[column]}" + (f" ({name[:40]!r})" if name else "")

    def numbers(self) -> NDArray[Any]:
        """The values [R, C], real if they all are, or else an error that names the first fault."""
        faulty = ~self.is_number
        if "." in (text := "".join(self.cells.flat)) and "," in text:
            faulty = faulty | np.vectorize(lambda cell: "," in cell)(self.cells)
        if not faulty.any():
            return self.values if self.values.imag.any() else self.values.real.copy()
        row, column = map(int, np.argwhere(faulty)[0])
        cell, line = self.cells[row, column], self.lines[row]
        found = repr(cell[:40]) if cell else "nothing"
        reason = f"line {line} has {found} in column {self.places[column]}"
        entries = (self.cells != "").sum(1)
        if not any(self.cells[row, column:]) and entries.max() > entries[row]:
            full = int(entries.argmax())
            reason = f"line {line} has {entries[row]} entries, but line {self.lines[full]} has"
            reason += f" {entries[full]}"
        raise NotATable(reason, row * len(self.places) + column)


def find_body(rows: list[Row], comments: list[Row], notes: list[str]) -> Body:
    """The table among the rows. What is left out, other than words above it, is added to `notes`.

    A comment just above the numbers may be their header, as `np.savetxt` writes it.
    """
    data = [row for row in rows if not row.is_words]
    if not data:
        raise NotATable("it has no row of numbers", 0)
    counts = Counter(row.numbers for row in data)
    usual = max(counts, key=lambda count: (count > 0, counts[count], count))
    alike = [row for row in data if row.numbers == usual]
    typical = alike[len(alike) // 2]
    first, end = 0, len(rows)
    while _is_remark(rows[first], typical):
        if not rows[first].is_words:
            notes.append(f"{_quoted(rows[first])} is taken as a heading, and is left out")
        first += 1
    # If the first and the typical row are called so too, it is what every row holds.
    has_summaries = not (_is_summary(rows[first]) and _is_summary(typical))
    while end - first > 1 and (
        _is_remark(rows[end - 1], typical) or (has_summaries and _is_summary(rows[end - 1]))
    ):
        end -= 1
    notes.extend(f"{_quoted(row)} closes the table, and is left out" for row in rows[end:])
    above = [row for row in comments if row.line < rows[first].line][-1:] + rows[:first]
    body = _padded(_with_corner(rows[first:end]))
    names = _column_names(above, body, len(typical.cells))
    notes.extend(f"the column {name!r} is empty" for name in names[len(body.places) :] if name)
    return replace(body, names=names[: len(body.places)])


def _quoted(row: Row) -> str:
    return f"line {row.line} ({next(filter(None, row.cells), '')[:40]!r})"


def _is_remark(row: Row, typical: Row) -> bool:
    """Whether a row is text about the table, such as "3 rows", and no faulty row of it."""
    if row.is_words or row.numbers >= typical.numbers:
        return row.is_words
    words = [
        place
        for place, cell in enumerate(row.cells)
        if row.values[place] is None and WORD.search(cell) and not MISSING.match(cell)
    ]
    # Words where every row has them are labels.
    misplaced = [place for place in words if typical.values[place : place + 1] != [None]]
    if not row.numbers and any(not is_meant_as_number(row.cells[place]) for place in misplaced):
        return True
    if len(row.cells) == len(typical.cells):
        return words[:1] == [0] and len(misplaced) > row.numbers
    return bool(misplaced) and len(words) >= row.numbers


def _is_summary(row: Row) -> bool:
    """Whether a row is called a total or the like, as in "Total" or "mean power"."""
    called = [cell for cell, value in zip(row.cells, row.values, strict=True) if value is None]
    return any(names_summary(cell) or SUMMARY_BEGINS.match(cell) for cell in called)


def _with_corner(rows: list[Row]) -> list[Row]:
    """Restore the empty first cell of a numeric header, which is lost between spaces."""
    line, cells, values = rows[0]
    one_short = len(rows) > 1 and all(len(row.cells) == len(cells) + 1 for row in rows[1:])
    if one_short and len(cells) > 1 and is_count(np.array(values)):
        return [Row(line, ["", *cells], [None, *values]), *rows[1:]]
    return rows


def _padded(rows: list[Row]) -> Body:
    width = max(len(row.cells) for row in rows)
    cells = np.full((len(rows), width), "", object)
    values = np.full(cells.shape, None, object)
    for place, row in enumerate(rows):
        cells[place, : len(row.cells)], values[place, : len(row.cells)] = row.cells, row.values
    is_number = values != None  # noqa: E711
    numbers = np.where(is_number, values, np.nan).astype(complex)
    lines, places = [row.line for row in rows], list(range(1, width + 1))
    return Body(cells, numbers, is_number, lines, places, [None] * width)


def _may_be_from_r(row: Row) -> bool:
    """Whether a row may be a header of R, which has no corner, and calls a single column x."""
    return row.is_words and (len(row.cells) > 1 or row.cells in (["x"], ["V1"]))


def _ends_with_empty_column(row: Row, width: int) -> bool:
    """Whether a row with one word too many is a header nonetheless, and no title."""
    is_header = numbered_stems(row.cells) or any(map(part_meant_by, row.cells))
    return len(row.cells) == width + 1 and bool(is_header)


def _column_names(above: list[Row], body: Body, usual_width: int) -> list[str | None]:
    """The names in the header, which is the row above the numbers with most distinct words."""
    width = len(body.places)
    first = body.cells[:, 0]
    are_names = could_be_ids(body.values[:, 0]) or body.has_words_in(0)
    has_row_names = are_names and len(set(first)) == len(first) and set(first) - {"0", "1"}
    headers = []
    for row in reversed(above):
        if usual_width <= len(row.cells) <= width or _ends_with_empty_column(row, width):
            headers.append(row.cells)
        elif len(row.cells) == usual_width - 1 and has_row_names and _may_be_from_r(row):
            headers.append(["", *row.cells])
    best = max(headers, key=lambda cells: len(set(cells) - {"", "-"}), default=[])
    return [*best, *[None] * (width - len(best))]
