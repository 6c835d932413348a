"""The flags that say which networks a command works on: a file, or a scenario."""

import argparse
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from ..files.containers.paths import expand_paths
from ..files.layouts.presets import PRESETS
from ..scenarios.paper import Scenario
from ..scenarios.square import SquareScenario
from ..support.checks import InputError

SCENARIOS = {"paper": Scenario, "square": SquareScenario}
SIZE_AXES = {"aps": "ap", "ues": "ue", "ap_antennas": "ap_ant", "ue_antennas": "ue_ant"}
SQUARE_ONLY = ("side_m", "shadowing_db", "angular_spread_deg")
ESTIMATION = ("pilots", "pilot_power", "nmse")
SCENARIO_ONLY = ("scenario", "seed", "spread", *SQUARE_ONLY, *ESTIMATION)
POWERS = ("noise_power", "noise_power_dbm", "max_power", "max_power_dbm")
FILE_ONLY = (
    "layout",
    "variable",
    "imag",
    "sizes",
    "conjugate",
    "subcarriers",
    "weights",
    "serving",
    "error_power",
    "true_channels",
)
PRECISIONS = {"single": torch.complex64, "double": torch.complex128}


def numbers(text: str) -> list[float]:
    """Parse one number, or several with commas between them."""
    return [float(part) for part in text.split(",")]


def number_or_name(text: str) -> float | str:
    """Parse a number, and return any other text as it is."""
    try:
        return float(text)
    except ValueError:
        return text


def mask_or_name(text: str) -> list[list[float]] | str:
    """Parse rows of 0 and 1, such as "1,0;1,1", and return any other text as it is."""
    if not re.fullmatch(r"[\[\]01,; ]+", text):
        return text
    rows = [re.findall("[01]", row) for row in re.split(r";|\] *,? *\[", text)]
    return [[float(entry) for entry in row] for row in rows if row]


def size_pairs(text: str) -> list[tuple[str, int]]:
    """Parse AXIS=N, or several of those with commas between them."""
    pairs = (part.partition("=") for part in text.split(","))
    return [(name.strip(), int(value)) for name, _, value in pairs]


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a file of channels."""
    add = parser.add_argument_group("reading a file").add_argument
    add(
        "--layout",
        help=f'the axes of the array, such as "ap_ant ue batch", or a preset: {", ".join(PRESETS)} '
        "(required, except for a problem file)",
    )
    add(
        "--variable",
        metavar="NAME",
        help="the name or pattern of the channels in the file (default: the only array that "
        "could be them)",
    )
    add(
        "--imag",
        metavar="NAME",
        help="the variables or files that hold the imaginary part (default: none)",
    )
    add(
        "--sizes",
        type=size_pairs,
        action="extend",
        metavar="AXIS=N",
        help="the sizes of axes within brackets in the layout, such as ap=4 (default: none)",
    )
    add(
        "--conjugate",
        action=argparse.BooleanOptionalAction,
        help="conjugate the channels, as their source writes h^H w (default: only for "
        "cell-free-book)",
    )
    add(
        "--subcarriers",
        type=int,
        metavar="N",
        help="multiply the channels by sqrt(N), to undo DeepMIMO's scaling (default: 1)",
    )
    add(
        "--noise-power",
        type=numbers,
        metavar="W",
        help="the noise power: one value, or one per UE with commas (default: the file's or else "
        "1e-12; a scenario's follows from --snr-db)",
    )
    add(
        "--noise-power-dbm",
        type=numbers,
        metavar="DBM",
        help="the noise power in dBm (default: see --noise-power)",
    )
    add(
        "--max-power",
        type=numbers,
        metavar="W",
        help="the power budget: one value, or one per AP with commas (default: the file's, or "
        "else 1)",
    )
    add(
        "--max-power-dbm",
        type=numbers,
        metavar="DBM",
        help="the power budget in dBm (default: see --max-power)",
    )
    add(
        "--weights",
        type=numbers,
        metavar="A",
        help="the weight of each UE's rate, with commas (default: the file's, or else 1)",
    )
    add(
        "--serving",
        type=mask_or_name,
        metavar="MASK",
        help='which AP serves which UE: a row per AP as in "1,0;1,1", a variable or a file '
        "(default: the file's mask, or else every AP)",
    )
    add(
        "--error-power",
        type=number_or_name,
        metavar="E",
        help="the variance of each entry's estimation error: a number or a variable (default: "
        "the file's, or else 0)",
    )
    add(
        "--true-channels",
        metavar="NAME",
        help="the variable with the true channels, on which results are scored (default: "
        "true_channels, if the file has it)",
    )


def add_source_arguments(parser: argparse.ArgumentParser, networks: int) -> None:
    """Add the flags for a file and for a scenario, of which `networks` are drawn by default."""
    parser.add_argument(
        "file",
        nargs="*",
        help="files of channels, or a pattern in quotes (default: draw a scenario)",
    )
    parser.set_defaults(drawn_networks=networks)
    add = parser.add_argument
    add(
        "--networks",
        type=int,
        metavar="B",
        help=f"the number of networks (default: all of a file, or {networks} of a scenario)",
    )
    add(
        "--cluster-size",
        type=int,
        metavar="L",
        help="serve each UE by its L strongest APs (default: 2 in a scenario; for a file see "
        "--serving)",
    )
    add(
        "--precision",
        choices=PRECISIONS,
        help="the precision of the channels (default: the file's, or double for a scenario)",
    )
    add_file_arguments(parser)
    add = parser.add_argument_group("drawing a scenario").add_argument
    add(
        "--scenario",
        choices=SCENARIOS,
        help="the paper's model, or APs and UEs placed on a square (default: paper)",
    )
    add(
        "--aps",
        type=int,
        metavar="I",
        help="the number of APs (default: 4); with a file, short for --sizes ap=I",
    )
    add(
        "--ues",
        type=int,
        metavar="K",
        help="the number of UEs (default: 8); with a file, short for --sizes ue=K",
    )
    add(
        "--ap-antennas",
        type=int,
        metavar="M",
        help="the antennas of each AP (default: 64); with a file, short for --sizes ap_ant=M",
    )
    add(
        "--ue-antennas",
        type=int,
        metavar="N",
        help="the antennas of each UE (default: 4); with a file, short for --sizes ue_ant=N",
    )
    add(
        "--spread",
        type=float,
        help="the factor over which weights, noise powers and budgets vary (default: 1)",
    )
    add("--seed", type=int, help="the seed from which networks are drawn (default: 0)")
    add("--side-m", type=float, help="the side of the square in metres (default: 400)")
    add(
        "--shadowing-db",
        type=float,
        help="the standard deviation of the shadowing on the square (default: 4)",
    )
    add(
        "--angular-spread-deg",
        type=float,
        help="the standard deviation of the angles at an AP on the square (default: 15)",
    )
    add(
        "--pilots",
        type=int,
        metavar="T",
        help="estimate the channels from T orthogonal pilots (default: they are known exactly)",
    )
    add(
        "--pilot-power", type=float, metavar="W", help="the power of each UE's pilot (default: 0.1)"
    )
    add(
        "--nmse",
        type=float,
        help="in place of --pilots, the estimation error's share of each link's gain (default: "
        "no error)",
    )


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named flags that the user set."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the file flags as options of `load_problem`."""
    options = given(arguments, [*FILE_ONLY, *POWERS])
    if "sizes" in options:
        options["sizes"] = dict(options["sizes"])
    return options


def refuse_overwriting_input(arguments: argparse.Namespace) -> None:
    """Refuse an --out that is the file being read."""
    if arguments.out is None or not Path(arguments.out).exists():
        return
    named = [text for text in (arguments.imag, arguments.serving) if isinstance(text, str)]
    for text in [*arguments.file, *named]:
        if any(path.exists() and path.samefile(arguments.out) for path in expand_paths(text)):
            raise InputError(f"--out {arguments.out} is the input file")


def add_snr_argument(parser: argparse.ArgumentParser) -> None:
    """Add --snr-db, for a command that works at one SNR."""
    parser.add_argument(
        "--snr-db",
        type=float,
        help="set the noise to give this mean SNR "
        "(default: 10 for a scenario; a file keeps its own noise)",
    )


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    """Add --device."""
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")


def device_from(arguments: argparse.Namespace) -> torch.device:
    """Return the device asked for. Under a launcher, "cuda" is this process's own GPU."""
    kind, _, index = arguments.device.partition(":")
    if arguments.device == "cpu":
        return torch.device("cpu")
    if kind != "cuda" or not (index or "0").isdecimal():
        raise InputError(f"--device must be cpu, cuda or cuda:N, not {arguments.device!r}")
    number = int(index or os.environ.get("LOCAL_RANK", "0"))
    if number >= torch.cuda.device_count():
        raise InputError(f"--device is {arguments.device}, but torch sees no such GPU")
    return torch.device("cuda", number)
