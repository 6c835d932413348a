"""
6c. Energy efficiency
=====================

Find how much of its budget an AP should use, if each bit is to cost the least energy.
"""

# %%
# What the network consumes
# -------------------------
# Each AP draws 0.2 W for its circuits, and its amplifier radiates 40% of what it draws. The energy
# efficiency is the weighted sum rate over the power that all APs consume.

from typing import Any

import matplotlib.pyplot as plt
import torch

import unfolded_ncjt as ncjt

CIRCUIT_POWER, AMPLIFIER_EFFICIENCY = 0.2, 0.4
problem = ncjt.Scenario(aps=4, ues=8, ap_antennas=16, ue_antennas=2, snr_db=20).sample(8, seed=0)


def efficiency(solution: ncjt.Solution) -> float:
    """The mean, in bit/s/Hz per W. Under that objective, ``solution.value`` holds it already."""
    radiated = solution.precoders.abs().square().sum((2, 3, 4))
    consumed = (CIRCUIT_POWER + radiated / AMPLIFIER_EFFICIENCY).sum(1)
    return float((solution.wsr / consumed).mean())


# %%
# Three designs at each budget
# ----------------------------
# The noise stays as it is, and the budget of each AP goes from 1 mW to 1 W.

efficient: dict[str, Any] = {
    "objective": "energy-efficiency",
    "circuit_power": CIRCUIT_POWER,
    "amplifier_efficiency": AMPLIFIER_EFFICIENCY,
}
designs: dict[str, dict[str, Any]] = {
    "For efficiency, solver": efficient,
    "For efficiency, unfolded": efficient | {"method": "unfolded", "layers": "auto"},
    "For the sum rate": {},
}
budgets = torch.logspace(-3, 0, 10).tolist()
curves = {
    label: [efficiency(ncjt.solve(problem.replace(max_power=p), **options)) for p in budgets]
    for label, options in designs.items()
}

# %%
# Beyond a point, more power does not pay
# ---------------------------------------
# At small budgets the circuits take most of the power, and the designs agree. At large ones the
# efficient design leaves power unused, whereas that for the sum rate spends it all.

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for (label, curve), style in zip(curves.items(), ("o-", "x--", "s-"), strict=True):
    axes.semilogx(budgets, curve, style, label=label)
axes.set(xlabel="Budget of each AP (W)", ylabel="Energy efficiency (bit/s/Hz per W)", ylim=0)
axes.grid(alpha=0.3)
axes.legend()
plt.show()
