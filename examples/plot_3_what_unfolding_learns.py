"""
3. What unfolding learns
========================

Plot the rate against the number of layers, for the classic iteration and for unfolded layers
before and after training.
"""

# %%
# Choose a hard case
# ------------------
# *Unfolding* turns each iteration of a solver into a layer of a neural network, and learns its step
# sizes. That helps most where the iteration is slow, as it is when many UEs share few antennas at a
# high SNR. The yardstick is the full solver, run until it converges.

import matplotlib.pyplot as plt

import unfolded_ncjt as ncjt

problem = ncjt.Scenario(aps=4, ues=12, ap_antennas=8, ue_antennas=2, snr_db=20).sample(50, seed=0)
converged = float(ncjt.solve(problem, "rwmmse-lsa").wsr.mean())

# %%
# Three ways to spend a few layers
# --------------------------------
# The *classic iteration* is the paper's, without the acceleration and the search that the full
# solver adds. The *untrained layers* take longer steps of a fixed size. In the *trained layers*,
# which come with the library, a small network shapes the steps of every stream from quantities
# such as its power and SINR. They have also learned where to start.


def classic(depth: int) -> ncjt.Solution:
    return ncjt.solve(
        problem, start="rzf", accelerate=False, moves=False, max_iterations=depth, tolerance=0
    )


def untrained(depth: int) -> ncjt.Solution:
    return ncjt.solve(problem, "unfolded", checkpoint=ncjt.UnfoldedModel(depth, learn="nothing"))


def trained(depth: int) -> ncjt.Solution:
    return ncjt.solve(problem, "unfolded", layers=depth)


# %%
# We solve afresh at each depth, so that every point is an answer that could be transmitted. The
# ``history`` of one run would not do: until a run has selected its streams, a UE may have more
# streams than antennas.

depths = range(1, 9)
methods = {"Trained layers": trained, "Untrained layers": untrained, "Classic iteration": classic}
shares = {
    label: [100 * float(method(depth).wsr.mean()) / converged for depth in depths]
    for label, method in methods.items()
}
for label, share in shares.items():
    print(f"{label}: {share[2]:.1f}% at depth 3, and {share[7]:.1f}% at depth 8")

# %%
# Rate against layer
# ------------------
# Three trained layers reach a higher rate than eight untrained layers or eight classic iterations.
# A gap to the converged solver remains, which is the price of stopping so early on a hard case.

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.axhline(100, color="black", linestyle="--", linewidth=1, label="Converged solver")
for (label, share), marker in zip(shares.items(), "os^", strict=True):
    axes.plot(depths, share, marker=marker, label=label)
axes.set(xlabel="Layers or iterations", ylabel="Share of the converged WSR (%)")
axes.grid(alpha=0.3)
axes.legend(loc="lower right")
plt.show()
