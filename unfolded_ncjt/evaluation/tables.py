"""Rows of results as Markdown, LaTeX, CSV and JSON."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..support.atomic import replacing
from .escaping import latex_text

Row = dict[str, Any]
Rows = Sequence[Mapping[str, Any]]


def aligned(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    """Format a Markdown table that also reads well in a terminal. The first column is text."""
    header, *lines = ([cell.replace("|", "\\|") for cell in line] for line in [header, *lines])
    widths = [
        max(3, *(len(cell) for cell in column)) for column in zip(header, *lines, strict=True)
    ]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]

    def line(cells: Sequence[str]) -> str:
        rest = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return "| " + " | ".join([cells[0].ljust(widths[0]), *rest]) + " |"

    return "\n".join(map(line, [header, rule, *lines]))


def tabular(header: list[str], blocks: Mapping[str, list[list[str]]], notes: list[str]) -> str:
    """Format plain text as a LaTeX table of blocks under their titles. Notes become comments."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    comments = "\n".join([r"This table needs \usepackage{booktabs}.", *notes]).splitlines()
    text = [f"% {comment}" for comment in comments]
    text += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\toprule", line(header)]
    for title, lines in blocks.items():
        heading = rf"\multicolumn{{{len(header)}}}{{l}}{{\emph{{{latex_text(title)}}}}} \\"
        text += [r"\midrule", *[heading] * bool(title), *map(line, lines)]
    return "\n".join([*text, r"\bottomrule", r"\end{tabular}"])


def write_csv(path: Path, rows: Rows) -> None:
    """Write rows atomically. Text that a spreadsheet would run as a formula is quoted with '."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writerow({key: inert(key) for key in writer.fieldnames})
        writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)


def write_json(path: Path, contents: Any) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(contents, indent=1, allow_nan=False))


def write_text(path: Path, text: str) -> None:
    """Write lines of text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
