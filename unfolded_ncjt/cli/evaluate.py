"""`ncjt evaluate`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.problem import Problem
from ..core.receivers import RECEIVERS
from ..evaluation.comparison import Case, cases_of, compare
from ..evaluation.default_comparison import run_default_comparison
from ..evaluation.entries import Entry, default_entries, entries_from
from ..evaluation.sharding import process_group
from ..files.containers.paths import split_source
from ..files.description import describe
from ..files.loading import OpenProblem
from ..files.precoders import DEFAULT_LAYOUT, load_precoders
from ..methods import METHODS
from ..support.atomic import make_folder
from ..support.checks import InputError, require_count
from . import sources
from .networks import networks_from, problem_from

DEFAULT_SNRS_DB = [-10.0, 0.0, 10.0, 20.0]
FLAG_VALUES = {"true": True, "false": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--checkpoint",
        default="default",
        help="the model: default, fast, fair or a path (default: default)",
    )
    add(
        "--refine",
        type=int,
        default=0,
        metavar="N",
        help="the iterations of rwmmse that follow the model (default: 0)",
    )
    add(
        "--methods",
        nargs="+",
        action="extend",
        metavar="NAME[:OPTION=VALUE,...]",
        help="the methods to compare, with options as in unfolded:layers=auto, from "
        f"{', '.join(METHODS)} (default: the model with layers=auto and at its own depth, its "
        "untrained layers, ezf, rwmmse, and rwmmse-lsa both converged and cut to that depth)",
    )
    add(
        "--precoders",
        action="append",
        metavar="[LABEL=]FILE[:VARIABLE]",
        help="also score these precoders, from a solution file, any format for channels, or a "
        "variable next to the channels; it may be repeated, and needs a single SNR (default: none)",
    )
    add(
        "--precoders-layout",
        metavar="AXES",
        help=f'the axes of those precoders (default: "{DEFAULT_LAYOUT}" where that fits, or '
        "else those of --layout with stream for ue_ant)",
    )
    add(
        "--precoders-imag",
        action="append",
        metavar="X",
        help="the variable, file or FILE:VARIABLE with their imaginary part; give one for each "
        '--precoders, with "" for those that have none (default: none)',
    )
    add(
        "--reference",
        metavar="LABEL",
        help="the method that shares and differences refer to (default: rwmmse-lsa if it takes "
        "part, or else the first)",
    )
    add("--objective", default="sum", help="sum, proportional or max-min (default: sum)")
    add(
        "--receiver",
        choices=RECEIVERS,
        default="sic",
        help="how a UE decodes its streams: by successive cancellation, or each by its own MMSE "
        "filter (default: sic)",
    )
    add(
        "--pilot-share",
        type=float,
        default=0.0,
        help="the share of the coherence block that pilots take from every rate, such as 0.05 "
        "(default: 0)",
    )
    add(
        "--out",
        default="results/evaluate",
        help="the folder for the tables and plots (default: results/evaluate)",
    )
    add(
        "--snr-db",
        type=sources.numbers,
        nargs="+",
        help="one or more mean SNRs (default: -10 0 10 20, unless a file or a flag gives the "
        "noise)",
    )
    sources.add_device_argument(parser)
    sources.add_source_arguments(parser, networks=32)


def run(arguments: argparse.Namespace) -> None:
    require_count("--refine", arguments.refine)
    device = sources.device_from(arguments)
    entries = default_entries(arguments.checkpoint, arguments.refine, arguments.objective)
    if arguments.methods:
        unfolded = {"checkpoint": arguments.checkpoint, "refine": arguments.refine}
        entries = entries_from(
            {text: _parse_method(text, unfolded) for text in _split_names(arguments.methods)}
        )
    with _cases(arguments) as (listed, channel_files):
        cases = [(snr_db, problem.as_batch().to(device)) for snr_db, problem in listed]
        if arguments.precoders and len(cases) > 1:
            raise InputError(
                "--precoders are for one SNR; give their channel file, or one --snr-db"
            )
        _add_precoders(entries, arguments, cases[0][1], channel_files)
    with process_group() as group:
        folder = make_folder(arguments.out)
        is_default = group.size == 1 and _has_default_flags(arguments)
        if group.rank == 0 and not is_default:
            print(describe(cases[len(cases) // 2][1]), flush=True)
        setting = sources.given(arguments, vars(arguments))
        if len(files := setting.pop("file")) > 0:
            setting["file"] = files[0] if len(files) == 1 else files
        report = compare(
            cases,
            entries,
            arguments.reference,
            setting,
            group,
            arguments.objective,
            arguments.pilot_share,
            arguments.receiver,
        )
    if group.rank == 0:
        print(run_default_comparison(folder) if is_default else report)
        print(f"wrote CSV, JSON and plots to {report.write(folder)}")


def _has_default_flags(arguments: argparse.Namespace) -> bool:
    """Whether every flag but --out is at its default."""
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return vars(parser.parse_args([])) | {"out": arguments.out} == vars(arguments)


@contextmanager
def _cases(arguments: argparse.Namespace) -> Iterator[tuple[list[Case], OpenProblem | None]]:
    """The same networks at each SNR, and their files while those are open."""
    snrs = sorted({snr_db for listed in arguments.snr_db or [] for snr_db in listed})
    fixed_noise = sources.given(arguments, ["noise_power", "noise_power_dbm"])
    if not arguments.file and not fixed_noise:
        yield [(snr, problem_from(arguments, snr)) for snr in snrs or DEFAULT_SNRS_DB], None
        return
    with networks_from(arguments, snrs[0] if snrs else None) as networks:
        yield cases_of(networks.read(0, networks.count), snrs), networks.files


def _split_names(words: list[str]) -> list[str]:
    """Split the words of --methods at commas, except in a word that has options."""
    return [name for word in words for name in ([word] if ":" in word else word.split(",")) if name]


def _parse_method(text: str, unfolded: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Parse "rwmmse:streams=1,tolerance=0". `unfolded` are the default options of that method."""
    name, _, listed = text.partition(":")
    options = dict(unfolded) if name == "unfolded" else {}
    for pair in filter(None, listed.split(",")):
        option, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--methods takes NAME:OPTION=VALUE, not {text!r}")
        options[option.strip().replace("-", "_")] = _parse_value(value.strip())
    return name, options


def _parse_value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return FLAG_VALUES.get(text.lower(), text)


def _add_precoders(
    entries: list[Entry], arguments: argparse.Namespace, problem: Problem, files: OpenProblem | None
) -> None:
    """Add an entry for each LABEL=SOURCE. A file whose name has = in it is taken as it stands."""
    texts = arguments.precoders or []
    imags = arguments.precoders_imag or [""] * len(texts)
    if len(imags) != len(texts):
        raise InputError('give one --precoders-imag for each --precoders, or "" for none')
    beside = (files.axes, files.containers) if files else ((), [])
    for text, imag in zip(texts, imags, strict=True):
        label, source = "", text
        if not Path(text).exists() and "=" in text:
            label, _, source = text.partition("=")
        label = label or split_source(source)[1] or Path(source).stem
        if label in [entry.label for entry in entries]:
            raise InputError(f"two methods are called {label!r}; write --precoders LABEL={source}")
        precoders = load_precoders(
            source, problem, arguments.precoders_layout, imag or None, *beside
        )
        entries += entries_from({label: precoders})
