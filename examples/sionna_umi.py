"""
3GPP channels from Sionna
=========================

Draw urban microcell (UMi) channels with Sionna, fine-tune a model on them, and compare it with
Sionna's regularised zero-forcing (RZF).

The script needs the ``sionna`` extra, and is not run when the manual is built. It prints each
method's mean WSR, which the page on :doc:`Sionna </sionna>` lists. Its files go to
``runs/umi``, or to a new folder that you name after the command:

.. code-block:: bash

   pip install -c constraints.txt ".[sionna]"
   python examples/sionna_umi.py
"""

# %%
# Draw and import the channels
# ----------------------------
# Four sites with 16 antennas each serve eight UEs with two. The layout ``"sionna"`` reads Sionna's
# frequency response as it is.

import math
import sys
from pathlib import Path

import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.mimo import rzf_precoding_matrix
from torch import Tensor

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

SITES, UES, CARRIER_HZ, RING_M = 4, 8, 3.5e9, 100.0
POWER_DBM = 30.0
NOISE_DBM = -174 + 10 * math.log10(20e6) + 7  # 20 MHz, with a noise figure of 7 dB


def draw_umi(drops: int) -> Tensor:
    """Four sites on a ring face UEs inside it: [batch, rx, rx_ant, tx, tx_ant, time, carrier]."""
    model = UMi(
        CARRIER_HZ,
        "low",
        ut_array=PanelArray(1, 1, "dual", "cross", "omni", CARRIER_HZ),
        bs_array=PanelArray(2, 4, "dual", "cross", "38.901", CARRIER_HZ),
        direction="downlink",
    )
    bearings = 2 * math.pi * torch.arange(SITES) / SITES
    sites = torch.stack([RING_M * bearings.cos(), RING_M * bearings.sin(), 0 * bearings + 10], -1)
    facing = torch.stack([bearings - math.pi, 0 * bearings, 0 * bearings], -1)
    ground = (torch.rand(drops, UES, 2) - 0.5) * 1.2 * RING_M
    ues = torch.cat([ground, torch.full((drops, UES, 1), 1.5)], -1)
    model.set_topology(
        ut_loc=ues,
        bs_loc=sites.repeat(drops, 1, 1),
        ut_orientations=torch.zeros_like(ues),
        bs_orientations=facing.repeat(drops, 1, 1),
        ut_velocities=torch.zeros_like(ues),
        in_state=torch.rand(drops, UES) < 0.8,
    )
    return cir_to_ofdm_channel(torch.zeros(1), *model(1, 1.0))


def umi_problem(drops: int) -> ncjt.Problem:
    """One network per drop, each UE served by its two strongest sites."""
    response = torch.cat([draw_umi(min(32, drops - first)) for first in range(0, drops, 32)])
    return ncjt.import_channels(
        response, "sionna", noise_power_dbm=NOISE_DBM, max_power_dbm=POWER_DBM, cluster_size=2
    )


# %%
# Sionna's precoder as a rival
# ----------------------------
# Precoders from any tool can be scored, once they have the axes [network, AP, UE, AP antenna,
# stream].


def sionna_rzf(problem: ncjt.Problem, null_everyone: bool) -> Tensor:
    """Each site sends N streams to the UEs that hear it best, with the MMSE regularisation.

    It nulls either its own UEs or all. Sionna's columns have unit norm, so the budget is shared
    equally.
    """
    _, _, ues, antennas, _ = problem.shape
    own = ncjt.strongest_aps(problem.channels, 1)
    nulled = torch.ones_like(own) if null_everyone else own
    scale = (problem.max_power[:, :, None] / problem.noise_power[:, None]).sqrt()
    rows = (problem.channels * (scale * nulled)[..., None, None]).flatten(2, 3)
    streams = (antennas * own.sum(-1)).clamp(min=1)
    columns = rzf_precoding_matrix(rows, alpha=streams.double(), precision="double")
    precoders = columns.unflatten(-1, (ues, antennas)).transpose(2, 3)
    amplitude = (problem.max_power / streams).sqrt()[:, :, None] * own
    return precoders * amplitude[..., None, None]


# %%
# Fine-tune and compare
# ---------------------
# ``train`` starts from the shipped model ``fast``, and learns from a file of these channels.


def main(folder: Path, drops: int = 640, tests: int = 128, steps: int = 400) -> dict[str, float]:
    """Return each method's mean WSR on `tests` drops that were not trained on."""
    config.seed, config.device = 0, "cpu"
    torch.manual_seed(0)
    training, problem = umi_problem(drops), umi_problem(tests)
    print(ncjt.describe(problem))
    folder.mkdir(parents=True, exist_ok=True)
    ncjt.save_problem(training, folder / "umi.npz")
    tuned = train(checkpoint="fast", channels=folder / "umi.npz", steps=steps, out=folder / "run")
    precoders = {
        "Sionna RZF, own UEs": sionna_rzf(problem, null_everyone=False),
        "Sionna RZF, all UEs": sionna_rzf(problem, null_everyone=True),
        "ezf": ncjt.solve(problem, "ezf").precoders,
        "rwmmse": ncjt.solve(problem, "rwmmse").precoders,
        "unfolded, fast": ncjt.solve(problem, "unfolded", checkpoint="fast").precoders,
        "unfolded, fast, fine-tuned": ncjt.solve(problem, "unfolded", checkpoint=tuned).precoders,
        "unfolded, default": ncjt.solve(problem, "unfolded").precoders,
        "rwmmse-lsa": ncjt.solve(problem).precoders,
    }
    return {name: float(ncjt.rates(problem, p).sum(-1).mean()) for name, p in precoders.items()}


if __name__ == "__main__":
    for name, wsr in main(Path(sys.argv[1] if sys.argv[1:] else "runs/umi")).items():
        print(f"{name:<28}{wsr:7.2f} bit/s/Hz")
