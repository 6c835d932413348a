"""
5. Your own model
=================

Bring your own idea in one of three ways: as a model from scratch, as a new controller for the
library's layers, or as a NumPy function. The next two tutorials change one stage of a layer.
"""

# %%
# A model from scratch
# --------------------
# A model is any ``nn.Module`` that maps a ``Problem`` to precoders with the axes [network, AP, UE,
# AP antenna, stream]. ``unfolded_ncjt.wmmse`` has the stages of an iteration as functions, through
# which gradients pass. This model learns one number per layer, which says how far to go past the
# update.

import logging
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import unfolded_ncjt as ncjt
from unfolded_ncjt import wmmse
from unfolded_ncjt.training import train


class OverRelaxed(nn.Module):
    """Exact WMMSE iterations, each going a learned way past its update."""

    def __init__(self, layers: int = 4) -> None:
        super().__init__()
        self.overshoots = nn.Parameter(torch.zeros(layers))

    def forward(self, problem: ncjt.Problem) -> Tensor:
        network, state = wmmse.set_up(problem)
        for overshoot in self.overshoots:
            state = wmmse.multipliers(network, wmmse.receivers(network, state))
            updated = wmmse.beams(network, state).beams
            state = state.replace(beams=updated + overshoot * (updated - state.beams))
        return wmmse.lift(network, state)


# %%
# A controller for the library's layers
# -------------------------------------
# The *controller* is the small network that sets a layer's step sizes. It maps the features of each
# stream to a few numbers, and zeros give the untrained layer. Through ``seen``, a stream can take
# account of the other streams of its AP or its UE.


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


# %%
# A plain function
# ----------------
# A method that learns nothing needs no torch. It can return its precoders as a NumPy array.


def matched_filter(problem: ncjt.Problem) -> NDArray[np.complex128]:
    """Conjugate beams on the serving links, scaled to each AP's budget."""
    serving = problem.serving.numpy()[..., None, None]
    beams = problem.channels.numpy().conj().swapaxes(-1, -2) * serving
    spent = (abs(beams) ** 2).sum((2, 3, 4))
    scale = np.sqrt(problem.max_power.numpy() / np.where(spent > 0, spent, 1))
    return beams * scale[..., None, None, None]


# %%
# Train the two models
# --------------------
# ``train`` takes any such module, and leaves its best weights in it.

logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)  # hides its start-up messages
torch.manual_seed(0)

sizes: dict[str, Any] = {"aps": 3, "ues": 8, "ap_antennas": 4, "ue_antennas": 1, "cluster_size": 1}
over_relaxed, gated = OverRelaxed(), ncjt.UnfoldedModel(4, controller=Gated)
for model, learning_rate in ((over_relaxed, 0.05), (gated, 0.02)):
    with TemporaryDirectory() as folder:
        train(
            model=model,
            **sizes,
            snr_db=(10, 30),
            steps=50,
            batch_size=16,
            learning_rate=learning_rate,
            out=folder,
            trainer={"enable_progress_bar": False},
        )

# %%
# Compare them
# ------------
# ``evaluate`` takes functions, modules and the names of the library's methods side by side. Both
# models gain from training by more than the 95% confidence interval.

methods = {
    "Matched filter": matched_filter,
    "Own layer, untrained": OverRelaxed(),
    "Own layer, trained": over_relaxed,
    "Own controller, untrained": ncjt.UnfoldedModel(4, controller=Gated),
    "Own controller, trained": gated,
    "Converged solver": "rwmmse-lsa",
}
report = ncjt.evaluate(ncjt.Scenario(**sizes, snr_db=20).sample(100, seed=1), methods)
for name in ("Own layer", "Own controller"):
    gain, interval = report.difference(f"{name}, trained", f"{name}, untrained")
    print(f"{name}: training adds {gain:.2f} ± {interval:.2f} bit/s/Hz.")

wsr = {row["method"]: row["wsr"] for row in report.rows}
colours = ["grey", "lightblue", "tab:blue", "navajowhite", "tab:orange", "grey"]
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.bar_label(axes.barh(list(wsr), list(wsr.values()), color=colours), fmt="%.1f", padding=3)
axes.set(xlabel="Mean WSR (bit/s/Hz)", title="100 new networks at 20 dB")
axes.margins(x=0.12)
axes.invert_yaxis()
plt.show()
