"""Today's code against what release 0.2 offered, answered and stored."""

import json
import shutil

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

from common import assert_as_released
from release_0_2 import EXACT, FOLDER, ONE_ANTENNA, SCENARIOS, SEARCHES, Wrapper, interface, pieces

with np.load(FOLDER / "answers.npz") as stored:
    ANSWERS = dict(stored)
PROBLEMS = {name: scenario.sample(2, seed=2) for name, scenario in SCENARIOS.items()}


def test_every_name_argument_and_flag_is_still_there():
    today = interface()
    for name, arguments in json.loads((FOLDER / "interface.json").read_text()).items():
        assert [argument for argument in today[name] if argument in arguments] == arguments, name


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("call", EXACT)
def test_each_method_and_shipped_checkpoint_answers_as_in_0_2(call, name, backend):
    method, options = EXACT[call]
    solution = ncjt.solve(PROBLEMS[name], method, backend=backend, **options)
    assert_as_released(solution, ANSWERS, f"{name}/{call}", 1e-6)


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("call", SEARCHES)
def test_the_searches_reach_at_least_the_values_of_0_2(call, name):
    method, options = SEARCHES[call]
    value = ncjt.solve(PROBLEMS[name], method, **options).value.numpy()
    expected = ANSWERS[f"{name}/{call}/value"]
    tolerance = 2e-3 if "objective" in options else 2e-4  # twice their own
    assert (value >= expected - tolerance * abs(expected)).all()


@pytest.mark.parametrize("call", ONE_ANTENNA)
def test_the_global_methods_answer_as_in_0_2(call):
    method, options = ONE_ANTENNA[call]
    value = ncjt.solve(PROBLEMS["scalar"], method, **options).value
    np.testing.assert_allclose(value, ANSWERS[f"scalar/{call}/value"], 2e-3)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_differentiable_pieces_answer_as_in_0_2(name):
    for piece, value in pieces(PROBLEMS[name]).items():
        np.testing.assert_allclose(value, ANSWERS[f"{name}/{piece}"], 1e-5, 1e-6, err_msg=piece)


def test_weights_that_users_stored_load_whole():
    from_our_file, from_theirs = ncjt.load_model(FOLDER / "wrapper.pt", into=Wrapper(1)), Wrapper(1)
    from_theirs.inner.load_state_dict(torch.load(FOLDER / "state-dict.pt"))
    for model in (from_our_file, from_theirs):
        found = model(PROBLEMS["estimated"]).detach()
        np.testing.assert_allclose(found, ANSWERS["estimated/wrapper"], 1e-6, 1e-6)


def test_a_run_of_a_tied_model_resumes_and_ends_where_it_would_have(tmp_path):
    folder = shutil.copytree(FOLDER / "run", tmp_path / "run")
    resumed = ncjt.load_model(train(out=folder, resume=True)).state_dict()
    expected = ncjt.load_model(FOLDER / "unbroken.pt").state_dict()
    torch.testing.assert_close(resumed, expected, rtol=0, atol=1e-6)
