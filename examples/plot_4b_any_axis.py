"""
4b. Compare along any axis
==========================

Compare your method with ours as the number of UEs grows, and get a table for your paper.
"""

# %%
# A series of scenarios
# ---------------------
# A *series* is a dictionary from labels to scenarios or problems, and ``axis`` says what the labels
# are. They could also be text, as in ``{"City": ncjt.load_problem("city.npz"), ...}``.

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from torch import Tensor

import unfolded_ncjt as ncjt


def one_iteration(problem: ncjt.Problem) -> Tensor:
    """One WMMSE iteration from matched filters. Put your own method here."""
    start = ncjt.solve(problem, "mrt").precoders
    return ncjt.make_feasible(problem, ncjt.iterate(problem, start))


series = {ues: ncjt.Scenario(aps=3, ues=ues, ap_antennas=8, ue_antennas=1) for ues in (2, 4, 8, 12)}
methods = {"Mine": one_iteration, "Unfolded": "unfolded", "Converged solver": "rwmmse-lsa"}
report = ncjt.evaluate(series, methods, axis="ues", networks=16, seed=0)

for ues in series:
    gap, interval = report.difference("Unfolded", "Mine", at=ues)
    print(f"With {ues:2} UEs, the model is {gap:.2f} ± {interval:.2f} bit/s/Hz ahead.")

# %%
# A table for your paper
# ----------------------
# ``write`` saves the data, a set of plots and this LaTeX table. From a shell,
# ``ncjt evaluate --sweep ues 2 4 8 12`` writes the same kinds of files.

with TemporaryDirectory() as folder:
    print((report.write(folder) / "results.tex").read_text(encoding="utf-8"))

# %%
# A plot of your own
# ------------------
# Each row holds its label under the name of the axis. One iteration falls further behind as the
# UEs interfere more, while the model stays with the converged solver.

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for label, style in zip(methods, ("s-", "o-", "x--"), strict=True):
    rows = [row for row in report.rows if row["method"] == label]
    counts, means, intervals = ([row[key] for row in rows] for key in ("ues", "wsr", "wsr_ci95"))
    axes.errorbar(counts, means, intervals, fmt=style, capsize=3, label=label)
axes.set(xlabel="UEs", ylabel="Mean WSR (bit/s/Hz)", xticks=list(series))
axes.grid(alpha=0.3)
axes.legend()
plt.show()
