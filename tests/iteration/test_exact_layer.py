"""`iterate` under shared budgets, against a conic solver on the same quadratic programme."""

import cvxpy
import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from common import KINDS, arrays, assert_within_budgets, gaussian, labels, shared, streams_per_ue
from hard_cases import cases, random_problem

ODD_LIMITS = np.array([[0, 0.4, 0.4], [0, 0, 0], [np.inf, 0.01, 0.2], [0.1, 0.1, 0.1]])
VARIANTS = {
    "plain": {},
    "errors": {"error_power": np.linspace(0, 0.06, 12).reshape(4, 3)},
    "odd limits": {"max_antenna_power": ODD_LIMITS},
    "limits that add up to the budget": {"max_power": 1, "max_antenna_power": 1 / 3},
    "an AP without power": {"max_power": [1, 0, 2, 0.01]},
    "slack budgets": {"noise_power": 1e-3, "max_power": [1, 1e3, 1e3, 1]},
    "many antennas": {"ap_antennas": 7},
}


def start_for(problem, seed=0):
    """Random precoders within the budgets, on every stream of every serving link."""
    drawn = torch.tensor(gaussian(np.random.default_rng(seed), *problem.channels.mT.shape))
    drawn = drawn * problem.serving[..., None, None]
    power = drawn.abs().square().sum((-3, -1)).clamp(min=1e-30)
    limits = problem.max_power[..., None].clamp(max=1) / problem.shape[4]
    if problem.max_antenna_power is not None:
        limits = limits.minimum(problem.max_antenna_power)
    return drawn * (limits / power).sqrt()[..., None, :, None]


def wsr(problem, precoders):
    return (problem.weights * ncjt.rates(problem, precoders)).sum(-1)


def weighted_mse_programme(problem, start):
    """Min Σ α_k tr W_k E_k for the U and W of `start`, in the variable [I·M, K·N]."""
    channels, noise, power, weights, serving = arrays(problem)
    aps, ues, n, m = channels.shape
    x = cvxpy.Variable((aps * m, ues * n), complex=True)
    groups, errors, cost = labels(problem), problem.error_power.numpy(), 0
    old, old_powers = stacked(start), start.abs().square().sum((1, 2, 3)).numpy()
    for k in range(ues):
        rows = [np.hstack(channels[:, k] * (groups == g)[:, None, None]) for g in set(groups)]
        mine = np.eye(ues * n)[:, k * n : (k + 1) * n]
        own, everything = (np.hstack([h @ y for h in rows]) for y in (old @ mine, old))
        floor = noise[k] + errors[:, k] @ old_powers
        u = np.linalg.solve(everything @ everything.conj().T + floor * np.eye(n), own)
        w = weights[k] * np.linalg.inv(np.eye(own.shape[1]) - u.conj().T @ own)
        root = np.linalg.cholesky(w).conj().T
        for g, h in enumerate(rows):
            wanted = root[:, g * n : (g + 1) * n] @ mine.T
            cost += cvxpy.sum_squares(root @ u.conj().T @ h @ x - wanted)
        leaks = np.sqrt(np.repeat(errors[:, k], m)) * np.linalg.norm(root @ u.conj().T)
        cost += cvxpy.sum_squares(np.diag(leaks) @ x) if leaks.any() else 0
    limits = [cvxpy.multiply(np.kron(~serving, np.ones((m, n))), x) == 0]
    limits += [cvxpy.norm(x[i * m : (i + 1) * m], "fro") <= power[i] ** 0.5 for i in range(aps)]
    if problem.max_antenna_power is not None:
        each = problem.max_antenna_power.flatten().numpy().clip(max=1e4)
        limits += [cvxpy.norm(x[row]) <= limit**0.5 for row, limit in enumerate(each)]
    return cvxpy.Problem(cvxpy.Minimize(cost), limits), x


def stacked(precoders):
    return precoders.transpose(1, 2).flatten(2).flatten(0, 1).numpy()


QUICK = [
    ("coherent", "errors"),
    ("sites and antennas", "plain"),
    ("sites and antennas", "odd limits"),
]


@pytest.mark.parametrize(
    "kind, variant",
    [
        pytest.param(kind, variant, marks=[] if (kind, variant) in QUICK else pytest.mark.slow)
        for kind in ("coherent", "sites and antennas")
        for variant in VARIANTS
    ],
)
def test_it_solves_the_quadratic_programme(kind, variant):
    problem = shared(kind, **VARIANTS[variant])[1]
    start = start_for(problem)
    found = ncjt.iterate(problem, start)
    assert_within_budgets(problem, found)
    assert (found[~problem.serving] == 0).all()
    programme, x = weighted_mse_programme(problem, start)
    least, best = programme.solve(cvxpy.CLARABEL), x.value
    x.value = stacked(found)
    assert programme.objective.value == pytest.approx(least, rel=1e-6)
    if variant == "errors":  # they make the programme strictly convex
        np.testing.assert_allclose(stacked(found), best, atol=2e-3)


def test_an_aps_budget_and_its_antennas_limits_bind_together():
    problem = shared("sites and antennas", noise_power=3)
    power = ncjt.iterate(problem, start_for(problem)).abs().square().sum((2, 4))
    full_antennas = (power > problem.max_antenna_power * (1 - 1e-6)).any(2)
    assert (full_antennas & (power.sum(2) > problem.max_power * (1 - 1e-6))).any()


def assert_rises(problem, count, precision="double"):
    precoders = start_for(problem).to(problem.channels.dtype)
    exact = precision == "double" and precoders.dtype == torch.complex128
    for _ in range(count):
        before, precoders = (
            wsr(problem, precoders),
            ncjt.iterate(problem, precoders, False, precision),
        )
        assert_within_budgets(problem, precoders, 1e-12 if exact else 1e-6)
        assert (wsr(problem, precoders) >= before * (1 - (1e-7 if exact else 1e-4))).all()


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_never_lowers_the_wsr(kind, precision):
    assert_rises(shared(kind, 3, error_power=0.01), 4, precision)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases())
def test_nor_on_the_hard_cases(case):
    for changes in ({"coherent": True}, {"max_antenna_power": 0.15}):
        assert_rises(cases()[case].replace(**changes), 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_nor_at_random_sizes_and_scales(seed):
    problem, generator = random_problem(seed), np.random.default_rng(seed)
    batch, aps, _, _, antennas = problem.shape
    limits = generator.uniform(-0.3, 3, (batch, aps, antennas)).clip(0) / antennas
    groups = generator.integers(0, 2, aps)
    assert_rises(problem.replace(coherent=groups, max_antenna_power=limits), 3)


@pytest.mark.parametrize("kind", KINDS)
def test_selection_single_precision_and_the_batch(kind):
    problem = shared(kind, 3)
    start = start_for(problem)
    whole, selected = (ncjt.iterate(problem, start, select) for select in (False, True))
    assert (streams_per_ue(selected, labels(problem)) == 2).all()
    assert_within_budgets(problem, selected)
    torch.testing.assert_close(selected, whole * (selected != 0), rtol=1e-6, atol=1e-8)
    single = ncjt.iterate(problem, start, precision="single")
    torch.testing.assert_close(wsr(problem, single), wsr(problem, whole), rtol=1e-3, atol=0)
    torch.testing.assert_close(ncjt.iterate(problem[2], start[2]), whole[2], rtol=0, atol=1e-6)


def test_limits_that_cannot_bind_change_nothing_even_beside_some_that_do():
    problem = shared(None, 3)
    start, limits = start_for(problem), np.array([2, 0.3, np.inf])[:, None, None]
    found = ncjt.iterate(problem.replace(max_antenna_power=limits, coherent=[3, 1, 2, 0]), start)
    torch.testing.assert_close(found[::2], ncjt.iterate(problem, start)[::2], rtol=0, atol=1e-13)
