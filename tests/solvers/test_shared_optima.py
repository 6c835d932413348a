"""The solvers under coherent groups and antenna limits, against optima from conic programmes."""

import cvxpy
import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

import general
from common import arrays, assert_feasible, gaussian, labels, shared


def max_min_rate(problem):
    """Bisect on the common SINR of a coherent network with N = 1; each step is a cone programme."""
    channels, noise, power, _, serving = arrays(problem)
    aps, ues, _, m = channels.shape
    rows = np.hstack(channels[:, :, 0]) / np.sqrt(noise)[:, None]
    x, load = cvxpy.Variable((aps * m, ues), complex=True), cvxpy.Variable()
    root, received = cvxpy.Parameter(nonneg=True), rows @ x
    limits = [cvxpy.multiply(np.repeat(~serving, m, 0), x) == 0]
    for k in range(ues):
        others = cvxpy.hstack([received[k, np.arange(ues) != k], np.ones(1)])
        limits.append(root * cvxpy.norm(others) <= cvxpy.real(received[k, k]))
    limits += [
        cvxpy.norm(x[i * m : i * m + m], "fro") <= load * power[i] ** 0.5 for i in range(aps)
    ]
    if problem.max_antenna_power is not None:
        each = problem.max_antenna_power.flatten().sqrt().numpy()
        limits += [cvxpy.norm(x[row]) <= load * limit for row, limit in enumerate(each)]
    programme, low, high = cvxpy.Problem(cvxpy.Minimize(load), limits), 0, 16
    while high - low > 5e-4 * high:
        middle = (low + high) / 2
        root.value = np.sqrt(2**middle - 1)
        low, high = (middle, high) if programme.solve(cvxpy.CLARABEL) <= 1 else (low, middle)
    return high


MAX_MIN = {
    "few UEs": {"ues": 4},
    "crowded": {"ues": 8, "ap_antennas": 2},
    "scalar": {"ues": 4, "ap_antennas": 1, "serving": True},
    "30 dB": {"ues": 5, "noise_power": 1e-3},
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "name, kind, seed",
    [
        ("few UEs", "antennas", 2),
        *(
            pytest.param(name, kind, seed, marks=pytest.mark.slow)
            for name, kind, seed in [
                ("crowded", "antennas", 0),
                ("scalar", "coherent", 0),
                ("30 dB", "coherent", 1),
                ("30 dB", "antennas", 1),
            ]
        ),
    ],
)
def test_coherent_max_min_reaches_the_optimum(name, kind, seed):
    problem = shared(kind, 1, seed, ue_antennas=1, weights=1, coherent=True, **MAX_MIN[name])[0]
    solution = ncjt.solve(problem, objective="max-min")
    assert_feasible(problem, solution)
    assert 0.99 <= solution.rates.min() / max_min_rate(problem) <= 1 + 1e-4


def capacity(problem):
    """Max log det(I + H S Hᴴ / σ²) over the covariances S within the budgets, for one UE."""
    channels, noise, power, _, _ = arrays(problem)
    aps, _, n, m = channels.shape
    h = np.hstack(channels[:, 0])
    covariance = cvxpy.Variable((aps * m, aps * m), hermitian=True)
    each = cvxpy.real(cvxpy.diag(covariance))
    limits = [covariance >> 0, each <= problem.max_antenna_power.flatten().numpy()]
    limits.append(np.kron(np.eye(aps), np.ones(m)) @ each <= power)
    logdet = cvxpy.log_det(noise[0] * np.eye(n) + h @ covariance @ h.conj().T)
    best = cvxpy.Problem(cvxpy.Maximize(logdet), limits).solve(cvxpy.CLARABEL)
    return (best - n * np.log(noise[0])) / np.log(2)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "aps, n, m, snr_db, limits",
    [
        (1, 2, 4, 10, "both bind"),
        pytest.param(1, 2, 4, 30, "equal", marks=pytest.mark.slow),
        pytest.param(1, 4, 4, 10, "equal", marks=pytest.mark.slow),
        pytest.param(2, 3, 3, 30, "both bind", marks=pytest.mark.slow),
    ],
)
def test_one_ue_gets_its_capacity_under_antenna_limits(aps, n, m, snr_db, limits):
    generator = np.random.default_rng(0)
    channels = gaussian(generator, 2, aps, 1, n, m)
    shares = 1 if limits == "equal" else generator.permutation(np.linspace(0.3, 2.1, m))
    problem = ncjt.Problem(
        channels, 10 ** (-snr_db / 10), coherent=True, max_antenna_power=shares / m
    )
    expected = [capacity(problem[index]) for index in range(2)]
    for method in ("rwmmse-lsa", "cjt"):
        solution = ncjt.solve(problem, method)
        assert_feasible(problem, solution)
        assert solution.converged.all()
        np.testing.assert_allclose(solution.wsr, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind, per_antenna", [("coherent", True), ("sites", False)])
def test_the_wsr_is_no_lower_than_that_of_plain_numpy(kind, per_antenna):
    problem, expected = shared(kind, 6, ues=5, error_power=0.005), 0
    if per_antenna:
        problem = problem.replace(max_antenna_power=problem.max_power[..., None] / 3)
    for index in range(len(problem)):
        channels, noise, power, weights, serving = arrays(problem[index])
        given = {"groups": labels(problem), "error": 0.005}
        precoders = general.solve(
            channels[None], noise, serving, power, per_antenna=per_antenna, weights=weights, **given
        )
        expected += weights @ general.rates(channels[None], precoders, noise, **given)
    assert ncjt.solve(problem).wsr.sum() >= 0.995 * expected


@pytest.mark.slow
@pytest.mark.parametrize("kind, objective", [("sites", "sum"), ("antennas", "max-min")])
def test_choosing_the_ues_too_never_ends_lower(kind, objective):
    problem = shared(kind, 4)
    fixed, free = (
        ncjt.solve(problem, method, objective=objective, max_iterations=30)
        for method in ("rwmmse-lsa", "rwmmse-lus")
    )
    assert_feasible(problem, free)
    assert torch.all(free.value >= fixed.value * (1 - 1e-9))
