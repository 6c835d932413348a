"""`ncjt train`. Its flags are made from the fields of `TrainingConfig`."""

import argparse
import logging
from typing import Any, get_origin

from ..support.checks import InputError
from ..training import TrainingConfig, train
from ..training.config import parse_yaml
from . import sources

SETTINGS = [
    name for name in TrainingConfig.model_fields if name not in ("read", "trainer", "mixture")
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", help="a YAML file of these settings; flags override it")
    for name in SETTINGS:
        field = TrainingConfig.model_fields[name]
        flag, purpose = f"--{name.replace('_', '-')}", field.description
        if field.annotation is bool:
            parser.add_argument(flag, action="store_true", default=None, help=purpose)
        elif get_origin(field.annotation) is tuple:
            purpose = f"{purpose}: one value or two (default {field.default[0]} {field.default[1]})"
            parser.add_argument(flag, nargs="+", metavar="X", help=purpose)
        elif name in ("pilots", "nmse"):
            parser.add_argument(flag, nargs="+", metavar="X", help=f"{purpose}: one value or two")
        else:
            default = "" if field.default is None else f" (default {field.default})"
            parser.add_argument(flag, metavar="X", help=f"{purpose}{default}")
    parser.add_argument(
        "--trainer",
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="options of Lightning's Trainer, such as devices=2 strategy=ddp",
    )
    sources.add_file_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = sources.given(arguments, SETTINGS)
    read = sources.file_options(arguments)
    if "channels" in settings:
        _move_to_file_options(settings, read)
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
    finally:
        report.removeHandler(handler)


def _move_to_file_options(settings: dict[str, Any], read: dict[str, Any]) -> None:
    """With --channels, the flags for ranges mean what they do with a file in `ncjt solve`."""
    for name in [
        name for name in ("snr_db", "cluster_size", *sources.SIZE_AXES) if name in settings
    ]:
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
