"""`--sweep`, which runs a comparison at several values of one flag."""

import argparse
import copy
from pathlib import Path
from typing import Any

from ..evaluation.series import Series, checked_labels, naming, series_from
from ..support.checks import InputError, require_choice
from . import Parser, sources
from .networks import problem_from

FLAG_VALUES = {"true": True, "false": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--sweep",
        nargs="+",
        action="append",
        metavar=("FLAG", "[LABEL=]VALUE"),
        help="compare at each value of one flag that describes the networks, as in --sweep ues 4 "
        "8 16, or on each file, as in --sweep file City=a.npz Hall=b.npz (default: along the SNR)",
    )
    parser.add_argument(
        "--axis",
        metavar="NAME",
        help="what tables, files and plots call the axis of --sweep (default: its flag)",
    )


def swept_series(arguments: argparse.Namespace, snrs_db: list[float]) -> Series:
    """Read or draw the networks once for each value, as if its flag had been given."""
    (flag, *words), *more = arguments.sweep
    if more or len(snrs_db) > 1:
        raise InputError("a comparison has one axis: give one --sweep, and at most one --snr-db")
    parser = Parser()
    sources.add_snr_argument(parser)
    sources.add_source_arguments(parser, arguments.drawn_networks)
    name, flag = flag.replace("-", "_"), flag.replace("_", "-")
    known = [key for key in vars(parser.parse_args([])) if key != "drawn_networks"]
    require_choice("flag to sweep", flag, [key.replace("_", "-") for key in known])
    if len(words) < 2:
        raise InputError(f"--sweep {flag} takes two or more values, with spaces between them")
    grouping = ("coherent", "group_size")
    for rival in sources.given(arguments, grouping if name in grouping else [name]):
        if getattr(arguments, rival) != []:
            given = "another file" if rival == "file" else f"--{rival.replace('_', '-')}"
            raise InputError(f"--sweep {flag} cannot go with {given}")
    pairs = [split_label(word) for word in words]
    has_stems = name == "file" and len({Path(value).stem for _, value in pairs}) == len(pairs)
    texts = [label or (Path(value).stem if has_stems else value) for label, value in pairs]
    axis = name if arguments.axis is None else arguments.axis
    problems = {}
    for label, (_, value) in zip(checked_labels(axis, map(parse_value, texts)), pairs, strict=True):
        own = copy.copy(arguments)
        own.snr_db = snrs_db[0] if snrs_db else None
        with naming(axis, label):
            parser.parse_args(["--", value] if name == "file" else [f"--{flag}={value}"], own)
            problems[label] = problem_from(own, own.snr_db)
    return series_from(problems, axis)


def split_label(text: str) -> tuple[str, str]:
    """Split [LABEL=]VALUE. A file whose name has = in it is taken as it stands."""
    label, equals, value = text.partition("=")
    return (label, value) if equals and not Path(text).exists() else ("", text)


def parse_value(text: str) -> Any:
    """Return a word as the number or truth value that it spells, or else as it is."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return FLAG_VALUES.get(text.lower(), text)
