"""`ncjt matlab`."""

import argparse
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "matlab"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--answer",
        type=Path,
        metavar="FOLDER",
        help="for ncjt_solve's own use: answer the call that it has saved in this folder (default: "
        "print the folder to give to addpath)",
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.answer is None:
        print(FOLDER)
        return
    from .matlab_call import answer

    answer(arguments.answer)
