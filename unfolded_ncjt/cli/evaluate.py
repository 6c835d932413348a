"""`ncjt evaluate`."""

import argparse
from pathlib import Path
from typing import Any

from ..core.problem import Problem
from ..evaluation.comparison import Case, cases_of, compare
from ..evaluation.contenders import Contender, contenders_from, usual_contenders
from ..evaluation.sharding import process_group
from ..evaluation.tour import take_tour
from ..files.description import describe
from ..files.precoders import DEFAULT_LAYOUT, load_precoders
from ..methods import METHODS
from ..support.atomic import make_folder
from ..support.checks import InputError, require_count
from . import sources

DEFAULT_SNRS_DB = [-10.0, 0.0, 10.0, 20.0]
FLAG_VALUES = {"true": True, "false": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--checkpoint", default="default", help="default, fast, fair or a path")
    add("--refine", type=int, default=0, metavar="N", help="classic iterations after the model")
    add(
        "--methods",
        nargs="+",
        action="extend",
        metavar="NAME[:OPTION=VALUE,...]",
        help=f"in place of the usual six: {', '.join(METHODS)}; for example rwmmse:streams=1",
    )
    add(
        "--precoders",
        action="append",
        metavar="[LABEL=]FILE[:VARIABLE]",
        help="also score these precoders of your own; may be repeated",
    )
    add("--precoders-layout", metavar="AXES", help=f'their axes (default "{DEFAULT_LAYOUT}")')
    add("--reference", metavar="LABEL", help="what shares refer to (default: rwmmse-lsa)")
    add("--objective", default="sum", help="sum (default), proportional or max-min")
    add("--pilot-share", type=float, default=0.0, help="of the coherence block, such as 0.05")
    add("--out", default="results/evaluate", help="folder (default results/evaluate)")
    add(
        "--snr-db",
        type=sources.numbers,
        nargs="+",
        help="one or more (default: -10 0 10 20, or a file's own noise)",
    )
    sources.add_device_argument(parser)
    sources.add_source_arguments(parser, networks=32)


def run(arguments: argparse.Namespace) -> None:
    require_count("--refine", arguments.refine)
    device = sources.device_from(arguments)
    field = usual_contenders(arguments.checkpoint, arguments.refine, arguments.objective)
    if arguments.methods:
        unfolded = {"checkpoint": arguments.checkpoint, "refine": arguments.refine}
        field = contenders_from(
            {text: _method(text, unfolded) for text in _joined(arguments.methods)}
        )
    cases = [(snr_db, problem.as_batch().to(device)) for snr_db, problem in _cases(arguments)]
    if arguments.precoders and len(cases) > 1:
        raise InputError("--precoders are for one SNR; give their channel file, or one --snr-db")
    for text in arguments.precoders or ():
        field.append(_stored(text, cases[0][1], arguments.precoders_layout, field))
    with process_group() as group:
        folder = make_folder(arguments.out)
        tours = group.size == 1 and _asks_nothing(arguments)
        if group.rank == 0 and not tours:
            print(describe(cases[len(cases) // 2][1]), flush=True)
        setting = sources.given(arguments, vars(arguments))
        if len(files := setting.pop("file")) > 0:
            setting["file"] = files[0] if len(files) == 1 else files
        report = compare(
            cases,
            field,
            arguments.reference,
            setting,
            group,
            arguments.objective,
            arguments.pilot_share,
        )
    if group.rank == 0:
        print(take_tour(folder) if tours else report)
        print(f"wrote CSV, JSON and plots to {report.write(folder)}")


def _asks_nothing(arguments: argparse.Namespace) -> bool:
    """Whether every flag but --out is at its default."""
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return vars(parser.parse_args([])) | {"out": arguments.out} == vars(arguments)


def _cases(arguments: argparse.Namespace) -> list[Case]:
    """The same networks at each SNR."""
    snrs = sorted({snr_db for listed in arguments.snr_db or [] for snr_db in listed})
    fixed_noise = sources.given(arguments, ["noise_power", "noise_power_dbm"])
    if not arguments.file and not fixed_noise:
        return [(snr, sources.problem_from(arguments, snr)) for snr in snrs or DEFAULT_SNRS_DB]
    return cases_of(sources.problem_from(arguments, snrs[0] if snrs else None), snrs)


def _joined(words: list[str]) -> list[str]:
    """Plain names may also have commas between them."""
    return [name for word in words for name in ([word] if ":" in word else word.split(",")) if name]


def _method(text: str, unfolded: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """ "rwmmse:streams=1,tolerance=0" as a name and its options."""
    name, _, listed = text.partition(":")
    options = dict(unfolded) if name == "unfolded" else {}
    for pair in filter(None, listed.split(",")):
        option, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--methods takes NAME:OPTION=VALUE, not {text!r}")
        options[option.strip().replace("-", "_")] = _value(value.strip())
    return name, options


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return FLAG_VALUES.get(text.lower(), text)


def _stored(text: str, problem: Problem, layout: str | None, others: list[Contender]) -> Contender:
    """LABEL=FILE:VARIABLE. A file whose own name has = or : in it is taken as it stands."""
    label, path, variable = "", text, ""
    if not Path(path).exists() and "=" in path:
        label, _, path = path.partition("=")
    if not Path(path).exists() and ":" in Path(path).name:
        path, _, variable = path.rpartition(":")
    label = label or variable or Path(path).stem
    if label in [other.label for other in others]:
        raise InputError(f"two methods are called {label!r}; write --precoders LABEL={path}")
    return contenders_from({label: load_precoders(path, problem, layout, variable or None)})[0]
