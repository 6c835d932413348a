"""
The cell-free book's network
============================

Compare local precoders with sum-rate and fair designs, on 100 APs that serve 40 UEs.

This is the running example of Demir, Björnson and Sanguinetti's "Foundations of User-Centric
Cell-Free Massive MIMO". The rates are not the book's: its APs send coherently, its square wraps
around, and its UEs know only the mean of their channel.

The script is not run when the manual is built. This command prints a table, and writes the figure
below to ``results/book``, or to a folder that you name after it:

.. code-block:: bash

   python examples/cell_free_book.py

.. image:: /figures/rate_cdf.png
   :alt: The cumulative distribution of the UEs' rates under each method
"""

# %%
# The network and the methods
# ---------------------------
# The APs have four antennas each and stand on a square kilometre. The UEs share ten pilots, which
# take 10 of the 200 symbols in a coherence block. Powers are in watts.

# sphinx_gallery_thumbnail_path = "figures/rate_cdf.png"

import sys
from pathlib import Path

import unfolded_ncjt as ncjt

PILOTS, COHERENCE_BLOCK, PILOT_POWER = 10, 200, 0.1
SCENARIO = ncjt.SquareScenario(
    aps=100,
    ues=40,
    ap_antennas=4,
    ue_antennas=1,
    cluster_size=4,
    side_m=1000,
    noise_power=10 ** (-94 / 10) / 1000,
    max_power=0.2,
    pilots=PILOTS,
    pilot_power=PILOT_POWER,
)
METHODS = {
    "Local RZF": ("rzf", {"uplink_power": PILOT_POWER}),
    "L-MMSE": ("l-mmse", {"uplink_power": PILOT_POWER}),
    "Unfolded": "unfolded",
    "Sum rate": "rwmmse-lsa",
    "Proportional": ("rwmmse-lsa", {"objective": "proportional"}),
    "Max-min": ("rwmmse-lsa", {"objective": "max-min"}),
}

# %%
# The comparison
# --------------
# Since the problem holds estimates and true channels, ``evaluate`` also adds the solver with
# perfect knowledge of the channels.


def main(out: Path, networks: int = 20) -> ncjt.Report:
    """Design on the estimates, score on the true channels, and write `out`/rate_cdf.png."""
    problem = SCENARIO.sample(networks, seed=0)
    return ncjt.evaluate(problem, METHODS, pilot_share=PILOTS / COHERENCE_BLOCK, out=out)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "results/book")
    print(main(folder))
    print(f"wrote {folder / 'rate_cdf.png'}")
