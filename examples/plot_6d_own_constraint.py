"""
6d. A constraint of your own
============================

Limit the fronthaul of each AP with a function of two lines.
"""

# %%
# The constraint
# --------------
# Coherent APs all need the data of every UE that they serve. So an AP's load is the sum of those
# UEs' rates. A constraint is a function of the rates [B, K] and the APs' powers [B, I], in plain
# torch, and it is met where its result is at least 0.

from functools import partial

import matplotlib.pyplot as plt
from torch import Tensor

import unfolded_ncjt as ncjt

scenario = ncjt.Scenario(aps=8, ues=8, ap_antennas=2, ue_antennas=1, cluster_size=3, coherent=True)
problem = scenario.sample(8, seed=0)


def loads(rates: Tensor) -> Tensor:
    """What each AP [B, I] must be fed, in bit/s/Hz."""
    return (problem.serving * rates[:, None]).sum(2)


def spare_fronthaul(rates: Tensor, powers: Tensor, capacity: float) -> Tensor:
    return capacity - loads(rates)


# %%
# Designing for it
# ----------------
# For comparison, we take the design that ignores the limit, and lower all of a network's rates by
# one factor until its busiest AP fits.

capacities = [2, 4, 6, 8, 12, 16, 20]
limits = [partial(spare_fronthaul, capacity=capacity) for capacity in capacities]
solutions = {
    "Solver": [ncjt.solve(problem, constraints=g) for g in limits],
    "Unfolded, auto": [
        ncjt.solve(problem, "unfolded", layers="auto", constraints=g) for g in limits
    ],
}
curves = {label: [s.wsr.mean() for s in found] for label, found in solutions.items()}

free = ncjt.solve(problem)
busiest = loads(free.rates).amax(1)
curves["Ignored, then scaled"] = [
    (free.wsr * (c / busiest).clamp(max=1)).mean() for c in capacities
]

# %%
# The rate against the capacity
# -----------------------------
# The design that knows the limit moves rate to the UEs whose APs have fronthaul to spare.

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for (label, curve), style in zip(curves.items(), ("o-", "x--", "s-"), strict=True):
    axes.plot(capacities, curve, style, label=label)
axes.set(xlabel="Fronthaul of each AP (bit/s/Hz)", ylabel="Mean WSR (bit/s/Hz)", ylim=0)
axes.grid(alpha=0.3)
axes.legend()
plt.show()
