"""
11. Map and export the model
============================

Sweep the APs' budgets with ``torch.vmap``, get the slope of the rate from the same call, and export
the model as a program that runs on other networks.
"""

# %%
# A function of one budget
# ------------------------
# The model and the rates are ordinary torch code, so torch's own tools apply to them. This function
# gives the mean WSR of eight networks when every AP has a budget of ``level`` dBW.

import matplotlib.pyplot as plt
import torch

import unfolded_ncjt as ncjt

scenario = ncjt.Scenario(aps=3, ues=8, ap_antennas=4, ue_antennas=2, snr_db=10)
problem = scenario.sample(8, seed=0)
model = ncjt.load_model("fast").requires_grad_(False)


def mean_wsr(level: torch.Tensor) -> torch.Tensor:
    changed = problem.replace(max_power=10 ** (level / 10))
    return ncjt.rates(changed, model(changed)).sum(1).mean()


# %%
# All budgets in one call
# -----------------------
# ``torch.vmap`` runs the function on every level at once. ``torch.func.grad_and_value`` adds the
# derivative through all the layers, which is the rate that one more dB would buy.

levels = torch.linspace(-20, 20, 9, dtype=torch.float64)
slopes, wsr = torch.vmap(torch.func.grad_and_value(mean_wsr))(levels)

# %%
# An exported program
# -------------------
# ``torch.export`` records the model as one graph. The graph runs on any networks of the same sizes
# and cluster size, whichever APs serve each UE, and ``torch.export.save`` writes it to a file.

program = torch.export.export(model, (problem,)).module()
others = scenario.sample(8, seed=1)
difference = float((program(others) - model(others)).abs().max())
print(f"The exported program differs from the model by {difference:.0e}")

# %%
# The rate and its slope
# ----------------------
# Each short line is the derivative at its point, and so touches the curve there.

figure, axes = plt.subplots(layout="constrained")
axes.plot(levels, wsr, "o", color="black", label="Mean WSR")
ends = torch.tensor([[-2.0], [2.0]])
tangents = axes.plot(levels + ends, wsr + ends * slopes, color="C1")
tangents[0].set_label("Derivative through the model")
axes.set(xlabel="Budget of each AP (dBW)", ylabel="WSR (bit/s/Hz)")
axes.legend()
axes.grid(alpha=0.3)
plt.show()
