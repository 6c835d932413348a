"""`rwmmse-lsa` against the best of all allocations, each solved by `rwmmse`, on small networks."""

import itertools

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

NETWORKS = 64
VARIANTS: dict[str, dict[str, object]] = {
    "one start, no moves": {"start": "eigenbeams", "moves": False},
    "no moves": {"moves": False},
    "default": {},
}


def best_of_all(problem: ncjt.Problem) -> torch.Tensor:
    """The best WSR [B] over the 216 ways for two APs to send three UEs at most two streams each."""
    splits = [(first, second) for first in range(3) for second in range(3 - first)]
    every = torch.tensor(list(itertools.product(splits, repeat=3))).mT
    repeated = problem[torch.arange(len(problem)).repeat_interleave(len(every))]
    solution = ncjt.solve(repeated, "rwmmse", streams=every.repeat(len(problem), 1, 1))
    return solution.wsr.view(len(problem), -1).amax(1)


def main() -> None:
    lines = []
    for seed, (antennas, snr_db) in enumerate(itertools.product((2, 8), (0, 10, 20)), 8000):
        problem = ncjt.Scenario(2, 3, antennas, 2, snr_db=snr_db).sample(NETWORKS, seed)
        best = best_of_all(problem).mean()
        found = (ncjt.solve(problem, "rwmmse-lsa", **options) for options in VARIANTS.values())
        lines.append(
            [f"M = {antennas}, {snr_db} dB", *(f"{s.wsr.mean() / best:.2%}" for s in found)]
        )
    print(aligned(["I = 2, K = 3, N = 2", *VARIANTS], lines))


if __name__ == "__main__":
    main()
