"""The stages as public functions, against the textbook and their own equations."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt import wmmse

import textbook
from common import arrays, assert_meets_constraints, assert_within_budgets, sampled, shared, small

PROBLEMS = {
    "plain": shared("plain"),
    "sites and antennas": shared("sites and antennas"),
    "estimates": shared("coherent", error_power=0.02),
    "subbands": sampled("subbands", "antennas"),
    "hardening": sampled("hardening", "sites"),
}


def stepped(network, state, stride=None):
    state = wmmse.multipliers(network, wmmse.receivers(network, state))
    return wmmse.beams(network, state, stride)


@pytest.mark.parametrize("error", [0, 0.02])
def test_the_stages_are_the_textbooks_iteration(error):
    problem = shared("plain", ap_antennas=8, error_power=error)[0]
    expected = ncjt.solve(problem, "mrt").precoders.numpy()
    network, state = wmmse.set_up(problem, start=expected)
    channels, noise, power, weights, _ = arrays(problem)
    for _ in range(3):
        state = stepped(network, state)
        expected, _ = textbook.iterate(channels, expected, noise, power, weights, error)
    np.testing.assert_allclose(wmmse.lift(network, state), expected, atol=1e-6)


def test_selection_is_that_of_the_exact_model():
    network, state = wmmse.set_up(problem := small())
    state = stepped(network, wmmse.select(network, stepped(network, state)))
    exact = ncjt.UnfoldedModel(2, "nothing", "exact", select_after=1)
    torch.testing.assert_close(wmmse.lift(network, state), exact(problem))


def test_the_terms_are_the_papers():
    network, state = wmmse.set_up(small())
    state = wmmse.multipliers(network, wmmse.receivers(network, state))
    arriving = torch.einsum("bkljnr,bklrd->bjnkld", network.per_link(state.H), state.beams)
    own = arriving.diagonal(dim1=1, dim2=3).movedim(-1, 1).flatten(3)
    everything = arriving.flatten(3)
    filters = torch.linalg.solve(everything @ everything.mH + torch.eye(2), own)
    weights = torch.linalg.inv(torch.eye(own.shape[-1]) - filters.mH @ own)
    penalties = network.weights[..., None, None] * filters @ weights @ filters.mH
    torch.testing.assert_close(state.U, filters)
    torch.testing.assert_close(state.W, weights)
    torch.testing.assert_close(state.Q, (state.H.mH @ penalties[:, None] @ state.H).sum(2))


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_update_points_along_the_solution_of_its_system(name):
    network, state = wmmse.set_up(PROBLEMS[name])
    state = wmmse.multipliers(network, wmmse.receivers(network, state))
    shifted = state.Q + state.lam[..., None, None] * torch.eye(state.Q.shape[-1])
    solved = torch.linalg.solve(network.per_link(shifted), state.B)
    found, expected = (x.flatten(3) for x in (wmmse.beams(network, state).beams, solved))
    found, expected = (torch.nn.functional.normalize(x, dim=3) for x in (found, expected))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("objective", ["sum", "proportional"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_many_steps_come_close_to_the_solver(name, objective):
    problem = PROBLEMS[name]
    network, state = wmmse.set_up(problem, objective)
    for number in range(40):
        state = stepped(network, state, 0.5)
        state = wmmse.select(network, state) if number == 20 else state
    precoders = wmmse.lift(network, state)
    (assert_within_budgets if problem.samples == 1 else assert_meets_constraints)(
        problem, precoders
    )
    solver = ncjt.solve(problem, objective=objective, moves=False, start="rzf").rates
    found, best = (
        (problem.weights * (x if objective == "sum" else x.log())).sum(1) / problem.weights.sum(1)
        for x in (ncjt.rates(problem, precoders), solver)
    )
    assert ((found / best).log() if objective == "sum" else found - best).mean() > -0.05


def test_gradients_reach_the_channels():
    problem = shared("sites", networks=1, ues=2, ap_antennas=2)

    def wsr(channels):
        network, state = wmmse.set_up(changed := problem.replace(channels=channels))
        state = stepped(network, stepped(network, state, 0.3))
        return ncjt.rates(changed, wmmse.lift(network, state)).sum()

    assert torch.autograd.gradcheck(wsr, problem.channels.clone().requires_grad_(), fast_mode=True)


def test_mistakes_are_named():
    network, state = wmmse.set_up(small())
    with pytest.raises(ncjt.InputError, match="the stage receivers"):
        wmmse.multipliers(network, state)
    state = wmmse.multipliers(network, wmmse.receivers(network, state))
    for stride in (1, -0.1, torch.zeros(7)):
        with pytest.raises(ncjt.InputError, match="stride"):
            wmmse.beams(network, state, stride)
    with pytest.raises(ncjt.InputError, match="start must be precoders"):
        wmmse.set_up(small(), start="ezf")
