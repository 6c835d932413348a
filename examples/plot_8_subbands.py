"""
8. Sharing a band
=================

Design the precoders for a whole OFDM band at once, and see which UE gets which subband.
"""

# %%
# A crowded band
# --------------
# Two APs of 2 antennas serve 10 UEs, so at most four UEs can be kept apart on one subcarrier. We
# draw 48 *tones*, one for each resource block of 360 kHz, and let every 4 of them share their
# precoders. The tones are the *samples* of the network: each AP's power and each UE's rate are
# means over them.

import matplotlib.pyplot as plt
import numpy as np

import unfolded_ncjt as ncjt

scenario = ncjt.Scenario(
    aps=2,
    ues=10,
    ap_antennas=2,
    ue_antennas=1,
    snr_db=20,
    tones=48,
    spacing_khz=360,
    delay_spread_ns=100,
    subband=4,
)
problem = scenario.sample(1, seed=0)
print(problem)

# %%
# Two objectives
# --------------
# An objective acts on each UE's rate over the whole band. A fair design can therefore let the UEs
# take turns, and need not squeeze them all into every subband.

solutions = {
    "Sum rate": ncjt.solve(problem),
    "Proportional fairness": ncjt.solve(problem, objective="proportional"),
}
print("The precoders are [B, subbands, I, K, M, N] =", list(solutions["Sum rate"].precoders.shape))
for name, solution in solutions.items():
    rates = solution.rates[0]
    print(f"{name}: {rates.sum():.1f} bit/s/Hz in all, and {rates.min():.2f} for the weakest UE")

# %%
# For comparison, we make each subband a network of its own by moving it to the batch axis. Each
# then has to be fair by itself, and the UEs get much less.

apart = problem.replace(channels=problem.channels[0].unflatten(0, (12, 4)))
rates_apart = ncjt.solve(apart, objective="proportional").rates.mean(0)
print(f"Fair in each subband: {rates_apart.sum():.1f} in all, and {rates_apart.min():.2f}")

# %%
# Which UE gets which subband
# ---------------------------
# Each cell shows the power that a UE gets in a subband, from both APs together, and is white if it
# gets none. The sum rate leaves the weak UEs out. The fair design gives every UE some subbands.

powers = {
    name: solution.precoders[0].abs().square().sum((1, 3, 4)).T.numpy()  # [K, subbands]
    for name, solution in solutions.items()
}
most = max(power.max() for power in powers.values())
figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for axes, (name, power) in zip(panels, powers.items(), strict=True):
    sent = np.ma.masked_less(power, 1e-3)
    cells = axes.pcolormesh(range(12), range(10), sent, vmin=0, vmax=most, edgecolors="0.85")
    axes.set(title=name, xlabel="Subband", xticks=range(12), yticks=range(10))
    right = axes.secondary_yaxis("right")
    right.set_ticks(range(10), [f"{rate:.2f}" for rate in solutions[name].rates[0]])
    right.set_ylabel("Rate (bit/s/Hz)")
panels[0].set_ylabel("UE")
figure.colorbar(cells, ax=panels, label="Power (W)")
plt.show()
