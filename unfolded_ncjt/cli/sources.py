"""The flags that say which networks a command works on: a file, or a scenario."""

import argparse
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ..core.problem import Problem
from ..files.containers.paths import expand_paths
from ..files.layouts.options import ImportOptions
from ..files.layouts.presets import PRESETS
from ..files.loading import open_problem
from ..scenarios.paper import Scenario
from ..scenarios.square import SquareScenario
from ..support.checks import InputError
from ..support.memory import free_bytes, require_supported_shape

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
    """One number, or several with commas between them."""
    return [float(part) for part in text.split(",")]


def number_or_name(text: str) -> float | str:
    """A number if it is one."""
    try:
        return float(text)
    except ValueError:
        return text


def mask_or_name(text: str) -> list[list[float]] | str:
    """Rows of 0 and 1 such as "1,0;1,1", if it is that."""
    if not re.fullmatch(r"[\[\]01,; ]+", text):
        return text
    rows = [re.findall("[01]", row) for row in re.split(r";|\] *,? *\[", text)]
    return [[float(entry) for entry in row] for row in rows if row]


def size(text: str) -> list[tuple[str, int]]:
    """AXIS=N, or several with commas between them."""
    pairs = (part.partition("=") for part in text.split(","))
    return [(name.strip(), int(value)) for name, _, value in pairs]


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """How to read a channel file."""
    add = parser.add_argument_group("reading a file").add_argument
    add("--layout", help=f'its axes, such as "ap_ant ue batch", or one of: {", ".join(PRESETS)}')
    add("--variable", metavar="NAME", help="the array to read, where there are several")
    add("--imag", metavar="NAME", help="the variable or file with the imaginary part")
    add("--sizes", type=size, action="extend", metavar="AXIS=N", help="sizes in stacked axes")
    add("--conjugate", action=argparse.BooleanOptionalAction, help="the file's model is h^H w")
    add("--subcarriers", type=int, metavar="N", help="multiply by sqrt(N), for DeepMIMO")
    add("--noise-power", type=numbers, metavar="W", help="one value, or one per UE with commas")
    add("--noise-power-dbm", type=numbers, metavar="DBM", help="the same in dBm")
    add("--max-power", type=numbers, metavar="W", help="one value, or one per AP (default 1)")
    add("--max-power-dbm", type=numbers, metavar="DBM", help="the same in dBm")
    add("--weights", type=numbers, metavar="A", help="one per UE (default 1)")
    add(
        "--serving", type=mask_or_name, metavar="MASK", help='AP by UE: "1,0;1,1", a name or a file'
    )
    add("--error-power", type=number_or_name, metavar="E", help="of estimates: a number or a name")
    add("--true-channels", metavar="NAME", help="the variable with the truth, to score on")


def add_source_arguments(parser: argparse.ArgumentParser, networks: int) -> None:
    """A file with how to read it, or else a scenario of which `networks` are drawn."""
    parser.add_argument("file", nargs="*", help="channels; without any a scenario is drawn")
    parser.set_defaults(drawn_networks=networks)
    add = parser.add_argument
    add("--networks", type=int, metavar="B", help=f"default: all of a file, or {networks} drawn")
    add("--cluster-size", type=int, metavar="L", help="APs per UE (default: 2, or all in a file)")
    add("--precision", choices=PRECISIONS, help="default: the file's, or double")
    add_file_arguments(parser)
    add = parser.add_argument_group("drawing a scenario").add_argument
    add("--scenario", choices=SCENARIOS, help="default: paper")
    add("--aps", type=int, metavar="I", help="default 4")
    add("--ues", type=int, metavar="K", help="default 8")
    add("--ap-antennas", type=int, metavar="M", help="default 64")
    add("--ue-antennas", type=int, metavar="N", help="default 4")
    add("--spread", type=float, help="factor over which weights, noise and powers vary (default 1)")
    add("--seed", type=int, help="default 0")
    add("--side-m", type=float, help="side of the square (default 400)")
    add("--shadowing-db", type=float, help="on the square (default 4)")
    add("--angular-spread-deg", type=float, help="on the square (default 15)")
    add("--pilots", type=int, metavar="T", help="estimate the channels from so many pilots")
    add("--pilot-power", type=float, metavar="W", help="dimensions UE's (default 0.1)")
    add("--nmse", type=float, help="instead of pilots: the error's share of dimensions link's gain")


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named flags that the user set."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The file flags as options of `load_problem`."""
    options = given(arguments, [*FILE_ONLY, *POWERS])
    if "sizes" in options:
        options["sizes"] = dict(options["sizes"])
    return options


@dataclass(frozen=True)
class Networks:
    """The networks that the flags ask for, before they are read or drawn.

    Attributes:
        count: how many.
        bytes: what their channels take, at most.
        read: gives those from one number to before another. A scenario starts from its first.
        in_parts: whether a run of them can be read by itself.
    """

    count: int
    bytes: int
    read: Callable[[int, int], Problem]
    in_parts: bool

    def fit(self, copies: int) -> bool:
        """Whether there is room for so many copies of the channels."""
        return copies * self.bytes <= free_bytes()


def problem_from(arguments: argparse.Namespace, snr_db: float | None) -> Problem:
    """Read the file, or draw the scenario."""
    with networks_from(arguments, snr_db) as networks:
        return networks.read(0, networks.count)


@contextmanager
def networks_from(arguments: argparse.Namespace, snr_db: float | None) -> Iterator[Networks]:
    """Open the file, or set up the scenario."""
    options = given(arguments, ["cluster_size"])
    if snr_db is not None:
        options["snr_db"] = snr_db
    sizes, dtype = given(arguments, SIZE_AXES), PRECISIONS.get(arguments.precision)
    if arguments.networks is not None and arguments.networks < 1:
        raise InputError(f"--networks must be at least 1, not {arguments.networks}")
    if not arguments.file:
        scenario = _scenario(arguments, options | sizes, snr_db)
        count = arguments.networks or arguments.drawn_networks
        dimensions = (scenario.aps, scenario.ues, scenario.ue_antennas, scenario.ap_antennas)
        require_supported_shape((count, *dimensions))

        def draw(_: int, end: int) -> Problem:
            return scenario.sample(end, arguments.seed or 0).to(dtype=dtype)

        entry = (dtype or torch.complex128).itemsize
        yield Networks(count, entry * count * math.prod(dimensions), draw, False)
        return
    _refuse(arguments, SCENARIO_ONLY, "is for a drawn scenario, not for a file")
    options |= file_options(arguments)
    options["sizes"] = {SIZE_AXES[n]: v for n, v in sizes.items()} | options.get("sizes", {})
    with open_problem(arguments.file, **options) as (shape, read_file):

        def read(first: int, end: int) -> Problem:
            problem = read_file(first, end).to(dtype=dtype)
            return problem if arguments.networks is None else problem.as_batch()

        count = min(shape[0], arguments.networks or shape[0])
        require_supported_shape(shape, "; are the axes in the right order?")
        yield Networks(count, 16 * count * math.prod(shape[1:]), read, count > 1)


def _scenario(
    arguments: argparse.Namespace, options: dict[str, Any], snr_db: float | None
) -> Scenario:
    _refuse(arguments, FILE_ONLY, "is for a file, and none was given")
    if arguments.scenario != "square":
        _refuse(arguments, SQUARE_ONLY, "needs --scenario square")
    if arguments.pilots is None:
        _refuse(arguments, ["pilot_power"], "needs --pilots")
    options = options | given(arguments, ["spread", *SQUARE_ONLY, *ESTIMATION])
    options |= _scenario_powers(arguments, snr_db)
    return SCENARIOS[arguments.scenario or "paper"](**options)


def _scenario_powers(arguments: argparse.Namespace, snr_db: float | None) -> dict[str, float]:
    """The noise power and the budget in W, where they are given."""
    stated = given(arguments, POWERS)
    ImportOptions(**stated, snr_db=snr_db)  # refuses two ways to say the same
    powers = {}
    for name, (value, *more) in stated.items():
        if more:
            raise InputError(f"--{name.replace('_', '-')} takes one value for a drawn scenario")
        watts = 10 ** (min(value, 1000) / 10 - 3) if name.endswith("_dbm") else value
        powers[name.removesuffix("_dbm")] = watts
    return powers


def refuse_overwriting_input(arguments: argparse.Namespace) -> None:
    """Refuse an --out that is the file being read."""
    if arguments.out is None or not Path(arguments.out).exists():
        return
    named = [text for text in (arguments.imag, arguments.serving) if isinstance(text, str)]
    for text in [*arguments.file, *named]:
        if any(path.exists() and path.samefile(arguments.out) for path in expand_paths(text)):
            raise InputError(f"--out {arguments.out} is the input file")


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    """Where to solve."""
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")


def device_from(arguments: argparse.Namespace) -> torch.device:
    """The device asked for. Under a launcher, "cuda" is dimensions process's own GPU."""
    kind, _, index = arguments.device.partition(":")
    if arguments.device == "cpu":
        return torch.device("cpu")
    if kind != "cuda" or not (index or "0").isdecimal():
        raise InputError(f"--device must be cpu, cuda or cuda:N, not {arguments.device!r}")
    number = int(index or os.environ.get("LOCAL_RANK", "0"))
    if number >= torch.cuda.device_count():
        raise InputError(f"--device is {arguments.device}, but torch sees no such GPU")
    return torch.device("cuda", number)


def _refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in given(arguments, names):
        raise InputError(f"--{name.replace('_', '-')} {reason}")
