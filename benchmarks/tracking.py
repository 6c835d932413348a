"""Tracking channels that change slowly, with one or two layers per time slot.

Each entry follows h ← ρ h + √(1 − ρ²) g, with g drawn at its link's mean gain. Figures are the mean
WSR in the last half of the slots, as a share of the default model run afresh in each.
"""

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

SCENARIOS = {"paper": ncjt.Scenario(), "crowded": ncjt.Scenario(6, 14, 4, 4, 2, 25)}
CORRELATIONS = (0.9999, 0.999, 0.99)
NETWORKS, SLOTS = 32, 20


def shares(scenario: ncjt.Scenario, correlation: float) -> list[str]:
    """Return the shares of the previous slot's answer, and of tracking with one layer and two."""
    problem, generator = scenario.sample(NETWORKS, seed=0), torch.Generator().manual_seed(0)
    amplitudes = problem.channels.abs().square().mean((3, 4), keepdim=True).sqrt()
    fresh = ncjt.solve(problem, "unfolded")
    tracked, totals = {1: fresh, 2: fresh}, torch.zeros(4, dtype=torch.float64)
    for slot in range(SLOTS):
        drawn = torch.randn(problem.shape, dtype=torch.complex128, generator=generator)
        change = (1 - correlation**2) ** 0.5 * amplitudes * drawn
        problem = problem.replace(channels=correlation * problem.channels + change)
        stale = ncjt.rates(problem, fresh.precoders).sum()
        fresh = ncjt.solve(problem, "unfolded")
        for layers, last in tracked.items():
            tracked[layers] = ncjt.solve(problem, "unfolded", start=last.precoders, layers=layers)
        if slot >= SLOTS // 2:
            totals += torch.stack([stale, *(s.wsr.sum() for s in (*tracked.values(), fresh))])
    return [f"{100 * total / totals[-1]:.1f}" for total in totals[:-1]]


def main() -> None:
    lines = [
        [name, str(correlation), *shares(scenario, correlation)]
        for name, scenario in SCENARIOS.items()
        for correlation in CORRELATIONS
    ]
    print(aligned(["Networks", "ρ", "one slot old", "layers=1", "layers=2"], lines))


if __name__ == "__main__":
    main()
