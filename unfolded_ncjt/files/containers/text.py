"""Tables of complex numbers, as MATLAB, Octave, NumPy, pandas and spreadsheets write them."""

import codecs
import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.checks import InputError, warn

DELIMITERS = ("\t", ";", ",", "|", " ")
"""These are tried in order, since a comma between tabs or semicolons may be a decimal comma."""
UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
NUMBER_BEGINS = re.compile(r"[(\[]?\s*[+-]?\s*[.,]?\d")
COMMENT = re.compile(r"\s*(%|sep=|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]))")
"""A spreadsheet's #N/A or #DIV/0! is a cell that went wrong, and no comment."""
PAIR = re.compile(r"\(\s*([^(),\sij]+)\s*,\s*([^(),\sij]+)\s*\)")
"""A complex number written (re,im), as C++ and Fortran print it."""


class Row(NamedTuple):
    """A line's number in the file, and its cells."""

    line: int
    cells: list[str]


class NotATable(InputError):
    """Why the lines are no table under one delimiter, and how many cells were read before."""

    def __init__(self, reason: str, cells_read: int) -> None:
        super().__init__(reason)
        self.cells_read = cells_read


def is_text(head: bytes) -> bool:
    """Whether a file that begins so could be text."""
    return head.startswith(UTF16_MARKS) or not re.search(rb"[\x00-\x08\x0e-\x19]", head)


def read_table(path: Path) -> NDArray[Any]:
    """Read the numbers [rows, columns], without headers, comments and empty lines.

    Each delimiter is tried in turn. If none works, the error is that of the one that read the most.
    """
    lines = [
        (number, line)
        for number, line in enumerate(_decode(path.read_bytes()).splitlines(), 1)
        if line.strip(' \t,;"\x1a') and not COMMENT.match(line)
    ]
    failures = []
    for delimiter in DELIMITERS:
        if delimiter != " " and not any(delimiter in line for _, line in lines):
            continue
        try:
            table, notes = _parse_rows([Row(n, _split_line(line, delimiter)) for n, line in lines])
        except NotATable as failure:
            failures.append(failure)
            continue
        for note in notes:
            warn(f"in {path}, {note}")
        return table
    furthest = max(failures, key=lambda failure: failure.cells_read)
    raise InputError(f"{path} is text, but not a table of numbers: {furthest}")


def _decode(contents: bytes) -> str:
    """Any code page will do for digits, so only a header can come out wrong."""
    encoding = "utf-16" if contents.startswith(UTF16_MARKS) else "utf-8-sig"
    return contents.decode(encoding, errors="replace").replace("−", "-").replace("\xa0", " ")


def _split_line(line: str, delimiter: str) -> list[str]:
    line = PAIR.sub(r"\1+\2j", line)
    if delimiter == " ":
        return re.sub(r"\s*([+-])\s+(?=\S*[ijIJ](\W|$))", r"\1", line).replace('"', "").split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _parse_rows(rows: list[Row]) -> tuple[NDArray[Any], list[str]]:
    """The array, and a note on each row or column of numbers that was taken for labels."""
    header: list[str] = []
    while rows and not any(map(NUMBER_BEGINS.match, rows[0].cells)) and not _is_data(rows[0]):
        header, rows = rows[0].cells, rows[1:]
    if not rows:
        raise NotATable("it has no row of numbers", 0)
    rows, notes = _without_empty_edges(rows), []
    if _has_column_numbers(rows):
        notes.append(f"line {rows[0].line} counts the columns, and is taken as a header")
        header, rows = rows[0].cells, rows[1:]
    rows = _without_columns_of_text(rows)
    if _has_row_numbers(rows, header):
        notes.append("the first column counts the rows, and is left out")
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return _to_array(rows), notes


def _is_data(row: Row) -> bool:
    """Whether a row without digits is data, such as NaN or -i. Bare i and j name columns."""
    if any(cell.startswith("#") and len(cell) > 1 for cell in row.cells):
        return True
    return all(map(_is_number, row.cells)) and not set(row.cells) <= {"i", "j"}


def _without_empty_edges(rows: list[Row]) -> list[Row]:
    """Spreadsheets and scripts leave delimiters before and after a table."""
    filled = [[place for place, cell in enumerate(row.cells) if cell] for row in rows]
    first = min((places[0] for places in filled if places), default=0)
    ends = (places[-1] + 1 if places else first + 1 for places in filled)
    return [Row(row.line, row.cells[first:end]) for row, end in zip(rows, ends, strict=True)]


def _without_columns_of_text(rows: list[Row]) -> list[Row]:
    """Drop the columns of text at either side, such as names or remarks."""
    numeric = {
        place
        for row in rows
        for place, cell in enumerate(row.cells)
        if NUMBER_BEGINS.match(cell) or cell.startswith("#") or _is_number(cell)
    }
    return [Row(row.line, row.cells[min(numeric) : max(numeric) + 1]) for row in rows]


def _is_count(cells: list[str], starts: tuple[int, ...]) -> bool:
    """Whether the cells count upward in steps of 1 from one of `starts`."""
    return any(cells == [str(start + n) for n in range(len(cells))] for start in starts)


def _first_label_values(rest: list[str]) -> tuple[int, ...]:
    """The values from which a row or column of labels may count, given the `rest` of the data.

    Next to complex data, labels may count from 0 or 1, and next to decimals from 0. Among whole
    numbers they cannot be told from data.
    """
    if any(re.search(r"\d[ijIJ]", cell) for cell in rest):
        return 0, 1
    return (0,) if any(re.search(r"\d[.,eE]", cell) for cell in rest) else ()


def _has_column_numbers(rows: list[Row]) -> bool:
    """Whether the first row counts the columns, perhaps after a corner cell, as in pandas."""
    if len(rows) < 2:
        return False
    cells, starts = rows[0].cells, _first_label_values(rows[1].cells)
    if len(cells) > 1 and not _is_number(cells[0]):
        return _is_count(cells[1:], (0, 1))
    return len(cells) > 1 and _is_count(cells, starts)


def _has_row_numbers(rows: list[Row], header: list[str]) -> bool:
    """Whether the first column counts the rows, as the index of pandas does."""
    if len(rows[0].cells) < 2:
        return False
    first, unnamed = [row.cells[0] for row in rows], header[:1] == [""]
    starts = (0, 1) if unnamed else _first_label_values(rows[0].cells[1:])
    return (unnamed or len(rows) > 1) and _is_count(first, starts)


def _to_array(rows: list[Row]) -> NDArray[Any]:
    width, values = len(rows[0].cells), []
    decimal_marks = {mark for row in rows for cell in row.cells for mark in ".," if mark in cell}
    for row in rows:
        for column, cell in enumerate(row.cells, 1):
            try:
                values.append(
                    _parse_number(cell if "." in decimal_marks else cell.replace(",", "."))
                )
            except ValueError:
                found = repr(cell[:40]) if cell else "nothing"
                reason = f"line {row.line} has {found} in column {column}"
                raise NotATable(reason, len(values)) from None
        if len(row.cells) != width:
            reason = f"line {row.line} has {len(row.cells)} entries, but line {rows[0].line} has"
            raise NotATable(f"{reason} {width}", len(values))
    table = np.array(values).reshape(-1, width)
    return table if table.imag.any() else table.real.copy()


def _parse_number(cell: str) -> complex:
    if cell.startswith("(") and not re.search("[ijIJ]", cell):
        raise ValueError("to an accountant, a real number in brackets is negative")
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.strip("()[];' ").lower()).replace("+-", "-")
    return complex(re.sub(r"\s*\*?\s*[ij]$", "j", text).replace("++", "+"))


def _is_number(cell: str) -> bool:
    try:
        _parse_number(cell.replace(",", "."))
    except ValueError:
        return False
    return True
