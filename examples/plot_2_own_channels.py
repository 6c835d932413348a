"""
2. Your own channels
====================

Read channels from a MATLAB file, solve them, and save the precoders for MATLAB.
"""

# %%
# Make a file to read
# -------------------
# This file stands in for one from your simulator. It holds one array ``H`` of size 2 × 8 × 3 × 6
# × 50, for 2 UE antennas, 8 AP antennas, 3 APs, 6 UEs and 50 networks. The fading is Rayleigh, and
# each link loses between 100 and 120 dB. In MATLAB you would write ``save('-v7', 'H.mat', 'H')``.

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import unfolded_ncjt as ncjt

generator = np.random.default_rng(0)
size = (2, 8, 3, 6, 50)
fading = (generator.normal(size=size) + 1j * generator.normal(size=size)) / np.sqrt(2)
loss_db = generator.uniform(100, 120, size[2:])
H = fading * 10 ** (-loss_db / 20)

temporary = TemporaryDirectory()
folder = Path(temporary.name)
scipy.io.savemat(folder / "H.mat", {"H": H})

# %%
# Read it by its layout
# ---------------------
# The library never guesses the order of the axes. The *layout* names them, in the order that
# MATLAB's ``size(H)`` shows. The file holds no powers, so we give those too, and we let each UE be
# served by its two strongest APs.

problem = ncjt.load_problem(
    folder / "H.mat",
    "ue_ant ap_ant ap ue batch",
    noise_power_dbm=-94,
    max_power_dbm=30,
    cluster_size=2,
)
print(ncjt.describe(problem))

# %%
# Always read this description. Wrong sizes mean a wrong layout, and a surprising SNR usually means
# wrong units. The convention is :math:`y = Hx`, so add ``conjugate=True`` if your simulator writes
# :math:`h^H w`. For an array that is already in Python, ``ncjt.import_channels`` takes the same
# layout.
#
# Solve and save
# --------------
# MATLAB's ``load`` opens the saved solution. Its precoders have the axes [network, AP, UE,
# AP antenna, stream], whatever the layout of the channels was.

solution = ncjt.solve(problem, "rwmmse-lsa")
ncjt.save_solution(solution, folder / "solution.mat")
saved = scipy.io.loadmat(folder / "solution.mat")
print("Size of the saved precoders:", saved["precoders"].shape)
temporary.cleanup()

# %%
# Look at the rates
# -----------------
# Each curve is the cumulative distribution of the rates of all 300 UEs. Further right is better.
# The solver gives most UEs far more than ``mrt`` and ``rzf`` do, and ``tuned-mmse`` comes closer.
# The solver also gives a few UEs nothing, because that raises the sum.
# The sixth tutorial shows how to serve them too.

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for method, style in (("mrt", ":"), ("rzf", "--"), ("tuned-mmse", "-.")):
    axes.ecdf(ncjt.solve(problem, method).rates.flatten(), linestyle=style, label=method)
axes.ecdf(solution.rates.flatten(), label="rwmmse-lsa")
axes.set(xlabel="Rate of a UE (bit/s/Hz)", ylabel="Share of the UEs at or below it")
axes.grid(alpha=0.3)
axes.legend(loc="lower right")
plt.show()
