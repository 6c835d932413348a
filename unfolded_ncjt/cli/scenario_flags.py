"""The flags for a drawn scenario's samples, and for the cell-free book's square."""

import argparse
from typing import Any

from ..support.checks import InputError

SAMPLE_FLAGS = ("tones", "delay_spread_ns", "spacing_khz", "draws")
BOOK_FLAGS = ("wrap_around", "serve_by_pilot")
DEFAULT_TONES = 16
DEFAULT_DRAWS = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument_group("drawing samples, and the cell-free book's square").add_argument
    add(
        "--tones",
        type=int,
        metavar="F",
        help=f"draw F subcarriers of each network (default: {DEFAULT_TONES} with --wideband or "
        "--subband, or else a narrow band)",
    )
    add("--delay-spread-ns", type=float, metavar="NS", help="their delay spread (default: 100)")
    add("--spacing-khz", type=float, metavar="KHZ", help="their spacing (default: 360)")
    add(
        "--draws",
        type=int,
        metavar="F",
        help=f"in place of --tones, draw each network's fading F times (default: {DEFAULT_DRAWS} "
        "with --bound hardening, or else once)",
    )
    add(
        "--wrap-around",
        action="store_const",
        const=True,
        help="join the opposite edges of the square (default: off)",
    )
    add(
        "--serve-by-pilot",
        action="store_const",
        const=True,
        help="on the square, each AP serves its strongest UE on each of the --pilots (default: "
        "see --cluster-size)",
    )


def with_default_samples(stated: dict[str, Any]) -> dict[str, Any]:
    """Give drawn networks the tones or draws that --wideband, --subband or --bound call for."""
    options = dict(stated)
    if options.pop("wideband", False) and "draws" in options:
        raise InputError("give only one of --wideband and --draws")
    if "tones" in options or "draws" in options:
        return options
    if "wideband" in stated or "subband" in stated:
        return options | {"tones": DEFAULT_TONES}
    return options | {"draws": DEFAULT_DRAWS} if stated.get("bound") == "hardening" else options
