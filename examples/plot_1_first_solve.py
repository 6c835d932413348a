"""
1. A first solve
================

Draw some networks, compute their precoders, and compare four methods.
"""

# %%
# Draw the networks
# -----------------
# Four access points (APs) with 16 antennas each serve eight users (UEs) with two antennas each.
# Every UE is served by two of the APs. A ``Problem`` holds a batch of such networks, with their
# channels, noise powers and power budgets.

import matplotlib.pyplot as plt

import unfolded_ncjt as ncjt

scenario = ncjt.Scenario(aps=4, ues=8, ap_antennas=16, ue_antennas=2, cluster_size=2, snr_db=10)
problem = scenario.sample(100, seed=0)
print(ncjt.describe(problem))

# %%
# Solve them
# ----------
# ``solve`` maximises the weighted sum rate (WSR) of every network. The method ``rwmmse-lsa`` builds
# on the paper's iteration, which chooses the beams and also how many streams each AP sends to each
# UE. As in the paper, the rates assume that a UE decodes its own streams one after another, and
# cancels each before it decodes the next.

solution = ncjt.solve(problem, "rwmmse-lsa")
print(solution)

# %%
# The precoders have the axes [network, AP, UE, AP antenna, stream]. In the first network, no AP
# exceeds its budget of 1 W, and no UE gets more streams than its two antennas can separate.

print("Shape:", list(solution.precoders.shape))
print("Power of each AP:", solution.precoders[0].abs().square().sum((1, 2, 3)).numpy().round(3))
print("Streams from each AP (row) to each UE (column):")
print(solution.streams[0].numpy())
print("Rate of each UE in bit/s/Hz:", solution.rates[0].numpy().round(1))

# %%
# Compare methods
# ---------------
# Another method is another name. Maximum-ratio transmission (``mrt``) and local zero-forcing
# (``ezf``) are closed forms, and ``tuned-mmse`` is the strongest closed form, with its settings
# chosen for each network. ``unfolded`` is the trained model that comes with the library. Its eight
# layers come within 1% of the converged solver here.

wsr = {
    method: float(ncjt.solve(problem, method).wsr.mean())
    for method in ("mrt", "ezf", "tuned-mmse", "unfolded", "rwmmse-lsa")
}

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.bar_label(axes.barh(list(wsr), list(wsr.values())), fmt="%.1f", padding=3)
axes.set(xlabel="Mean WSR (bit/s/Hz)", title="100 networks at 10 dB")
axes.margins(x=0.1)
axes.invert_yaxis()
plt.show()
