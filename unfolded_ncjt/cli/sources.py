"""The flags that say which networks a command works on: a file, or a scenario."""

import argparse
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

from ..files.containers.paths import expand_paths, split_source
from ..files.layouts.options import LAYOUT_OPTIONS, SAMPLE_SETTINGS
from ..files.layouts.presets import PRESETS
from ..files.layouts.side_inputs import (
    ON_REQUEST,
    OPTION_NAMES,
    SIDE_INPUTS,
    SIDE_NAMES,
    flag_of,
    spellings,
)
from ..network.samples import BOUNDS
from ..problem.problem import SAMPLE_OPTIONS
from ..scenarios.paper import Scenario
from ..scenarios.square import SquareScenario
from ..support.checks import InputError
from . import scenario_flags

SCENARIOS = {"paper": Scenario, "square": SquareScenario}
SIZE_AXES = {"aps": "ap", "ues": "ue", "ap_antennas": "ap_ant", "ue_antennas": "ue_ant"}
SQUARE_ONLY = ("side_m", "shadowing_db", "angular_spread_deg")
ESTIMATION = ("pilots", "pilot_power", "nmse")
SCENARIO_ONLY = ("scenario", "seed", "spread", *SQUARE_ONLY, *ESTIMATION)
POWERS = (*spellings("noise_power"), *spellings("max_power"), *spellings("max_antenna_power"))
FILE_ONLY = (
    "layout",
    "variable",
    "imag",
    "sizes",
    "conjugate",
    "subcarriers",
    *SAMPLE_SETTINGS,
    *(name for name in SIDE_NAMES if name not in POWERS),
    *LAYOUT_OPTIONS,
    "true_channels_imag",
)
PRECISIONS = {"single": torch.complex64, "double": torch.complex128}


def numbers(text: str) -> list[float]:
    """Parse one number, or several with commas between them."""
    return [float(part) for part in text.split(",")]


def values_or_source(text: str) -> list[float] | list[list[float]] | str:
    """Parse numbers with commas, in rows with semicolons, and return any other text as it is."""
    rows = re.split(r";|\] *,? *\[", text)
    try:
        table = [numbers(re.sub(r"\s*,\s*|\s+", ",", row.strip("[] "))) for row in rows]
    except ValueError:
        return text
    return table if len(table) > 1 else table[0]


def mask_or_source(text: str) -> list[list[float]] | str:
    """Parse rows of 0 and 1 or of False and True, and return any other text as it is."""
    digits = text.lower().replace("true", "1").replace("false", "0")
    if not re.fullmatch(r"[\[\]01,; ]+", digits):
        return text
    rows = [re.findall("[01]", row) for row in re.split(r";|\] *,? *\[", digits)]
    return [[float(entry) for entry in row] for row in rows if row]


PARSERS: dict[str, Callable[[str], Any]] = {"serving": mask_or_source, "true_channels": str}


class CoherentFlag(argparse.Action):
    """`--coherent [GROUPS]`, which does not take the file of channels for its value."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, text: Any, flag: str | None = None
    ) -> None:
        value: Any = values_or_source(text)
        if isinstance(value, str) and value.lower() in ("true", "false"):
            value = value.lower() == "true"
        elif isinstance(value, str) and not namespace.file and _may_be_channels(value):
            namespace.file, value = [value], True
        elif isinstance(value, list):
            if len(value) < 2 or not all(isinstance(x, float) and x.is_integer() for x in value):
                raise InputError(
                    f"--coherent takes one integer per AP, as in 0,0,1,1, not {text}. Give it no "
                    "value to make all APs coherent, or give --group-size for groups of one size"
                )
            value = [int(label) for label in value]
        namespace.coherent = value


def _may_be_channels(text: str) -> bool:
    """Whether a word is a file or a pattern, as against a variable or FILE:VARIABLE."""
    return split_source(text)[1] is None and (
        Path(text).exists() or bool(re.search(r"[./*?]", text))
    )


def size_pairs(text: str) -> list[tuple[str, int]]:
    """Parse AXIS=N, or several of those with commas between them."""
    pairs = (part.partition("=") for part in text.split(","))
    return [(name.strip(), int(value)) for name, _, value in pairs]


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a file of channels."""
    add = parser.add_argument_group("reading a file").add_argument
    add(
        "--layout",
        help=f'the array\'s axes, such as "ap_ant ue batch", or a preset: {", ".join(PRESETS)}. '
        "A repeated name merges axes (required, except for a problem file)",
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
        "--wideband",
        action="store_const",
        const=True,
        help="keep a file's subcarriers as samples of one network (default: each is a network of "
        "its own)",
    )
    _add_side_input_arguments(parser)


def _add_sample_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "samples of one network",
        "Budgets and rates are means over the samples. The power and the noise are both per "
        "subcarrier or both over the band, as their ratio is the same.",
    ).add_argument
    add(
        "--subband",
        type=int,
        metavar="N",
        help="N adjacent subcarriers share their precoders; it implies --wideband (default: a "
        "problem file's, or else 1)",
    )
    add(
        "--bound",
        choices=BOUNDS,
        help="under hardening a UE knows only its mean channel over the samples, which without "
        "--wideband are a file's whole batch (default: a problem file's, or else instantaneous)",
    )


def _add_side_input_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "side inputs",
        "Each X is numbers with commas, a variable, a file or FILE:VARIABLE. An array follows "
        "--layout, less the axes that it lacks. Powers are in W.",
    ).add_argument
    for name, side in SIDE_INPUTS.items():
        flag, parse = flag_of(name), PARSERS.get(name, values_or_source)
        holder = "a problem file" if name in ON_REQUEST else "the file"
        default = f"{holder}'s {name}, or else {side.default}"
        add(flag, type=parse, metavar="X", help=f"{side.meaning} (default: {default})")
        if side.has_dbm:
            add(f"{flag}-dbm", type=parse, metavar="X", help=f"that in dBm (default: see {flag})")
        add(
            f"{flag}-layout",
            metavar="AXES",
            help=f"the axes of {name} (default: found from its shape and --layout)",
        )
    add(
        "--true-channels-imag",
        metavar="X",
        help="the imaginary part of the true channels (default: none)",
    )


def _add_coherence_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--coherent",
        action=CoherentFlag,
        nargs="?",
        const="true",
        metavar="GROUPS",
        help="alone, all APs share a phase. GROUPS is one integer per AP, equal within a group, as "
        "in 0,0,1,1; after the files of channels it may also be a variable, a file or "
        "FILE:VARIABLE (default: a problem file's groups, or else none)",
    )
    add(
        "--group-size",
        type=int,
        metavar="G",
        help="make each G consecutive APs a coherent group; 1 is NCJT (default: see --coherent)",
    )


def add_source_arguments(parser: argparse.ArgumentParser, networks: int) -> None:
    """Add the flags for a file and for a scenario, of which `networks` are drawn by default."""
    parser.add_argument(
        "file",
        nargs="*",
        action="extend",
        default=[],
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
    _add_coherence_arguments(parser)
    add_file_arguments(parser)
    _add_sample_arguments(parser)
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
    scenario_flags.add_arguments(parser)


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named flags that the user set."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the file flags as options of `load_problem`."""
    settings = () if "file" in arguments else SAMPLE_OPTIONS  # `ncjt train` has its own
    options = given(arguments, [name for name in (*FILE_ONLY, *POWERS) if name not in settings])
    if "sizes" in options:
        options["sizes"] = dict(options["sizes"])
    return options


def refuse_overwriting_input(arguments: argparse.Namespace) -> None:
    """Refuse an --out that is the file being read."""
    if arguments.out is None or not Path(arguments.out).exists():
        return
    sources = given(arguments, ["imag", "true_channels_imag", *OPTION_NAMES]).values()
    named = [split_source(text)[0] for text in sources if isinstance(text, str)]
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
