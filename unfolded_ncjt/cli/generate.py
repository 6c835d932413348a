"""`ncjt generate`."""

import argparse

from ..files.description import describe
from ..files.own_formats.problems import save_problem
from ..files.own_formats.storage import require_output
from . import sources
from .networks import problem_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Given a file instead of a scenario, it converts that file to a problem file."
    parser.add_argument("--out", required=True, help="the .npz or .mat file to write (required)")
    sources.add_snr_argument(parser)
    sources.add_source_arguments(parser, networks=100)


def run(arguments: argparse.Namespace) -> None:
    require_output(arguments.out)
    sources.refuse_overwriting_input(arguments)
    problem = problem_from(arguments, arguments.snr_db)
    print(describe(problem))
    save_problem(problem, arguments.out)
    print(f"wrote {arguments.out}")
