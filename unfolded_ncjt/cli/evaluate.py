"""`ncjt evaluate`."""

import argparse
import math

from ..core.problem import Problem
from ..core.snr import mean_snr_db, with_snr
from ..evaluation.comparison import compare
from ..evaluation.report import table, write_report
from ..evaluation.sharding import process_group
from ..files.importing import describe
from ..support.atomic import make_folder
from ..support.checks import InputError, require_count
from ..unfolded.checkpoints import load_model
from . import sources

DEFAULT_SNRS_DB = [-10.0, 0.0, 10.0, 20.0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--checkpoint", default="default", help="default, fast or a path")
    add("--refine", type=int, default=0, metavar="N", help="exact iterations after the model")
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
    model = load_model(arguments.checkpoint).requires_grad_(False).to(device)
    cases = [(snr_db, problem.as_batch().to(device)) for snr_db, problem in _cases(arguments)]
    with process_group() as group:
        folder = make_folder(arguments.out)
        description = describe(cases[len(cases) // 2][1])
        if group.rank == 0:
            print(description, flush=True)
        comparison = compare(cases, model, arguments.refine, group)
    if group.rank == 0:
        print(table(comparison))
        setting = sources.given(arguments, vars(arguments))
        write_report(comparison, setting | {"problem": description}, folder)
        print(f"wrote CSV, JSON and plots to {folder}")


def _cases(arguments: argparse.Namespace) -> list[tuple[float, Problem]]:
    """The same networks at each SNR."""
    snrs = sorted({snr_db for listed in arguments.snr_db or [] for snr_db in listed})
    if arguments.file is None:
        return [(snr, sources.problem_from(arguments, snr)) for snr in snrs or DEFAULT_SNRS_DB]
    problem = sources.problem_from(arguments, snrs[0] if snrs else None)
    if math.isnan(mean_snr_db(problem)):
        raise InputError(
            f"no UE in {arguments.file} hears a serving AP: there is nothing to compare"
        )
    swept = [(snr_db, with_snr(problem, snr_db)) for snr_db in snrs]
    return swept or [(round(mean_snr_db(problem), 2), problem)]
