"""The flags that say which networks a command works on: a file, or a scenario."""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from ..core.problem import Problem
from ..files.formats import load_problem
from ..files.importing import ImportOptions
from ..files.presets import PRESETS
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


def size(text: str) -> list[tuple[str, int]]:
    """AXIS=N, or several with commas between them."""
    pairs = (part.partition("=") for part in text.split(","))
    return [(name.strip(), int(value)) for name, _, value in pairs]


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """How to read a channel file."""
    add = parser.add_argument_group("reading a file").add_argument
    add("--layout", help=f'its axes, such as "ap_ant ue batch", or one of: {", ".join(PRESETS)}')
    add("--variable", metavar="NAME", help="the array to read, where there are several")
    add("--imag", metavar="NAME", help="the variable with the imaginary part, if it is separate")
    add("--sizes", type=size, action="extend", metavar="AXIS=N", help="sizes in stacked axes")
    add("--conjugate", action=argparse.BooleanOptionalAction, help="the file's model is h^H w")
    add("--subcarriers", type=int, metavar="N", help="multiply by sqrt(N), for DeepMIMO")
    add("--noise-power", type=numbers, metavar="W", help="one value, or one per UE with commas")
    add("--noise-power-dbm", type=numbers, metavar="DBM", help="the same in dBm")
    add("--max-power", type=numbers, metavar="W", help="one value, or one per AP (default 1)")
    add("--max-power-dbm", type=numbers, metavar="DBM", help="the same in dBm")
    add("--weights", type=numbers, metavar="A", help="one per UE (default 1)")
    add("--error-power", type=number_or_name, metavar="E", help="of estimates: a number or a name")
    add("--true-channels", metavar="NAME", help="the variable with the truth, to score on")


def add_source_arguments(parser: argparse.ArgumentParser, networks: int) -> None:
    """A file with how to read it, or else a scenario of which `networks` are drawn."""
    parser.add_argument("file", nargs="?", help="channels; without it a scenario is drawn")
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
    add("--pilot-power", type=float, metavar="W", help="each UE's (default 0.1)")
    add("--nmse", type=float, help="instead of pilots: the error's share of each link's gain")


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


def problem_from(arguments: argparse.Namespace, snr_db: float | None) -> Problem:
    """Read the file, or draw the scenario."""
    options = given(arguments, ["cluster_size"])
    if snr_db is not None:
        options["snr_db"] = snr_db
    sizes = given(arguments, SIZE_AXES)
    if arguments.networks is not None and arguments.networks < 1:
        raise InputError(f"--networks must be at least 1, not {arguments.networks}")
    if arguments.file is None:
        _refuse(arguments, FILE_ONLY, "is for a file, and none was given")
        if arguments.scenario != "square":
            _refuse(arguments, SQUARE_ONLY, "needs --scenario square")
        if arguments.pilots is None:
            _refuse(arguments, ["pilot_power"], "needs --pilots")
        options |= sizes | given(arguments, ["spread", *SQUARE_ONLY, *ESTIMATION])
        options |= _scenario_powers(arguments, snr_db)
        scenario = SCENARIOS[arguments.scenario or "paper"](**options)
        networks = arguments.networks or arguments.drawn_networks
        problem = scenario.sample(networks, arguments.seed or 0)
    else:
        _refuse(arguments, SCENARIO_ONLY, "is for a drawn scenario, not for a file")
        options |= file_options(arguments)
        options["sizes"] = {SIZE_AXES[n]: v for n, v in sizes.items()} | options.get("sizes", {})
        problem = load_problem(arguments.file, **options)
        if arguments.networks is not None:
            problem = problem[: arguments.networks]
    return problem.to(dtype=PRECISIONS.get(arguments.precision))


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
    paths = arguments.file, arguments.out
    if all(path and Path(path).exists() for path in paths) and Path(paths[0]).samefile(paths[1]):
        raise InputError(f"--out {arguments.out} is the input file")


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    """Where to solve."""
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")


def device_from(arguments: argparse.Namespace) -> torch.device:
    """The device asked for. Under a launcher, "cuda" is each process's own GPU."""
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
