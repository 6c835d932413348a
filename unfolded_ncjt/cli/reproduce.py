"""`ncjt reproduce`."""

import argparse

from ..evaluation.experiments import EXPERIMENTS
from ..evaluation.reproduction import reproduce
from ..evaluation.tables import write_csv
from ..methods import configure
from ..support.atomic import make_folder
from ..support.checks import InputError, require_choice, require_count, warn

NETWORKS, QUICK_NETWORKS = 100, 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    listed = "; ".join(f"{name}: {experiment.title}" for name, experiment in EXPERIMENTS.items())
    parser.epilog = "Run the same command again to resume after an interruption."
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"the experiments (default: all). {listed}")
    add(
        "--quick",
        action="store_true",
        help=f"take {QUICK_NETWORKS} networks per point (default: off)",
    )
    add(
        "--networks",
        type=int,
        metavar="B",
        help=f"the networks per point (default: {NETWORKS}, as in the paper)",
    )
    add("--seed", type=int, default=0, help="the seed from which networks are drawn (default: 0)")
    add("--out", help="the folder to write to (default: results/paper, or results/paper-quick)")


def run(arguments: argparse.Namespace) -> None:
    networks = arguments.networks
    if networks is None:
        networks = QUICK_NETWORKS if arguments.quick else NETWORKS
    require_count("--networks", networks, 1)
    require_count("--seed", arguments.seed)
    names = _runnable([name for name in arguments.names if name != "all"])
    default = "results/paper-quick" if arguments.quick else "results/paper"
    folder = make_folder(arguments.out or default)
    for name in names:
        claims = reproduce(name, networks, arguments.seed, folder)
        rows = [{"claim": claim, "measured": measured} for claim, measured in claims]
        write_csv(folder / f"{name}-claims.csv", rows)
        for claim, measured in claims:
            print(f"  paper: {claim}\n  here:  {measured}", flush=True)
    print(f"wrote plots and CSV to {folder}")


def _runnable(named: list[str]) -> list[str]:
    """The experiments to run. One that lacks its extra is an error only if it was named."""
    names = []
    for name in named or EXPERIMENTS:
        require_choice("experiment", name, EXPERIMENTS)
        try:
            for entry in EXPERIMENTS[name].entries:
                configure(entry.method, entry.options)
            names.append(name)
        except InputError as error:
            if named:
                raise
            warn(f"the experiment {name} is left out: {error}")
    return names
