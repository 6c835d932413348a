"""
7. What synchronisation buys
============================

Plot the rate against the number of APs that share a phase, from non-coherent to fully coherent
transmission.
"""

# %%
# A grid of APs
# -------------
# Sixteen APs of 2 antennas stand on a grid, 100 m apart and 10 m above the ground. Twelve UEs of 2
# antennas lie at random among them, and each is served by its 8 nearest APs.

import matplotlib.pyplot as plt
import numpy as np

import unfolded_ncjt as ncjt

generator = np.random.default_rng(0)
networks, ues = 12, 12
row, column = np.divmod(np.arange(16), 4)
ap_positions = 100 * (column + 0.5 + 1j * (row + 0.5))
ue_positions = generator.uniform(0, 400, (networks, 1, ues, 2)) @ [1, 1j]
metres = np.hypot(abs(ue_positions - ap_positions[:, None]), 10)  # [B, I, K]
gains = 10 ** (-(30.5 + 36.7 * np.log10(metres)) / 10)
fading = generator.standard_normal((*gains.shape, 2, 2, 2)) @ [1, 1j] / np.sqrt(2)

problem = ncjt.Problem(
    np.sqrt(gains)[..., None, None] * fading,
    noise_power=4e-13,
    max_power=0.2,
    serving=metres.argsort(1).argsort(1) < 8,
)

# %%
# Groups of neighbours
# --------------------
# APs that share a phase can send the same stream, so that their signals add in amplitude and cancel
# at other UEs. ``coherent`` takes one integer per AP, and APs with equal numbers form a group. We
# cut the grid into blocks. Blocks of one AP are non-coherent joint transmission (NCJT), and a
# single block is fully coherent. For comparison, we also deal the same numbers out at random. The
# shipped model keeps this quick, and ``"rwmmse-lsa"`` takes the same problems.

blocks = [(1, 1), (1, 2), (2, 2), (2, 4), (4, 4)]
sizes = [height * width for height, width in blocks]
shuffled = generator.permutation(16)
sic, linear, scattered = [], [], []
for height, width in blocks:
    groups = 4 * (row // height) + column // width
    grouped = problem.replace(coherent=groups)
    precoders = ncjt.solve(grouped, "unfolded", layers=16).precoders
    sic.append(float(ncjt.rates(grouped, precoders).mean()))
    linear.append(float(ncjt.rates(grouped, precoders, receiver="linear").mean()))
    at_random = ncjt.solve(problem.replace(coherent=groups[shuffled]), "unfolded", layers=16)
    scattered.append(float(at_random.rates.mean()))

for size, rate in zip(sizes, sic, strict=True):
    print(f"Groups of {size:2}: {rate:.2f} bit/s/Hz per UE, {rate / sic[0] - 1:+.0%} over NCJT")

# %%
# Rate against the size of the groups
# -----------------------------------
# The rate grows with every doubling of the groups, and neighbours gain more than APs that are far
# apart, since they serve the same UEs. The rates assume that a UE decodes its streams by successive
# cancellation. A *linear* receiver loses a little while the streams come from several groups, and
# nothing once they all come from one.

curves = {
    "Neighbouring APs": sic,
    "Neighbouring APs, linear receivers": linear,
    "APs chosen at random": scattered,
}
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for (label, curve), style in zip(curves.items(), ["o-", "x--", "s:"], strict=True):
    axes.plot(sizes, curve, style, label=label)
axes.set_xscale("log", base=2)
axes.set_xticks(sizes, ["1\nNCJT", "2", "4", "8", "16\nfully coherent"])
axes.set(xlabel="APs in each coherent group", ylabel="Mean rate of a UE (bit/s/Hz)")
axes.grid(alpha=0.3)
axes.legend(loc="upper left")
plt.show()
