"""
4. Train and evaluate a model
=============================

Train three layers for your kind of network, and test them on networks that they have not seen.
"""

# %%
# Train
# -----
# Training needs no labels. Each step draws new networks, runs the layers, and raises the logarithm
# of their WSR. A setting with two values, as ``snr_db`` has here, is a range to draw from. By
# default the draws also vary the propagation, the weights, the noise powers and the budgets.

import logging
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)  # hides its start-up messages

sizes: dict[str, Any] = {"aps": 3, "ues": 8, "ap_antennas": 4, "ue_antennas": 2, "cluster_size": 2}
with TemporaryDirectory() as folder:
    checkpoint = train(
        **sizes,
        snr_db=(0, 20),
        layers=3,
        steps=100,
        batch_size=16,
        out=folder,
        trainer={"enable_progress_bar": False},
    )
    model = ncjt.load_model(checkpoint)

# %%
# ``train`` returns the path of the model that did best on a validation set. This run is short, and
# its folder is thrown away. In your own work, take more steps and leave ``out`` unset: each run
# then gets a new folder under ``runs``, and ``tensorboard --logdir runs`` shows its progress.
#
# Evaluate
# --------
# ``evaluate`` runs every method on the same networks, checks the constraints, and computes the
# rates from the precoders. The model ``fast`` comes with the library and also has three layers,
# but it has a richer controller and was trained for much longer.

methods = {
    "Converged solver": "rwmmse-lsa",
    "Shipped model, fast": ("unfolded", {"checkpoint": "fast"}),
    "Trained here": model,
    "Untrained": ncjt.UnfoldedModel(3, learn="nothing"),
}
problem = ncjt.Scenario(**sizes).sample(50, seed=1)
report = ncjt.evaluate(problem, methods, snr_db=[0, 10, 20])

# %%
# Did training help? The networks differ a lot from each other, so compare two methods network by
# network. The gain is real if it is larger than the half-width of its 95% confidence interval.

for snr_db in (0, 10, 20):
    gain, interval = report.difference("Trained here", "Untrained", snr_db=snr_db)
    print(f"At {snr_db} dB, training adds {gain:.2f} ± {interval:.2f} bit/s/Hz.")

# %%
# Plot the result
# ---------------
# ``print(report)`` gives the whole table, and ``report.write(folder)`` saves it with a set of
# plots. For a plot of your own, ``report.rows`` has one dictionary for each SNR and method.

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for label, marker in zip(methods, "Dos^", strict=True):
    rows = [row for row in report.rows if row["method"] == label]
    shares = [100 * row["share"] for row in rows]
    axes.plot([row["snr_db"] for row in rows], shares, marker=marker, label=label)
axes.set(xlabel="SNR (dB)", ylabel="Share of the converged WSR (%)", xticks=[0, 10, 20])
axes.grid(alpha=0.3)
axes.legend(loc="lower left")
plt.show()
