"""
6. Estimates and fairness
=========================

Design precoders on estimated channels, and serve the weakest UEs better with a fair objective, your
own loss or your own layer.
"""

# %%
# Design on estimates
# -------------------
# With ``pilots``, a scenario estimates its channels. Here eight UEs share six pilots, so some of
# them contaminate each other's estimates. The solver sees only the estimates and the power of their
# errors, and the rates in its solution count those errors as noise. We call them the *promised*
# rates. The *delivered* rates are those on the true channels, which ``problem.truth`` holds. The
# promise is cautious, so more is delivered on average, though less than with perfect knowledge.

import logging
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

sizes: dict[str, Any] = {"aps": 3, "ues": 8, "ap_antennas": 4, "ue_antennas": 1, "cluster_size": 2}
scenario = ncjt.Scenario(**sizes, snr_db=10, pilots=6)
problem = scenario.sample(100, seed=10_000)

sum_rate = ncjt.solve(problem)
delivered = ncjt.rates(problem.truth, sum_rate.precoders)
print(f"Promised WSR: {sum_rate.wsr.mean():.1f} bit/s/Hz")
print(f"Delivered WSR: {delivered.sum(-1).mean():.1f} bit/s/Hz")
print(f"WSR with perfect knowledge: {ncjt.solve(problem.truth).wsr.mean():.1f} bit/s/Hz")

# %%
# Ask for fairness
# ----------------
# The largest sum rate often leaves weak UEs with nothing. *Proportional fairness* maximises
# :math:`\sum_k \alpha_k \ln R_k` instead, where :math:`R_k` is the rate of UE :math:`k` and
# :math:`\alpha_k` is its weight. *Max-min fairness* maximises the least :math:`R_k / \alpha_k`.

precoders = {
    "Sum rate": sum_rate.precoders,
    "Proportional": ncjt.solve(problem, objective="proportional").precoders,
    "Max-min": ncjt.solve(problem, objective="max-min").precoders,
}

# %%
# Train on your own loss
# ----------------------
# For an objective that the library lacks, write a loss. It maps the rates and the weights of each
# network to one number. This one imitates proportional fairness, so that we can compare the two.
# The layers see the estimates, and the loss gets the delivered rates.


def unfairness(rates: Tensor, weights: Tensor) -> Tensor:
    """Minus the proportional-fair utility of each network: [B, K] → [B]."""
    return -(weights * (rates + 0.01).log()).mean(-1)


logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)  # hides its start-up messages
with TemporaryDirectory() as folder:
    checkpoint = train(
        loss=unfairness,
        **sizes,
        snr_db=10,
        pilots=6,
        layers=3,
        steps=80,
        batch_size=16,
        out=folder,
        trainer={"enable_progress_bar": False},
    )
    precoders["Own loss"] = ncjt.solve(problem, "unfolded", checkpoint=checkpoint).precoders

# %%
# Build fairness into a layer
# ---------------------------
# Another way is to raise the weights of the weak UEs before each iteration. You do not need
# ``train`` for a model of your own, since any torch optimiser will do.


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


model = FairLayers()
optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
for step in range(25):
    batch = scenario.sample(16, seed=step)
    optimiser.zero_grad()
    unfairness(ncjt.rates(batch.truth, model(batch)), batch.weights).mean().backward()
    optimiser.step()
precoders["Own layers"] = model(problem).detach()

# %%
# Compare the delivered rates
# ---------------------------
# Every fair design gives up some of the sum rate, and lifts the weakest UEs in return. In the
# figure, the curve of the sum-rate design starts high above zero, at the share of the UEs that get
# nothing.

rates = {label: ncjt.rates(problem.truth, beams) for label, beams in precoders.items()}
print(f"{'In bit/s/Hz':<14}{'Sum rate':>10}{'5th percentile':>16}")
for label, rate in rates.items():
    print(f"{label:<14}{rate.sum(-1).mean():>10.1f}{rate.quantile(0.05):>16.2f}")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for (label, rate), style in zip(rates.items(), ("-", "-", "-.", "--", ":"), strict=True):
    axes.ecdf(rate.flatten(), linestyle=style, label=label)
axes.set(xlabel="Delivered rate of a UE (bit/s/Hz)", ylabel="Share of the UEs at or below it")
axes.grid(alpha=0.3)
axes.legend(loc="lower right")
plt.show()
