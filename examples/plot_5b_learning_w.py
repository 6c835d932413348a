"""
5b. A layer that learns W
=========================

Subclass ``ncjt.Layer`` and override one stage. Here a small network rescales the MSE weights W, and
the rest of the layer is the classic iteration.
"""

# %%
# The layer
# ---------
# ``receivers`` finds U and W. The diagonal of W is one plus each stream's SINR, so the network can
# tell a strong stream from a weak one, and from the others of its UE. It returns a positive
# diagonal D, and D W D is a valid weight again. ``replace`` hands it to the later stages.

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


class LearnedW(ncjt.Layer):
    """W ← D W D, with D from each stream's weight and from those of its UE and its network."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(3, 16), nn.Linear(16, 1, bias=False)
        nn.init.zeros_(self.output.weight)  # so that training starts from the classic iteration

    def receivers(self, network: Network, state: State) -> State:
        state = super().receivers(network, state)
        own = state.W.diagonal(dim1=-2, dim2=-1).real.log().float()  # [B, K, streams]
        of_ue, of_network = own.mean(2, keepdim=True), own.mean((1, 2), keepdim=True)
        inputs = torch.stack([own, own - of_ue, own - of_network], -1)
        scale = self.output(self.hidden(inputs).tanh()).exp()
        return state.replace(W=scale * state.W * scale.mT)


# %%
# Train it at each depth
# ----------------------
# With ``learn="nothing"`` and the exact multiplier, the inherited stages are the paper's. All that
# the model gains is then due to its W.

logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)  # hides its start-up messages
torch.manual_seed(0)

sizes: dict[str, Any] = {"aps": 3, "ues": 6, "ap_antennas": 4, "ue_antennas": 2, "snr_db": 15}
depths = (1, 2, 4, 6)
models = {depth: ncjt.UnfoldedModel(depth, "nothing", "exact", layer=LearnedW) for depth in depths}
for model in models.values():
    with TemporaryDirectory() as folder:
        quiet = {"enable_progress_bar": False}
        train(
            model=model,
            **sizes,
            steps=60,
            batch_size=16,
            learning_rate=0.02,
            out=folder,
            trainer=quiet,
        )

# %%
# Compare
# -------
# The same trained layers also run on coherent APs, antenna limits, estimates and bands.

problem = ncjt.Scenario(**sizes).sample(200, seed=1)
converged = ncjt.solve(problem).wsr.mean()


def share(**options: Any) -> float:
    return 100 * float(ncjt.solve(problem, "unfolded", **options).wsr.mean() / converged)


shares = {
    "Shipped model": [share(layers=depth) for depth in depths],
    "Learned W": [share(checkpoint=model) for model in models.values()],
    "Classic iteration": [
        share(checkpoint=ncjt.UnfoldedModel(depth, "nothing", "exact")) for depth in depths
    ],
}
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, values in shares.items():
    axes.plot(depths, values, marker="o", label=name)
axes.set(xlabel="Layers", ylabel="Share of the converged WSR (%)", xticks=depths)
axes.set_title("200 new networks at 15 dB")
axes.legend()
plt.show()
