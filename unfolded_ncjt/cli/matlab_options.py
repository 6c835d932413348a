"""The options of `ncjt_solve.m` as flags of `ncjt solve`, whose parser is their only list.

Each option is a variable of a .mat file. Text is a struct whose field `utf8` has its bytes, since
MATLAB and Octave store characters differently. Files of channels are the cells `file(n).utf8`.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files.containers.container import Container
from ..files.layouts.side_inputs import OPTION_NAMES
from ..support.checks import InputError, require_choice
from . import Parser, solve, sources

CHANNELS = "H"
WHOLE_ARRAYS = ("imag", "true_channels", "true_channels_imag", "start")


def parse_options(
    options: Container, channels: Path, arguments: argparse.Namespace
) -> argparse.Namespace:
    """Parse the options into `arguments`. The file `channels` holds H, unless H is text or empty.

    An array is named as FILE:VARIABLE, except for `start`. The attribute `arrays` has them all.
    """
    parser = Parser(add_help=False)
    solve.add_arguments(parser)
    flags = {flag[2:].replace("-", "_"): x for flag, x in parser._option_string_actions.items()}
    arguments.file, arguments.arrays = [], {}
    words = []
    if channels.exists():
        arguments.file, words = [str(channels)], [f"--variable={CHANNELS}"]
    for variable in options.variables:
        given, _, field = variable.partition(".")
        values = options.read(variable)
        if variable == "file.utf8":
            arguments.file = list(map(_text, values.flat if values.dtype == object else [values]))
            continue
        # 'MaxPower' is MATLAB's own style, and arrives in lower case.
        name = next((name for name in flags if name.replace("_", "") == given), given)
        require_choice("option", name, flags)
        flag, action = f"--{name.replace('_', '-')}", flags[name]
        if not field:
            arguments.arrays[name] = options.variables[variable]
        if action.nargs == 0:
            words += _switch(name, action, None if field else values)
        elif field == "utf8":
            words.append(f"{flag}={_text(values)}")
        elif field and action.type is sources.size_pairs:
            words.append(f"{flag}={field}={_numbers(name, values)}")
        elif field:
            raise InputError(f"{name} cannot be a struct")
        elif name == "start":
            continue
        elif name == "coherent" and _is_logical(values):
            words.append(f"{flag}={bool(values.item())}")
        elif name in WHOLE_ARRAYS or (name in OPTION_NAMES and _needs_file(name, values)):
            words.append(f"{flag}={options.path}:{variable}")
        else:
            takes_list = name == "coherent" or action.type is sources.numbers
            words.append(f"{flag}={_numbers(name, values, takes_list)}")
    return parser.parse_args(words, arguments)


def _text(values: NDArray[Any]) -> str:
    text = values.astype(np.uint8).tobytes().decode(errors="surrogateescape")
    if "\0" in text or text == "--":  # no command line has the first, and argparse drops the second
        raise InputError(f"{text!r} cannot be a path or the value of an option")
    return text


def _is_logical(values: NDArray[Any]) -> bool:
    return values.size == 1 and values.dtype != object and values.item() in (0, 1)


def _needs_file(name: str, values: NDArray[Any]) -> bool:
    """Whether a side input is more than its flag can spell out."""
    return values.dtype == object or (values.size > 1 and name != "coherent")


def _switch(name: str, action: argparse.Action, values: NDArray[Any] | None) -> list[str]:
    """The flag that turns a switch on or off. One that is off by default may have none."""
    if values is None or not _is_logical(values):
        raise InputError(f"{name} must be true or false")
    is_on = bool(values.item()) != name.startswith("no_")
    return [flag for flag in action.option_strings if flag.startswith("--no-") != is_on]


def _numbers(name: str, values: NDArray[Any], takes_list: bool = False) -> str:
    """A number, or a vector with commas, in digits that lose nothing."""
    if values.dtype.kind not in "biuf":
        kind = "cells" if values.dtype == object else "complex"
        raise InputError(f"{name} must be real, not {kind}")
    if values.size != (max(values.shape) if takes_list else 1):
        wanted = "a vector" if takes_list else "one value"
        raise InputError(f"{name} takes {wanted}, not an array of size {list(values.shape)}")
    return ",".join(str(int(x) if float(x).is_integer() else x) for x in values.ravel().tolist())
