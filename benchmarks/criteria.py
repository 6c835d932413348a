"""Minimum rates, other objectives and linear receivers, against the best known values."""

import argparse
from functools import partial

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.problem.criteria import not_warning_of_unmet

from .criteria_cases import BEST_KNOWN, OPTIONS, case
from .timing import in_turns

HEADER = ["Case", "rwmmse-lsa: met", "share", "time over the WSR's"]
HEADER += ["auto: met", "share", "time over the solver's"]


def worth(solution: ncjt.Solution) -> torch.Tensor:
    """The objective [B], so that more is better."""
    return 1 / solution.value if solution.objective == "least-power" else solution.value


def row(name: str, seed: int, turns: int) -> list[str]:
    """One case. Only seed 0 has best known values, so the others are held to our restarts."""
    problem, options = case(name, seed)
    solver = partial(ncjt.solve, problem, **options)
    auto = partial(ncjt.solve, problem, "unfolded", layers="auto", **options)
    best = worth(solver(restarts=4)) if seed else torch.tensor(BEST_KNOWN[name])
    cells = [name]
    for work, other in ((solver, partial(ncjt.solve, problem)), (auto, solver)):
        solution = work()
        met = solution.feasible
        cells += [f"{int(met.sum())} of {len(met)}", f"{(worth(solution) / best)[met].mean():.1%}"]
        cells.append(f"{in_turns(work, other, turns)[1]:.2f}" if turns else "")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="that of the networks (default: 0)")
    parser.add_argument("--turns", type=int, default=5, help="timings, or 0 for none (default: 5)")
    arguments = parser.parse_args()
    with not_warning_of_unmet():
        print(aligned(HEADER, [row(name, arguments.seed, arguments.turns) for name in OPTIONS]))


if __name__ == "__main__":
    main()
