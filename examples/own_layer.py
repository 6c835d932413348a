"""From a new layer to a comparison figure: python examples/own_layer.py [FOLDER]

Three newcomers meet the library's methods: a layer written from scratch, a different controller
for our layers, and a NumPy function that needs no training.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

SIZES: dict[str, Any] = {"aps": 3, "ues": 8, "ap_antennas": 4, "ue_antennas": 1, "cluster_size": 1}


# 1. A model is any module from a Problem to precoders [B, I, K, M, N].
class Momentum(nn.Module):
    """Exact WMMSE iterations, each going a learned way past its update."""

    def __init__(self, layers: int = 4) -> None:
        super().__init__()
        self.overshoots = nn.Parameter(torch.zeros(layers))

    def forward(self, problem: ncjt.Problem, precision: str = "double") -> Tensor:
        precoders = ncjt.solve(problem, "mrt").precoders
        for overshoot in self.overshoots:
            updated = ncjt.iterate(problem, precoders, precision=precision)
            precoders = ncjt.make_feasible(problem, updated + overshoot * (updated - precoders))
        return precoders


# 2. Or keep our layers, and change the network that sets their steps.
class Gated(nn.Module):
    """Each stream's features, gated by those of its AP: [..., FEATURES] → [..., OUTPUTS]."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.embed = nn.Linear(ncjt.Controller.FEATURES, width)
        self.gate = nn.Linear(width, width)
        self.output = nn.Linear(width, ncjt.Controller.OUTPUTS, bias=False)
        nn.init.zeros_(self.output.weight)  # so that training starts from the untrained layer

    def forward(self, features: Tensor, seen: ncjt.Observation) -> Tensor:
        hidden = self.embed(features).tanh()
        return self.output(hidden * self.gate(seen.mean_over_ap(hidden)).sigmoid())


# 3. A plain function needs neither torch nor training.
def matched_filter(problem: ncjt.Problem) -> NDArray[np.complex128]:
    """Conjugate beams on the serving links, scaled to each AP's budget."""
    serving = problem.serving.numpy()[..., None, None]
    beams = problem.channels.numpy().conj().swapaxes(-1, -2) * serving
    spent = (abs(beams) ** 2).sum((2, 3, 4))
    scale = np.sqrt(problem.max_power.numpy() / np.where(spent > 0, spent, 1))
    return beams * scale[..., None, None, None]


def main(out: Path, steps: int = 300) -> ncjt.Report:
    """Train the two models, then compare everything on networks that neither has seen."""
    torch.manual_seed(0)
    momentum, gated = Momentum(), ncjt.UnfoldedModel(4, controller=Gated)
    settings: dict[str, Any] = SIZES | {
        "snr_db": (10, 30),
        "square_share": 0,
        "crowded_share": 0,
        "spread": 1,
    }
    # Each module ends up with its best weights, which are also in the run's model.pt.
    train(model=momentum, out=out / "momentum", steps=steps, learning_rate=0.05, **settings)
    train(model=gated, out=out / "gated", steps=steps, learning_rate=0.02, **settings)

    methods = {
        "Matched filter (NumPy)": matched_filter,
        "Exact iterations": Momentum(),
        "With learned momentum": momentum,
        "Untrained layers": ncjt.UnfoldedModel(4, "nothing"),
        "Gated controller": gated,
        "Shipped, fast": ("unfolded", {"checkpoint": "fast"}),
        "RWMMSE-LSA": "rwmmse-lsa",
    }
    problem = ncjt.Scenario(**SIZES).sample(100, seed=1)
    return ncjt.evaluate(problem, methods, snr_db=[10, 20, 30], out=out / "comparison")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "runs/own-layer")
    report = main(folder)
    print(report)
    gain, interval = report.difference("Gated controller", "Untrained layers", snr_db=20)
    print(f"At 20 dB the gated controller adds {gain:.2f} ± {interval:.2f} bit/s/Hz.")
    print(f"The figures are in {folder / 'comparison'}.")
