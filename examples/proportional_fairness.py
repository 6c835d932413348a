"""Two ways to serve the weakest UEs better: your own loss, and your own layer."""

import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import TrainingConfig, train

SIZES: dict[str, Any] = {
    "aps": 3,
    "ues": 8,
    "ap_antennas": 4,
    "ue_antennas": 1,
    "cluster_size": 2,
    "snr_db": 10,
}
SCENARIO = ncjt.Scenario(**SIZES)


def unfairness(rates: Tensor, weights: Tensor) -> Tensor:
    """Minus the proportional-fair utility of each network: [B, K] → [B]."""
    return -(weights * (rates + 0.01).log()).mean(-1)


def train_with_own_loss(out: Path, steps: int) -> Path:
    """Train the library's layers on that loss."""
    config = TrainingConfig(layers=3, square_share=0, spread=1, validation_size=16, **SIZES)
    return train(config, loss=unfairness, steps=steps, out=out)


class FairLayers(nn.Module):
    """Exact iterations, each with the weights rate^(−p), for one learned p per layer."""

    def __init__(self, layers: int = 4) -> None:
        super().__init__()
        self.exponents = nn.Parameter(torch.zeros(layers))

    def forward(self, problem: ncjt.Problem) -> Tensor:
        precoders = ncjt.solve(problem, "mrt").precoders
        for exponent in self.exponents:
            weights = (ncjt.rates(problem, precoders) + 0.01) ** -exponent
            precoders = ncjt.iterate(problem.replace(weights=weights), precoders)
        return precoders


def train_own_layers(steps: int) -> FairLayers:
    """Any torch optimiser will do."""
    model = FairLayers()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for step in range(steps):
        problem = SCENARIO.sample(16, seed=step)
        optimiser.zero_grad()
        unfairness(ncjt.rates(problem, model(problem)), problem.weights).mean().backward()
        optimiser.step()
    return model


def main(out: Path, steps: int = 300) -> dict[str, float]:
    """Train both, and return the geometric-mean rate of each on fresh networks."""
    problem = SCENARIO.sample(200, seed=10_000)
    checkpoint = train_with_own_loss(out, steps)
    precoders = {
        "sum-rate solver": ncjt.solve(problem).precoders,
        "own loss": ncjt.solve(problem, "unfolded", checkpoint=checkpoint).precoders,
        "own layers": train_own_layers(steps // 3)(problem).detach(),
    }
    losses = {n: unfairness(ncjt.rates(problem, p), problem.weights) for n, p in precoders.items()}
    return {name: float((-loss.mean()).exp()) for name, loss in losses.items()}


if __name__ == "__main__":
    for name, rate in main(Path(sys.argv[1] if sys.argv[1:] else "runs/fair")).items():
        print(f"{name}: geometric-mean rate {rate:.2f} bit/s/Hz")
