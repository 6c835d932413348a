"""Models under coherent groups and antenna limits."""

import pytest
import torch

import unfolded_ncjt as ncjt

from common import KINDS, assert_within_budgets, labels, random_model, shared, streams_per_ue
from hard_cases import cases


def wsr(problem, precoders):
    return (problem.weights * ncjt.rates(problem, precoders)).sum(-1)


@pytest.mark.parametrize("options", [{}, {"multiplier": "exact"}], ids=["plain", "exact"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_weights_give_feasible_precoders_and_the_rates_of_solve(kind, options):
    problem, model = shared(kind), random_model(2, **options)
    with torch.no_grad():
        found, single = model(problem, starts=2), model(problem, starts=2, precision="single")
    assert_within_budgets(problem, found)
    assert_within_budgets(problem, single, 1e-6)
    assert (found[~problem.serving] == 0).all()
    assert (streams_per_ue(found, labels(problem)) <= 2).all()
    solution = ncjt.solve(problem, "unfolded", checkpoint=model, starts=2)
    torch.testing.assert_close(wsr(problem, found), solution.wsr)
    torch.testing.assert_close(wsr(problem, single), solution.wsr, rtol=1e-3, atol=0)
    if kind == "coherent":
        torch.testing.assert_close(ncjt.rates(problem, found, receiver="linear"), solution.rates)


def test_a_model_takes_a_batch_in_which_only_some_limits_can_bind():
    problem, model = shared(None, 3), random_model(2)
    mixed = problem.replace(max_antenna_power=torch.tensor([2, 0.3, torch.inf])[:, None, None])
    with torch.no_grad():
        found = model(mixed)
        torch.testing.assert_close(found[::2], model(problem)[::2])
        torch.testing.assert_close(found[1], model(mixed[1]))
    assert_within_budgets(mixed, found)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("case", cases())
def test_gradients_stay_finite_on_the_hard_cases(case, dtype):
    problem = cases()[case]
    for changes in ({"coherent": True}, {"max_antenna_power": 0.15}):
        model, channels = random_model(2), problem.channels.to(dtype).clone().requires_grad_()
        changed = problem.replace(channels=channels, **changes)
        wsr(changed, model(changed)).backward()
        assert all(leaf.grad.isfinite().all() for leaf in (channels, *model.parameters()))
