"""
3b. Let the model choose its depth
==================================

Add UEs to a network until it is crowded, and plot the depth that ``layers="auto"`` picks and the
rate that it reaches.
"""

# %%
# From easy to crowded
# --------------------
# Four APs have 16 antennas each. They separate a few UEs with ease, and a couple of layers are then
# enough. With more UEs the streams compete, and a good answer takes more layers and several starts.

import matplotlib.pyplot as plt

import unfolded_ncjt as ncjt

ue_counts = [2, 4, 6, 8, 12, 16, 24]
problems = [
    ncjt.Scenario(aps=4, ues=ues, ap_antennas=16, ue_antennas=2, snr_db=10).sample(16, seed=0)
    for ues in ue_counts
]
converged = [float(ncjt.solve(problem, "rwmmse-lsa").wsr.mean()) for problem in problems]

# %%
# One call for all of them
# ------------------------
# With ``layers="auto"``, the model makes a brief run and asks of its answer what is left to gain.
# Only the networks that need more go on to a longer run. The ``iterations`` of the solution give
# the depth of each network's last run. We compare it with two fixed depths.

solutions = {
    layers: [ncjt.solve(problem, "unfolded", layers=layers) for problem in problems]
    for layers in ("auto", 8, 2)
}
depths = [float(solution.iterations.double().mean()) for solution in solutions["auto"]]
shares = {
    layers: [100 * float(s.wsr.mean()) / wsr for s, wsr in zip(found, converged, strict=True)]
    for layers, found in solutions.items()
}
for ues, depth, share in zip(ue_counts, depths, shares["auto"], strict=True):
    print(f"{ues:2} UEs: {depth:4.1f} layers on average, {share:.1f}% of the converged WSR")

# %%
# Depth and rate
# --------------
# A fixed depth loses rate as the network fills. The chosen depth grows instead, and the rate stays
# close to that of the converged solver.

figure, (upper, axes) = plt.subplots(2, sharex=True, figsize=(6, 5.5), layout="constrained")
upper.plot(ue_counts, depths, marker="o")
upper.set(ylabel='Mean depth of "auto" (layers)', ylim=(0, None))
axes.axhline(100, color="black", linestyle="--", linewidth=1, label="Converged solver")
for (layers, curve), marker in zip(shares.items(), "os^", strict=True):
    axes.plot(ue_counts, curve, marker=marker, label=f"layers={layers!r}")
axes.set(xlabel="UEs", ylabel="Share of the converged WSR (%)", xticks=ue_counts)
axes.legend(loc="lower left")
for panel in (upper, axes):
    panel.grid(alpha=0.3)
plt.show()
