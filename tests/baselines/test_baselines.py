"""FP, SCA and coherent transmission, against closed forms and other optimisers."""

import itertools

import cvxpy
import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import unfolded_ncjt as ncjt
from unfolded_ncjt.baselines import inap_admm

import textbook
from common import arrays, assert_feasible, gaussian, small


@pytest.mark.parametrize("ap_antennas", [2, 6])
def test_fp_with_a_stream_from_every_serving_ap_matches_the_textbook(ap_antennas):
    problem = small(1, ue_antennas=1, ap_antennas=ap_antennas)[0]
    options = {"streams": 1, "stream_limit": False, "max_iterations": 10, "tolerance": 0}
    solution = ncjt.solve(problem, "fp", **options)
    channels, noise, power, weights, serving = arrays(problem)
    expected = textbook.wmmse(channels, noise, serving * 1, power, weights, iterations=10)
    np.testing.assert_allclose(solution.rates, textbook.rates(channels, expected, noise), atol=1e-6)
    assert torch.equal(solution.streams, problem.serving.long())


@pytest.mark.parametrize("stream_limit", [True, False])
def test_sca_and_wmmse_reach_the_same_wsr(stream_limit):
    problem = small(2, ue_antennas=1, ap_antennas=8, snr_db=0)
    options = {"stream_limit": stream_limit, "tolerance": 1e-6, "max_iterations": 2000}
    sca, wmmse = (ncjt.solve(problem, method, **options) for method in ("sca", "wmmse"))
    assert (sca.history.diff() >= 0).all()
    torch.testing.assert_close(sca.wsr, wmmse.wsr, rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["mrt", "ezf", "wmmse", "rwmmse", "fp", "sca"])
def test_the_stream_limit_is_lifted_only_on_request(method):
    problem = small(1, ue_antennas=1)
    options = {} if method in ("mrt", "ezf") else {"max_iterations": 1}
    with pytest.raises(ncjt.InputError, match="stream_limit=False allows it"):
        ncjt.solve(problem, method, streams=1, **options)
    assert ncjt.solve(problem, method, stream_limit=False, **options).streams.sum() == 8


@pytest.mark.parametrize("method", ["fp", "sca", "inap-admm", "brnb"])
def test_single_antenna_methods_refuse_more(method):
    with pytest.raises(ncjt.InputError, match="one antenna, but N is 2"):
        ncjt.solve(small(), method)


def test_the_coherent_rate_is_that_of_one_large_ap():
    problem = small(1)[0]
    channels, noise, *_ = arrays(problem)
    precoders = gaussian(np.random.default_rng(0), 3, 4, 10, 2)
    joined = np.concatenate(channels, -1)[None], np.concatenate(precoders, -2)[None]
    expected = textbook.rates(*joined, noise)
    np.testing.assert_allclose(ncjt.rates(problem, precoders, mode="cjt"), expected)


def test_cjt_to_one_ue_adds_the_amplitudes():
    channels, power = gaussian(np.random.default_rng(1), 3, 1, 1, 4), np.array([1, 0.2, 3])
    solution = ncjt.solve(ncjt.Problem(channels, 0.5, power), "cjt", tolerance=1e-9)
    amplitude = np.sqrt(power) @ np.linalg.norm(channels[:, 0, 0], axis=1)
    assert solution.mode == "cjt"
    assert solution.wsr.item() == pytest.approx(np.log2(1 + amplitude**2 / 0.5), abs=1e-6)


@pytest.mark.parametrize(("ap_antennas", "snr_db"), [(1, 10), (3, 0), (3, 15), (8, 10)])
def test_a_general_optimiser_cannot_improve_on_cjt(ap_antennas, snr_db):
    problem = small(1, ues=3, ap_antennas=ap_antennas, snr_db=snr_db)[0]
    solution = ncjt.solve(problem, "cjt", max_iterations=2000)
    assert_feasible(problem, solution)
    torch.testing.assert_close(ncjt.rates(problem, solution.precoders, "cjt"), solution.rates)
    shape, mask = torch.view_as_real(solution.precoders).shape, problem.serving[..., None, None]

    def loss(flat):
        leaf = torch.tensor(flat, requires_grad=True)
        precoders = torch.view_as_complex(leaf.view(shape)) * mask
        value = -problem.weights @ ncjt.rates(problem, precoders, "cjt")
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    owner = np.kron(np.eye(3), np.ones(shape[1:].numel()))
    budgets = {
        "type": "ineq",
        "fun": lambda x: problem.max_power.numpy() - owner @ x**2,
        "jac": lambda x: -2 * owner * x,
    }
    start = torch.view_as_real(solution.precoders).flatten().numpy()
    polished = minimize(loss, start, jac=True, constraints=budgets, method="SLSQP")
    assert solution.wsr >= -0.999 * polished.fun


@pytest.mark.parametrize("working", [0, 16])
def test_sca_has_not_converged_where_its_conic_solver_fails(working, monkeypatch):
    calls, solve = itertools.count(), cvxpy.Problem.solve

    def failing(*arguments, **options):
        if next(calls) >= working:
            raise cvxpy.SolverError
        return solve(*arguments, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", failing)
    with pytest.warns(ncjt.InputWarning, match="the conic solver failed"):
        solution = ncjt.solve(small(1, ue_antennas=1, ues=8, snr_db=30), "sca", tolerance=1e-9)
    assert not solution.converged.any()
    assert next(calls) == working + 1


@pytest.mark.parametrize(("snr_db", "stream_limit"), [(0, False), (25, False), (10, True)])
def test_inap_admm_solves_the_subproblems_that_sca_gives_to_a_conic_solver(snr_db, stream_limit):
    problem = small(2, ue_antennas=1, ap_antennas=3, snr_db=snr_db)
    options = {"stream_limit": stream_limit, "max_iterations": 5, "tolerance": 0}
    admm, conic = (ncjt.solve(problem, method, **options) for method in ("inap-admm", "sca"))
    torch.testing.assert_close(admm.history, conic.history, rtol=2e-3, atol=0)
    assert (admm.history.diff() >= 0).all()


def test_inap_admm_counts_scalars_whatever_the_antennas(monkeypatch):
    monkeypatch.setattr(inap_admm, "MOST_ROUNDS", 2)
    for antennas in (4, 64):
        problem = small(1, ue_antennas=1, ap_antennas=antennas, cluster_size=3)
        # 3 APs, 4 UEs and 12 links. To state it: 12 + 12 up, 24 down. A round: 24 + 3 up, 12 down.
        assert ncjt.solve(problem, "inap-admm", max_iterations=1).exchanged == 48 + 2 * 39
