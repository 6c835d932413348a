"""Going on from feasible precoders never ends below them."""

import pytest
import torch

import unfolded_ncjt as ncjt

from common import assert_feasible, shared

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
    assert_goes_on(PROBLEMS[name], (1, 4), objective=objective, backend=backend)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    "kind", ["sites and antennas", pytest.param("coherent", marks=pytest.mark.slow)]
)
def test_refine_and_start_under_shared_budgets(kind, objective):
    dtype = torch.complex64 if kind == "coherent" else torch.complex128
    assert_goes_on(shared(kind, 3).to(dtype), (2,), objective=objective)


def assert_goes_on(problem, counts, **common):
    before = ncjt.solve(problem, "unfolded", **common)
    for count in counts:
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


@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "unfolded", "cjt"])
def test_a_start_above_the_antenna_limits_is_scaled_down_to_them(method):
    problem = shared("antennas", coherent=True)
    start = ncjt.solve(problem.replace(max_antenna_power=None), max_iterations=20).precoders
    steps = {"layers" if method == "unfolded" else "max_iterations": 1}
    after = ncjt.solve(problem, method, start=start, **steps)
    assert_feasible(problem, after)
    scaled = (problem.weights * ncjt.rates(problem, ncjt.make_feasible(problem, start))).sum(1)
    assert (after.wsr >= scaled * (1 - 1e-9)).all()


def test_a_start_with_too_many_streams_is_never_the_answer():
    problem = PROBLEMS["crowded"]
    start = ncjt.solve(problem, "rwmmse", stream_limit=False, objective="max-min").precoders
    assert_feasible(
        problem, ncjt.solve(problem, start=start, objective="max-min", max_iterations=1)
    )
