"""Networks whose fading torch draws are those of the scenarios, and their sizes are bounded."""

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_ncjt as ncjt
from unfolded_ncjt.problem.problem import link_counts
from unfolded_ncjt.scenarios.on_device import outlined
from unfolded_ncjt.scenarios.varied import PROPAGATION_MODELS
from unfolded_ncjt.training import TrainingConfig
from unfolded_ncjt.training.data import Synthetic
from unfolded_ncjt.training.scoring import seeded

CPU = torch.device("cpu")
SIZES = {"aps": 3, "ues": 4, "ap_antennas": 5, "ue_antennas": 2, "spread": 3, "snr_db": 7}
SCENARIOS = [
    ncjt.Scenario(**SIZES, max_power=4, pilots=2),
    ncjt.Scenario(**SIZES, tones=3, nmse=0.2, delay_spread_ns=400, subband=2),
    ncjt.SquareScenario(**SIZES, pilots=2, draws=2, serve_by_pilot=True, bound="hardening"),
    *(kind(**SIZES) for kind in PROPAGATION_MODELS.values()),
]


def measures(problem):
    """Some numbers of each network, whose distributions tell the models apart."""
    truth = problem.truth.channels
    link, estimate = (x.flatten(1, -3)[:, 0] for x in (truth, problem.channels))
    other_sample = truth[:, -1, 0, 0] if truth.ndim == 6 else link.roll(1, -1)
    energy = link.abs().square().sum((1, 2))
    return {
        "gain": energy,
        "snr": energy * problem.max_power[:, 0] / problem.noise_power[:, 0],
        "rank": torch.linalg.svdvals(link)[:, 0].square() / energy,
        "likeness": (link * other_sample.conj()).sum((1, 2)).abs() / energy,
        "error": (link - estimate).abs().square().sum((1, 2)) / energy,
        "stated error": problem.error_power[:, 0, 0] / energy,
        "weight": problem.weights[:, 0],
        "links": problem.serving[:, 0].sum(1),
    }


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda x: type(x).__name__)
def test_they_are_distributed_as_those_of_sample(scenario):
    outline, fading = outlined(scenario, np.full((400, 1), 7.0), np.random.default_rng(0))
    with seeded(CPU, 0):
        found = fading.applied_to(outline)
    expected = scenario.sample(400, seed=1)
    assert repr(found) == repr(expected)
    assert link_counts(found) == link_counts(found.replace())  # which also passes every check
    for (name, ours), theirs in zip(
        measures(found).items(), measures(expected).values(), strict=True
    ):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-3, name


def test_each_network_gets_its_own_snr():
    scenario, wanted = ncjt.Scenario(**SIZES | {"spread": 1}), np.array([[-5.0], [20.0]])
    outline, fading = outlined(scenario, wanted, np.random.default_rng(0))
    problem = fading.applied_to(outline)
    gains = (problem.channels.abs().square().mean((3, 4)) * problem.serving).sum(1)
    np.testing.assert_allclose(10 * (gains / problem.noise_power).log10().mean(1), wanted[:, 0])


def test_the_shapes_are_bounded_and_each_kind_keeps_its_share():
    mixture = [{"share": 3}, {"share": 1, "tones": (2, 9), "subband": (1, 4), "group_size": (1, 4)}]
    source = Synthetic(TrainingConfig(shapes=8, mixture=mixture, batch_size=2))
    batches = [source.batch(step, step % 2) for step in range(160)]
    shapes = {(repr(x.problem), link_counts(x.problem)[1]) for x in batches}
    assert len(shapes) == 8
    assert 25 < sum(x.problem.samples > 1 for x in batches) < 55
    assert len({float(x.fading.set_ups.gains[0, 0, 0]) for x in batches}) == 160
