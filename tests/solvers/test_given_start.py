"""Going on from feasible precoders never ends below them."""

import pytest
import torch

import unfolded_ncjt as ncjt

from common import assert_feasible

OBJECTIVES = ("sum", "proportional", "max-min")
PROBLEMS = {
    "crowded": ncjt.Scenario(4, 12, 4, 1, snr_db=10).sample(4, seed=0),
    "estimated": ncjt.SquareScenario(4, 5, 3, 2, 2, snr_db=25, spread=3, nmse=0.01).sample(
        4, seed=1
    ),
    "single": ncjt.Scenario(3, 4, 9, 2, snr_db=20).sample(4, seed=2, dtype=torch.complex64),
}


def assert_not_below(problem, before, after):
    assert_feasible(problem, after)
    slack = 1e-5 if problem.channels.dtype == torch.complex64 else 1e-9
    assert (after.value >= before.value - slack * before.value.abs()).all()
    torch.testing.assert_close(after.history[:, -1], after.value, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(
        after.rates, ncjt.rates(problem, after.precoders, after.mode), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_refine_and_start(name, objective, backend):
    problem, common = PROBLEMS[name], {"objective": objective, "backend": backend}
    before = ncjt.solve(problem, "unfolded", **common)
    for count in (1, 4):
        assert_not_below(problem, before, ncjt.solve(problem, "unfolded", refine=count, **common))
        given = common | {"start": before.precoders}
        assert_not_below(problem, before, ncjt.solve(problem, "unfolded", layers=count, **given))
        for method in ("wmmse", "rwmmse", "rwmmse-lsa", "rwmmse-lus"):
            after = ncjt.solve(problem, method, max_iterations=count, **given)
            assert_not_below(problem, before, after)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "rwmmse-lus"])
def test_a_whole_run_from_its_own_answer(method, objective):
    problem = PROBLEMS["crowded"]
    before = ncjt.solve(problem, method, objective=objective)
    after = ncjt.solve(problem, method, objective=objective, start=before.precoders)
    assert_not_below(problem, before, after)


@pytest.mark.parametrize("method", ["fp", "sca", "inap-admm", "cjt"])
def test_the_methods_without_an_objective(method):
    problem = PROBLEMS["crowded"][:2]
    before = ncjt.solve(problem, "cjt" if method == "cjt" else "rwmmse-lsa")
    after = ncjt.solve(problem, method, start=before.precoders, max_iterations=1)
    assert_not_below(problem, before, after)


def test_a_start_with_too_many_streams_is_never_the_answer():
    problem = PROBLEMS["crowded"]
    start = ncjt.solve(problem, "rwmmse", stream_limit=False, objective="max-min").precoders
    assert_feasible(
        problem, ncjt.solve(problem, start=start, objective="max-min", max_iterations=1)
    )
