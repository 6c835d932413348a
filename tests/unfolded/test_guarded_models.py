"""The safeguards of the shipped models: the best answer is kept, ties break and nulls hold."""

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.unfolded.model import generalised

from common import FIXTURES, random_model, small, unguarded

STORED = FIXTURES / "checkpoint-v5"


@pytest.mark.parametrize("name", ["coherent", "subbands"])
def test_version_5_checkpoints_give_the_answers_they_gave(name):
    model = ncjt.load_model(STORED / "model.pt")
    problem = ncjt.load_problem(FIXTURES / "checkpoint-v4" / f"{name}.npz")
    expected = ncjt.load_solution(STORED / f"{name}-answer.npz").precoders
    solved = ncjt.solve(problem, "unfolded", checkpoint=model, layers=5, precision="double")
    for precoders in (solved.precoders, model(problem, layers=5)):
        torch.testing.assert_close(precoders, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_layers_that_do_harm_are_not_delivered(backend):
    problem, wild = small(8, cluster_size=1), random_model(4, "graph", size=1.0, width=4)
    plain, guarded = (
        ncjt.solve(problem, "unfolded", checkpoint=model, backend=backend)
        for model in (wild, generalised(wild, guarded=True))
    )
    assert (plain.wsr < 0.99 * plain.history.amax(1)).any()
    torch.testing.assert_close(guarded.wsr, guarded.history.amax(1))


def test_an_easy_network_without_ties_keeps_its_rate():
    problem = small(4, ap_antennas=16)
    found = [ncjt.solve(problem, "unfolded", checkpoint=m).wsr for m in ("fast", unguarded("fast"))]
    torch.testing.assert_close(*found, rtol=1e-3, atol=0)


def test_a_shipped_model_loads_into_the_architecture_of_release_0_3():
    into = ncjt.load_model("fast", into=ncjt.UnfoldedModel(3, "graph", general=True))
    torch.testing.assert_close(into.state_dict(), ncjt.load_model("fast").state_dict())


def test_coherent_aps_gain_by_more_power_at_any_snr():
    rates = []
    for snr_db in (40, 50, 60, 70):
        problem = ncjt.Scenario(snr_db=snr_db, coherent=True).sample(1, seed=0)
        rates.append(ncjt.solve(problem, "unfolded").wsr)
        assert rates[-1] >= ncjt.solve(problem, "mmse").wsr
    assert (torch.cat(rates).diff() > 80).all()  # 32 streams would gain 106 bits for 10 dB
