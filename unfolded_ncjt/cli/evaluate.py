"""`ncjt evaluate`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..evaluation.comparison import compare
from ..evaluation.default_comparison import run_default_comparison
from ..evaluation.entries import Entry, default_entries, entries_from
from ..evaluation.series import DRAWN_NETWORKS, SNR, Series, place, series_from
from ..evaluation.sharding import process_group
from ..files.containers.paths import split_source
from ..files.description import describe
from ..files.loading import OpenProblem
from ..files.precoders import DEFAULT_LAYOUT, load_precoders
from ..methods import METHODS, solve
from ..problem.criteria import NAMED, OF_EFFICIENCY, Criteria
from ..problem.problem import Problem
from ..scoring.linear_receivers import RECEIVERS
from ..support.atomic import make_folder
from ..support.checks import InputError, require_count
from ..support.docstrings import as_help, documented_options
from . import sources, sweep
from .networks import networks_from, problem_from

DEFAULT_SNRS_DB = [-10.0, 0.0, 10.0, 20.0]
NUMERIC_CRITERIA = ("min_rates", *OF_EFFICIENCY)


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
    add("--objective", default="sum", help=f"one of {', '.join(NAMED)} (default: sum)")
    described = documented_options(solve)
    for name in NUMERIC_CRITERIA:
        text = f"{as_help(described[name])}. Here, one value, or several with commas"
        add(f"--{name.replace('_', '-')}", type=sources.numbers, metavar="X", help=text)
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
        "noise; with --sweep, 10 for a scenario)",
    )
    sweep.add_arguments(parser)
    sources.add_device_argument(parser)
    sources.add_source_arguments(parser, networks=DRAWN_NETWORKS)


def run(arguments: argparse.Namespace) -> None:
    require_count("--refine", arguments.refine)
    device = sources.device_from(arguments)
    criteria = Criteria(**sources.given(arguments, ["objective", *NUMERIC_CRITERIA]))
    entries = default_entries(arguments.checkpoint, arguments.refine, criteria)
    if arguments.methods:
        unfolded = {"checkpoint": arguments.checkpoint, "refine": arguments.refine}
        entries = entries_from(
            {text: _parse_method(text, unfolded) for text in _split_names(arguments.methods)}
        )
    with _series(arguments) as (series, channel_files):
        cases = [case._replace(problem=case.problem.as_batch().to(device)) for case in series.cases]
        series = series._replace(cases=cases)
        if arguments.precoders and len(cases) > 1:
            raise InputError(
                "--precoders are for one SNR; give their channel file, or one --snr-db"
            )
        _add_precoders(entries, arguments, cases[0].problem, channel_files)
    with process_group() as group:
        folder = make_folder(arguments.out)
        is_default = group.size == 1 and _has_default_flags(arguments)
        if group.rank == 0 and not is_default:
            for label, _, problem in cases if arguments.sweep else [series.middle]:
                heading = f"{place(series.axis, label)}: " if arguments.sweep else ""
                print(heading + describe(problem), flush=True)
        setting = sources.given(arguments, vars(arguments))
        if len(files := setting.pop("file")) > 0:
            setting["file"] = files[0] if len(files) == 1 else files
        report = compare(
            series,
            entries,
            arguments.reference,
            setting,
            group,
            criteria,
            arguments.pilot_share,
            arguments.receiver,
        )
    if group.rank == 0:
        print(run_default_comparison(folder) if is_default else report)
        print(f"wrote CSV, JSON, LaTeX and plots to {report.write(folder)}")


def _has_default_flags(arguments: argparse.Namespace) -> bool:
    """Whether every flag but --out is at its default."""
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return vars(parser.parse_args([])) | {"out": arguments.out} == vars(arguments)


@contextmanager
def _series(arguments: argparse.Namespace) -> Iterator[tuple[Series, OpenProblem | None]]:
    """The series of --sweep or of the SNRs, and the networks' files while those are open."""
    snrs = sorted({snr_db for listed in arguments.snr_db or [] for snr_db in listed})
    fixed_noise = sources.given(arguments, ["noise_power", "noise_power_dbm"])
    if arguments.sweep:
        if arguments.precoders:
            raise InputError("--precoders are for one set of networks, and cannot go with --sweep")
        yield sweep.swept_series(arguments, snrs), None
    elif arguments.axis is not None:
        raise InputError("--axis needs --sweep")
    elif not arguments.file and not fixed_noise:
        drawn = {snr: problem_from(arguments, snr) for snr in snrs or DEFAULT_SNRS_DB}
        yield series_from(drawn, SNR), None
    else:
        with networks_from(arguments, snrs[0] if snrs else None) as networks:
            yield series_from(networks.read(0, networks.count), snrs_db=snrs), networks.files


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
        options[option.strip().replace("-", "_")] = sweep.parse_value(value.strip())
    return name, options


def _add_precoders(
    entries: list[Entry], arguments: argparse.Namespace, problem: Problem, files: OpenProblem | None
) -> None:
    """Add an entry for each LABEL=SOURCE."""
    texts = arguments.precoders or []
    imags = arguments.precoders_imag or [""] * len(texts)
    if len(imags) != len(texts):
        raise InputError('give one --precoders-imag for each --precoders, or "" for none')
    beside = (files.axes, files.containers) if files else ((), [])
    for text, imag in zip(texts, imags, strict=True):
        label, source = sweep.split_label(text)
        label = label or split_source(source)[1] or Path(source).stem
        if label in [entry.label for entry in entries]:
            raise InputError(f"two methods are called {label!r}; write --precoders LABEL={source}")
        precoders = load_precoders(
            source, problem, arguments.precoders_layout, imag or None, *beside
        )
        entries += entries_from({label: precoders})
