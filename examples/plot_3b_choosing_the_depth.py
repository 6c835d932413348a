"""
3b. Let the model choose its depth
==================================

Take antennas from the APs until the network is crowded, and plot the depth that ``layers="auto"``
picks and the rate that it reaches.
"""

# %%
# From easy to crowded
# --------------------
# Four APs serve eight UEs of four antennas. Large arrays separate them with ease, and a couple of
# layers are then enough. With fewer antennas the streams compete, and a good answer takes more
# layers and several starts.

import matplotlib.pyplot as plt

import unfolded_ncjt as ncjt

arrays = [128, 64, 32, 16, 8, 4]
problems = [ncjt.Scenario(ap_antennas=m, snr_db=12).sample(16, seed=0) for m in arrays]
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
for m, depth, share in zip(arrays, depths, shares["auto"], strict=True):
    print(f"M = {m:3}: {depth:4.1f} layers on average, {share:.1f}% of the converged WSR")

# %%
# Depth and rate
# --------------
# A fixed depth loses rate as the arrays shrink. The chosen depth grows instead, and the rate stays
# close to that of the converged solver.

figure, (upper, axes) = plt.subplots(2, sharex=True, figsize=(6, 5.5), layout="constrained")
labels = [str(m) for m in arrays]
upper.plot(labels, depths, marker="o")
upper.set(ylabel='Mean depth of "auto" (layers)', ylim=(0, None))
axes.axhline(100, color="black", linestyle="--", linewidth=1, label="Converged solver")
for (layers, curve), marker in zip(shares.items(), "os^", strict=True):
    axes.plot(labels, curve, marker=marker, label=f"layers={layers!r}")
axes.set(xlabel="Antennas per AP", ylabel="Share of the converged WSR (%)")
axes.legend(loc="lower left")
for panel in (upper, axes):
    panel.grid(alpha=0.3)
plt.show()
