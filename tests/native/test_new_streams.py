"""The compiled prices of new streams against those of torch."""

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt import native
from unfolded_ncjt.iteration.new_streams import best_new_streams
from unfolded_ncjt.iteration.state import State
from unfolded_ncjt.network.objectives import Objective
from unfolded_ncjt.network.priced_beams import with_prices
from unfolded_ncjt.problem.reduction import reduce

from common import small

PROBLEMS = {
    "reduced": small(2),
    "crowded": small(2, ues=9, ap_antennas=3, ue_antennas=3, snr_db=25, nmse=0.02),
    "single antennas": small(2, aps=6, ues=5, ap_antennas=1, ue_antennas=1, cluster_size=3),
    "sites": small(2, aps=5, cluster_size=4, nmse=0.05).replace(coherent=[0, 0, 1, 1, 2]),
    "limits": small(2).replace(max_antenna_power=0.11),
}


@pytest.mark.parametrize("objective", ["sum", "proportional"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_paths_propose_the_same_streams(name, objective):
    network, reduction = reduce(PROBLEMS[name])
    precoders = ncjt.solve(PROBLEMS[name], max_iterations=20, objective=objective).precoders
    precoders[:, :, 1, :, 1:] = 0  # so that one UE may have room
    network = network._replace(objective=Objective.named(objective))
    beams = with_prices(network, reduction.project(precoders))
    found, defined = (
        find(network, State.at(network, beams))
        for find in (native.best_new_streams, best_new_streams)
    )
    assert defined.gain.isfinite().any() and found.kept.equal(defined.kept)
    torch.testing.assert_close(found.gain, defined.gain, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(found.beams.abs(), defined.beams.abs(), rtol=1e-4, atol=1e-7)
