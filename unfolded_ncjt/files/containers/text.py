"""Text files as MATLAB, Octave, NumPy, pandas, R, Julia and spreadsheets write their tables."""

import codecs
import csv
import re
from pathlib import Path

from ...support.checks import InputError, warn
from ...support.memory import require_memory
from .tables.body import NotATable, Row, find_body
from .tables.long import read_long
from .tables.wide import read_wide
from .variable import Variable

DELIMITERS = ("\t", ";", ",", "|", " ")
"""These are tried in order, since a comma between tabs or semicolons may be a decimal comma."""
UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
COMMENT = re.compile(r"\s*(%+|//|sep=|#(?!N/A|NV\b|[A-Z/0]+[!?]|#*[,;\t]\S)#*)")
"""A spreadsheet's #N/A or #DIV/0! is a cell that went wrong, and a lone # heads a column."""
PAIR = re.compile(r"\(\s*([^(),\sij]+)\s*,\s*([^(),\sij]+)\s*\)")
"""A complex number written (re,im), as C++ and Fortran print it."""
CELL = re.compile(r"[^\s,;|]+")
CELL_BYTES, LINE_BYTES = 240, 500
Lines = list[tuple[int, str]]


def is_text(head: bytes) -> bool:
    """Whether a file that begins so could be text."""
    return head.startswith(UTF16_MARKS) or not re.search(rb"[\x00-\x08\x0e-\x19]", head)


def read_table(path: Path) -> Variable:
    """Read a table's numbers, and warn of each decision on its labels.

    Each delimiter is tried in turn, until one makes a table of most lines. If none does, the result
    or the error is that of the one that read the most.
    """
    lines, comments = _lines_and_comments(path)
    # Each cell is a string and a number of Python's, in several lists.
    needed = sum(
        CELL_BYTES * len(CELL.findall(line)) + LINE_BYTES + 2 * len(line) for _, line in lines
    )
    require_memory(f"reading {path}", needed, advice="save it as .npy")
    failures, tables = [], []
    for delimiter in DELIMITERS:
        if delimiter != " " and not any(delimiter in line for _, line in lines):
            continue
        notes: list[str] = []
        try:
            body = find_body(_rows(lines, delimiter), _rows(comments, delimiter), notes)
            table = read_long(body, notes) or read_wide(body, notes)
        except NotATable as failure:
            failures.append(failure)
            continue
        except InputError as error:
            raise InputError(f"in {path}, {error}") from None
        tables.append((table.read().size, table, notes))
        if 2 * len(body.lines) > len(lines):
            break
    size, best, notes = max(tables, key=lambda found: found[0], default=(0, None, []))
    furthest = max(failures, key=lambda failure: failure.cells_read, default=None)
    if best is None or (furthest is not None and furthest.cells_read > 2 * size):
        raise InputError(f"{path} is text, but not a table of numbers: {furthest}")
    for note in notes:
        warn(f"in {path}, {note}")
    return best


def _lines_and_comments(path: Path) -> tuple[Lines, Lines]:
    """The numbered lines that are not empty, and the comments without their marks."""
    lines, comments = [], []
    for number, line in enumerate(_decode(path.read_bytes()).splitlines(), 1):
        if mark := COMMENT.match(line):
            comments.append((number, line[mark.end() :]))
        elif line.strip(' \t,;"\x1a'):
            lines.append((number, line))
    return lines, comments


def _decode(contents: bytes) -> str:
    """Any code page will do for digits, so only a header can come out wrong."""
    encoding = "utf-16" if contents.startswith(UTF16_MARKS) else "utf-8-sig"
    return contents.decode(encoding, errors="replace").replace("−", "-").replace("\xa0", " ")


def _rows(lines: Lines, delimiter: str) -> list[Row]:
    return [Row.of(number, _split_line(line, delimiter)) for number, line in lines]


def _split_line(line: str, delimiter: str) -> list[str]:
    line = PAIR.sub(r"\1+\2j", line)
    if delimiter == " ":
        line = re.sub(r"\s*([+-])\s+(?=\S*([ijIJ]|im)(\W|$))", r"\1", line)
        # Quotes keep a name of several words together.
        cells = re.findall(r'"[^\W\d][^"]*"|\S+', line)
        return [cell.replace('"', "") for cell in cells if cell.strip('"')]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise NotATable(f"a line cannot be split: {error}", 0) from None
    return [cell.strip() for cell in cells]
