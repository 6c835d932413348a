"""Today's code against what release 0.1 answered and stored."""

import shutil

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

from common import assert_as_released
from release_0_1 import EXACT, FOLDER, SCENARIOS, SEARCHES, applies, pieces

with np.load(FOLDER / "answers.npz") as stored:
    ANSWERS = dict(stored)
PROBLEMS = {name: scenario.sample(2, seed=1) for name, scenario in SCENARIOS.items()}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("call", "name"), [(c, n) for c in EXACT for n in SCENARIOS if applies(c, n) and c != "cjt"]
)
def test_each_method_and_shipped_checkpoint_answers_as_it_did(call, name, backend):
    method, options = EXACT[call]
    solution = ncjt.solve(PROBLEMS[name], method, backend=backend, **options)
    tolerance = 1e-3 if call == "sca" else 1e-6  # the conic solver's own accuracy
    assert_as_released(solution, ANSWERS, f"{name}/{call}", tolerance)


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("call", SEARCHES)
def test_the_searches_reach_at_least_what_they_did(call, name):
    method, options = SEARCHES[call]
    wsr = ncjt.solve(PROBLEMS[name], method, **options).wsr.numpy()
    assert (wsr >= ANSWERS[f"{name}/{call}/wsr"] * (1 - 2e-4)).all()  # twice their tolerance


@pytest.mark.parametrize("name", SCENARIOS)
def test_cjt_whose_iteration_has_changed_reaches_at_least_what_it_did(name):
    wsr = ncjt.solve(PROBLEMS[name], "cjt").wsr.numpy()
    assert (wsr >= ANSWERS[f"{name}/cjt/history"][:, -1]).all()


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_differentiable_pieces_answer_as_they_did(name):
    for piece, value in pieces(PROBLEMS[name]).items():
        np.testing.assert_allclose(value, ANSWERS[f"{name}/{piece}"], 1e-5, 1e-7, err_msg=piece)


def test_a_stored_run_resumes_and_ends_where_it_would_have(tmp_path):
    folder = shutil.copytree(FOLDER / "run", tmp_path / "run")
    resumed = ncjt.load_model(train(out=folder, resume=True)).state_dict()
    expected = ncjt.load_model(FOLDER / "unbroken.pt").state_dict()
    torch.testing.assert_close(resumed, expected, rtol=0, atol=1e-6)


def test_a_saved_subclass_still_loads_by_itself(tmp_path):
    class Mine(ncjt.UnfoldedModel):
        pass

    model = Mine(2)
    ncjt.save_model(model, tmp_path / "mine.pt")
    loaded = ncjt.load_model(tmp_path / "mine.pt")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
