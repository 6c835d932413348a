"""Numbers as programs and spreadsheets write them in a cell."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

TRUTH_VALUES = {"true": 1, "false": 0, "wahr": 1, "falsch": 0, "vrai": 1, "faux": 0}
NUMBER_BEGINS = re.compile(r"[(\[]?\s*[+-]?\s*[.,]?\d")
DATE_OR_TIME = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}([ T]|$)|\d\d?:\d\d")
MISSING = re.compile(r"#[A-Z/0]+[!?]?$|##+$|(?i:n/?a|<na>|null|missing)$")
"""What spreadsheets, R and pandas write where a number should be."""


def parse_number(cell: str) -> complex | None:
    """The value of a cell, or None if it has none. A comma is taken for a decimal mark."""
    try:
        return complex(cell) if cell[:1] != "(" else _parse_any_notation(cell)
    except ValueError:
        return _parse_any_notation(cell)


def _parse_any_notation(cell: str) -> complex | None:
    if cell.startswith("(") and not re.search("[ijIJ]", cell):
        return None  # to an accountant, a real number in brackets is negative
    text = cell.strip("()[];' ").lower().replace(",", ".")
    if text in TRUTH_VALUES:
        return TRUTH_VALUES[text]
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-").replace("++", "+")
    text = re.sub(r"(?<=[\d.])\s*\*?\s*(im|i|j)$|i$", "j", text)
    # The exponents of Fortran, Julia and Mathematica.
    text = re.sub(r"(\.\d*)(?:[df]|\*\^)(?=[+-]?\d)", r"\1e", text)
    try:
        return complex(text)
    except ValueError:
        return None


def is_truth_value(cell: str) -> bool:
    """Whether the cell says True or False."""
    return cell.lower() in TRUTH_VALUES


def is_meant_as_number(cell: str) -> bool:
    """Whether the cell is a number, a faulty one or a missing one, and so is no word."""
    if NUMBER_BEGINS.match(cell):
        return not DATE_OR_TIME.match(cell)
    return bool(MISSING.match(cell)) or is_truth_value(cell)


def is_whole(values: NDArray[Any]) -> NDArray[Any]:
    """Which of the values are real integers. NaN is none."""
    return np.asarray(np.isfinite(values) & (values == np.round(values.real)))


def could_be_ids(values: NDArray[Any]) -> bool:
    """Whether all values are integers, none of them negative."""
    return bool(is_whole(values).all() and (values.real >= 0).all())


def is_count(values: NDArray[Any]) -> bool:
    """Whether the values count upward in steps of 1, from 0 or from 1."""
    return any(np.array_equal(values, np.arange(len(values)) + start) for start in (0, 1))
