"""Estimated channels and fair objectives, against the textbook solver."""

import argparse
import statistics
import time
from typing import Any

from torch import Tensor

import unfolded_ncjt as ncjt
from tests import textbook
from unfolded_ncjt.evaluation.tables import aligned

from .reference import textbook_arguments, textbook_precoders

BOOK: dict[str, Any] = {"noise_power": 10**-12.4, "max_power": 0.2, "side_m": 300}
WITH_ESTIMATES = {
    "square, 16 12 1 4, 4 pilots": ncjt.SquareScenario(16, 12, 4, 1, 4, pilots=4, **BOOK),
    "square, 9 8 2 4, 4 pilots": ncjt.SquareScenario(9, 8, 4, 2, 3, pilots=4, **BOOK),
    "Rayleigh, 8 10 1 8, 5 pilots": ncjt.Scenario(8, 10, 8, 1, 3, 20, pilots=5),
    "Rayleigh, 4 8 2 16, NMSE 0.1": ncjt.Scenario(4, 8, 16, 2, 2, 20, nmse=0.1),
}
FOR_FAIRNESS = {
    "square, 16 12 1 4": ncjt.SquareScenario(16, 12, 4, 1, 4, **BOOK),
    "4 12 1 4, 10 dB": ncjt.Scenario(4, 12, 4, 1, 2, 10),
    "3 14 2 4, 22 dB": ncjt.Scenario(3, 14, 4, 2, 2, 22),
    "4 8 2 12, 30 dB": ncjt.Scenario(4, 8, 12, 2, 2, 30),
}
METHODS = ("rwmmse-lsa", "unfolded")
NETWORKS, SEED, TURNS = 8, 2000, 3


def delivered(name: str, scenario: ncjt.Scenario) -> list[str]:
    """Return a row of each method's WSR on the true channels, in percent of the textbook's."""
    problem = scenario.sample(2 * NETWORKS, SEED)
    reference = ncjt.rates(problem.truth, textbook_precoders(problem)).sum()
    runs = [(problem, method) for method in METHODS]
    runs += [
        (problem, "l-mmse"),
        (problem.replace(error_power=0), METHODS[0]),
        (problem.truth, METHODS[0]),
    ]
    ours = (ncjt.rates(problem.truth, ncjt.solve(*run).precoders).sum() for run in runs)
    return [name, *(f"{100 * wsr / reference:.1f}" for wsr in ours)]


def fair(name: str, scenario: ncjt.Scenario, objective: str, timed: bool) -> list[str]:
    """Return a row of each method's geometric-mean or least rate, in percent of the textbook's."""

    def mean_score(rates: Tensor) -> Tensor:
        return (rates.amin(1) if objective == "max-min" else rates.log().mean(1).exp()).mean()

    problem = scenario.sample(NETWORKS, SEED)
    reference = mean_score(ncjt.rates(problem, textbook_precoders(problem, objective)))
    ours = (mean_score(ncjt.solve(problem, m, objective=objective).rates) for m in METHODS)
    ratio = f"{speed_up(problem, objective):.0f}×" if timed else ""
    return [name, objective, *(f"{100 * score / reference:.1f}" for score in ours), ratio]


def speed_up(problem: ncjt.Problem, objective: str) -> float:
    """Return the textbook's time per network over that of `rwmmse-lsa` in a batch."""
    ratios = []
    for channels, noise, serving, power, _ in textbook_arguments(problem)[:TURNS]:
        began = time.perf_counter()
        ncjt.solve(problem, objective=objective)
        between = time.perf_counter()
        textbook.fair(channels, noise, serving, objective, power)
        ratios.append((time.perf_counter() - between) / (between - began) * len(problem))
    return statistics.median(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--untimed", action="store_true", help="leave out the times")
    timed = not parser.parse_args().untimed
    header = ["I K N M", *METHODS, "l-mmse", "error ignored", "perfect knowledge"]
    print(aligned(header, [delivered(*family) for family in WITH_ESTIMATES.items()]), end="\n\n")
    objectives = ("proportional", "max-min")
    lines = [fair(*family, kind, timed) for kind in objectives for family in FOR_FAIRNESS.items()]
    print(aligned(["I K N M", "Objective", *METHODS, "Speed-up"], lines))


if __name__ == "__main__":
    main()
