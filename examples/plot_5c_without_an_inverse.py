"""
5c. A layer without a matrix inverse
====================================

The beam update solves (Q + λI) Z = B. Hardware often prefers products to a factorisation, so this
layer takes a few gradient steps instead, and learns how long they should be.
"""

# %%
# The layer
# ---------
# ``beams`` gets Q, λ and B from the stage before it. Q and λ belong to a transmitter, and
# ``per_link`` hands them to its links. The norm of Q + λI bounds its eigenvalues, so a step of one
# over that norm is always safe. Training finds longer ones, and a momentum for each.

import logging
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import nn

import unfolded_ncjt as ncjt
from unfolded_ncjt.iteration.state import State
from unfolded_ncjt.network.network import Network
from unfolded_ncjt.training import train


class InverseFree(ncjt.Layer):
    """Gradient steps on tr Zᴴ(Q + λI)Z − 2 Re tr ZᴴB, from the present beams."""

    def __init__(self, steps: int = 4) -> None:
        super().__init__()
        self.log_lengths = nn.Parameter(torch.zeros(steps))
        self.momenta = nn.Parameter(torch.zeros(steps))

    def beams(self, network: Network, state: State) -> State:
        Q, B = network.per_link(state.Q), state.B
        lam = network.per_link(state.lam)[..., None, None]
        safe = 1 / (torch.linalg.matrix_norm(Q, keepdim=True) + lam)
        Z, move = state.beams, torch.zeros_like(B)
        for length, momentum in zip(self.log_lengths.exp(), self.momenta, strict=True):
            move = momentum * move - length * safe * (Q @ Z + lam * Z - B)
            Z = Z + move
        return state.replace(beams=Z)


# %%
# Train it at each depth
# ----------------------
# The default multiplier is estimated, which needs no inverse either. With ``learn="scalars"``, each
# layer also learns seven step sizes of its own. Only the start, and each UE's 2 × 2 receiver, still
# solve a system.

logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)  # hides its start-up messages
torch.manual_seed(0)

sizes: dict[str, Any] = {"aps": 3, "ues": 6, "ap_antennas": 4, "ue_antennas": 2, "snr_db": 15}
depths = (1, 2, 4, 6)
models = {depth: ncjt.UnfoldedModel(depth, "scalars", layer=InverseFree) for depth in depths}
for model in models.values():
    with TemporaryDirectory() as folder:
        quiet = {"enable_progress_bar": False}
        train(
            model=model,
            **sizes,
            steps=60,
            batch_size=16,
            learning_rate=0.1,
            out=folder,
            trainer=quiet,
        )

# %%
# Compare
# -------

problem = ncjt.Scenario(**sizes).sample(200, seed=1)
converged = ncjt.solve(problem).wsr.mean()


def share(**options: Any) -> float:
    return 100 * float(ncjt.solve(problem, "unfolded", **options).wsr.mean() / converged)


shares = {
    "Shipped model": [share(layers=depth) for depth in depths],
    "No inverse, trained": [share(checkpoint=model) for model in models.values()],
    "Classic iteration": [
        share(checkpoint=ncjt.UnfoldedModel(depth, "nothing", "exact")) for depth in depths
    ],
    "No inverse, untrained": [
        share(checkpoint=ncjt.UnfoldedModel(depth, "scalars", layer=InverseFree))
        for depth in depths
    ],
}
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, values in shares.items():
    axes.plot(depths, values, marker="o", label=name)
axes.set(xlabel="Layers", ylabel="Share of the converged WSR (%)", xticks=depths)
axes.set_title("200 new networks at 15 dB")
axes.legend()
plt.show()
