"""Today's code against what release 0.3 offered and answered on groups, limits and samples."""

import json

import numpy as np
import pytest

import unfolded_ncjt as ncjt

from common import assert_as_released
from release_0_2 import interface
from release_0_3 import EXACT, FOLDER, SCENARIOS, SEARCHES

with np.load(FOLDER / "answers.npz") as stored:
    ANSWERS = dict(stored)
PROBLEMS = {name: scenario.sample(2, seed=3) for name, scenario in SCENARIOS.items()}


def test_every_name_argument_and_flag_is_still_there():
    today = interface()
    for name, arguments in json.loads((FOLDER / "interface.json").read_text()).items():
        assert [argument for argument in today[name] if argument in arguments] == arguments, name


@pytest.mark.parametrize("backend", ["auto", pytest.param("torch", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("call", EXACT)
def test_each_method_and_shipped_checkpoint_answers_as_in_0_3(call, name, backend):
    method, options = EXACT[call]
    solution = ncjt.solve(PROBLEMS[name], method, backend=backend, **options)
    assert_as_released(solution, ANSWERS, f"{name}/{call}", 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("call", SEARCHES)
def test_the_searches_reach_at_least_the_rates_of_0_3(call, name):
    method, options = SEARCHES[call]
    wsr = ncjt.solve(PROBLEMS[name], method, **options).wsr.numpy()
    assert (wsr >= ANSWERS[f"{name}/{call}/wsr"] * (1 - 2e-4)).all()  # twice their tolerance
