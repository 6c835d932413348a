"""
6b. A minimum rate for every UE
===============================

See what a guaranteed rate costs, and how high it can be.
"""

# %%
# The best sum rate leaves UEs out
# --------------------------------
# Ten UEs share six small APs here, so the best weighted sum rate (WSR) gives some of them nothing.

import warnings

import matplotlib.pyplot as plt

import unfolded_ncjt as ncjt

scenario = ncjt.Scenario(aps=6, ues=10, ap_antennas=4, ue_antennas=2, snr_db=15)
problem = scenario.sample(16, seed=0)
free = ncjt.solve(problem)
print(f"Without a minimum rate, {(free.rates < 0.01).double().mean():.0%} of the UEs get nothing.")

# %%
# Asking for more and more
# ------------------------
# ``min_rates`` is in bit/s/Hz. Where it is not met, ``feasible`` is false and ``solve`` warns. We
# expect that here and count those networks ourselves, so we switch the warning off.

warnings.filterwarnings("ignore", "the constraints were not met", ncjt.InputWarning)
floors = [0, 0.5, 1, 1.5, 2, 2.5, 2.75, 3, 3.25, 3.5]
methods = {"Solver": {}, "Unfolded, auto": {"method": "unfolded", "layers": "auto"}}
solutions = {
    label: [ncjt.solve(problem, min_rates=floor, **options) for floor in floors]
    for label, options in methods.items()
}

# %%
# The rate that is left, and the networks that are met
# ----------------------------------------------------
# A network that is not met counts as 0 in the mean WSR. If it were left out instead, the mean
# would be over ever better networks, and could even rise.

figure, (axes, below) = plt.subplots(2, sharex=True, figsize=(6, 5.5), layout="constrained")
for (label, found), style in zip(solutions.items(), ("o-", "x--"), strict=True):
    axes.plot(floors, [(s.wsr * s.feasible).mean() for s in found], style, label=label)
    below.plot(floors, [100 * s.feasible.double().mean() for s in found], style)
axes.set(ylabel="Mean WSR (bit/s/Hz)")
below.set(xlabel="Minimum rate (bit/s/Hz)", ylabel="Networks met (%)")
axes.legend()
for panel in (axes, below):
    panel.grid(alpha=0.3)
plt.show()
