"""How large a network `brnb` certifies within a minute, at its default tolerance."""

import statistics
import time

import numpy as np

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

NETWORKS = 3
SECONDS = 60


def scalar_pairs(links: int) -> ncjt.Problem:
    """Rayleigh links of unit mean gain at 20 dB; AP k serves UE k alone."""
    gains = np.random.default_rng(0).exponential(size=(NETWORKS, links, links, 1, 1))
    return ncjt.Problem(np.sqrt(gains), 0.01, serving=np.eye(links, dtype=bool))


def main() -> None:
    cases = {f"{links} pairs, M = 1": scalar_pairs(links) for links in (10, 12)}
    for ues, antennas in ((3, 2), (3, 8), (4, 2), (4, 4)):
        scenario = ncjt.Scenario(3, ues, antennas, 1)
        cases[f"I = 3, K = {ues}, M = {antennas}"] = scenario.sample(NETWORKS, 0)
    lines = []
    for name, problem in cases.items():
        times, certified = [], 0
        for index in range(NETWORKS):
            began = time.perf_counter()
            certified += int(ncjt.solve(problem[index], "brnb", time_limit=SECONDS).converged)
            times.append(time.perf_counter() - began)
        spent = f"{statistics.median(times):.2g}", f"{max(times):.2g}"
        lines.append([name, f"{certified} of {NETWORKS}", *spent])
    print(aligned(["Networks", "Certified", "Median s", "Longest s"], lines))


if __name__ == "__main__":
    main()
