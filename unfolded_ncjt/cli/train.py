"""`ncjt train`. Its flags are made from the fields of `TrainingConfig`."""

import argparse
import logging
from typing import Any, get_origin

from ..support.checks import InputError
from ..support.docstrings import as_help, documented_options
from ..training import TrainingConfig, train
from ..training.config import parse_yaml
from ..training.interruptions import INTERRUPTED
from . import sources
from .scenario_flags import with_default_samples

NOT_PLAIN_FLAGS = ("read", "trainer", "mixture", "coherent", "max_antenna_power")
SETTINGS = [name for name in TrainingConfig.model_fields if name not in NOT_PLAIN_FLAGS]
OPTIONAL_RANGES = (
    *("pilots", "nmse", "group_size", "antenna_power_factor"),
    *("tones", "delay_spread_ns", "draws", "subband"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A range is one value, or its two ends as in --aps 2 8."
    parser.add_argument(
        "--config", help="a YAML file of settings, which flags override (default: none)"
    )
    descriptions = documented_options(TrainingConfig)
    for name in SETTINGS:
        kind, flag = TrainingConfig.model_fields[name].annotation, f"--{name.replace('_', '-')}"
        text = as_help(descriptions.get(name, ""))
        if kind is bool:
            action: Any = argparse.BooleanOptionalAction if name == "replay" else "store_true"
            parser.add_argument(flag, action=action, default=None, help=text)
        else:
            is_range = get_origin(kind) is tuple or name in OPTIONAL_RANGES
            parser.add_argument(flag, nargs="+" if is_range else None, metavar="X", help=text)
    parser.add_argument(
        "--coherent",
        nargs="?",
        const="true",
        metavar="GROUPS",
        help="alone, all APs share a phase. GROUPS is one integer per AP, equal within a group, as "
        "in 0,0,1,1; with --channels it may also be a variable, a file or FILE:VARIABLE (default: "
        "a problem file's groups, or else none)",
    )
    parser.add_argument(
        "--trainer",
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="options of Lightning's Trainer, such as devices=2 strategy=ddp (default: none)",
    )
    sources.add_file_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = sources.given(arguments, SETTINGS)
    read = sources.file_options(arguments)
    _sort_groups_and_limits(arguments.coherent, settings, read)
    if "channels" in settings:
        _move_to_file_options(settings, read)
    elif not (arguments.config or arguments.resume):  # either may name a file, or the samples
        read.pop("wideband", None)
        settings = with_default_samples(settings | sources.given(arguments, ["wideband"]))
    if read:
        settings["read"] = read
    if arguments.trainer:
        settings["trainer"] = dict(map(_trainer_option, arguments.trainer))
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_not_a_tip)
    report = logging.getLogger("unfolded_ncjt.training")
    handler = logging.StreamHandler()
    report.addHandler(handler)
    report.setLevel(logging.INFO)
    try:
        train(arguments.config, **settings)
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            raise KeyboardInterrupt from None  # and so it ends like any other command
        raise
    finally:
        report.removeHandler(handler)


def _sort_groups_and_limits(
    coherent: str | None, settings: dict[str, Any], read: dict[str, Any]
) -> None:
    """Make settings of the values that need no file, and leave the rest as options for reading."""
    if coherent is not None:
        groups = sources.values_or_source(coherent)
        if coherent.lower() in ("true", "false"):
            settings["coherent"] = coherent.lower() == "true"
        elif isinstance(groups, str):
            read["coherent"] = groups
        elif len(groups) == 1:
            raise InputError(f"--coherent takes one integer per AP; try --group-size {coherent}")
        else:
            settings["coherent"] = parse_yaml(f"[{coherent.strip('[]')}]", "--coherent")
    for name in () if "channels" in settings else ("max_antenna_power", "max_antenna_power_dbm"):
        if (values := read.pop(name, None)) is None:
            continue
        if "max_antenna_power" in settings or isinstance(values, str) or len(values) > 1:
            raise InputError("without --channels, --max-antenna-power is one number, in W or dBm")
        in_dbm = name.endswith("_dbm")
        settings["max_antenna_power"] = (
            10 ** (min(values[0], 1e3) / 10 - 3) if in_dbm else values[0]
        )


def _move_to_file_options(settings: dict[str, Any], read: dict[str, Any]) -> None:
    """With --channels, the flags for ranges mean what they do with a file in `ncjt solve`."""
    for name in ("snr_db", "cluster_size", *sources.SIZE_AXES):
        if name not in settings:
            continue
        flag, values = f"--{name.replace('_', '-')}", settings.pop(name)
        if len(values) > 1:
            raise InputError(f"with --channels, {flag} takes one value")
        value = parse_yaml(values[0], flag)
        if name in sources.SIZE_AXES:
            read.setdefault("sizes", {})[sources.SIZE_AXES[name]] = value
        else:
            read[name] = value


def _trainer_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--trainer takes NAME=VALUE, not {text!r}")
    return name.replace("-", "_"), parse_yaml(value, f"--trainer {name}")


def _is_not_a_tip(record: logging.LogRecord) -> bool:
    return "Tip:" not in record.getMessage()
