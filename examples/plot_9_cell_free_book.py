"""
9. The cell-free book's network
===============================

Compare the book's precoders with designs for its own hardening bound.
"""

# %%
# The running example
# -------------------
# This is the network of Demir, Björnson and Sanguinetti's "Foundations of User-Centric Cell-Free
# Massive MIMO". Coherent APs of 4 antennas stand on a square that wraps around, and each serves its
# strongest UE on each pilot. Powers are in watts. A UE knows only the mean of what it receives, so
# its rate is the *hardening bound*, which we take over draws of the fading.
#
# To be quick, we keep the book's density on a quarter of its area. Set ``FULL_SIZE`` to get its 100
# APs, 40 UEs and 10 pilots on a square kilometre, which takes a minute or more per network. More
# ``networks`` give smoother curves.

import matplotlib.pyplot as plt

import unfolded_ncjt as ncjt

FULL_SIZE = False
aps, ues, pilots, side_m = (100, 40, 10, 1000) if FULL_SIZE else (25, 10, 5, 500)
networks, coherence_block, pilot_power = 8, 200, 0.1

scenario = ncjt.SquareScenario(
    aps=aps,
    ues=ues,
    ap_antennas=4,
    ue_antennas=1,
    side_m=side_m,
    wrap_around=True,
    noise_power=10 ** (-94 / 10) / 1000,
    max_power=0.2,
    coherent=True,
    pilots=pilots,
    pilot_power=pilot_power,
    serve_by_pilot=True,
    draws=100,
    bound="hardening",
)
problem = scenario.sample(networks, seed=0)
print(problem)

# %%
# The book's schemes and ours
# ---------------------------
# ``mmse`` is the book's centralised precoder and ``l-mmse`` its local one, each with the book's
# power allocation. The solver is centralised too, and designs for the bound itself. All of them see
# only the estimates. We score them on the true channels, and take off the time that the pilots use.

solutions = {
    "L-MMSE (book)": ncjt.solve(problem, "l-mmse", uplink_power=pilot_power),
    "MMSE (book)": ncjt.solve(problem, "mmse", uplink_power=pilot_power),
    "Proportional fairness (ours)": ncjt.solve(problem, objective="proportional"),
    "Max-min (ours)": ncjt.solve(problem, objective="max-min"),
}
rates = {
    name: (1 - pilots / coherence_block) * ncjt.rates(problem.truth, solution.precoders)
    for name, solution in solutions.items()
}
for name, rate in rates.items():
    print(f"{name:28} mean {rate.mean():.2f}, 5th percentile {rate.quantile(0.05):.2f} bit/s/Hz")

# %%
# The distribution of the rates
# -----------------------------
# Proportional fairness gives the weak UEs about what MMSE does, and the strong ones more.
# Max-min lifts the weakest UEs at the cost of the strong ones. The means come from the same draws
# that the precoders were designed on, so keep the number of draws large.

figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
for (name, rate), style in zip(rates.items(), [":", "--", "-", "-."], strict=True):
    axes.ecdf(rate.flatten(), linestyle=style, label=name)
axes.set(xlabel="Rate of a UE under the hardening bound (bit/s/Hz)", ylabel="Share of the UEs")
axes.set_xlim(left=0)
axes.grid(alpha=0.3)
axes.legend(loc="upper left")
plt.show()
