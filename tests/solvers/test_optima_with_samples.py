"""`rwmmse-lsa` on problems with samples, against optima and the best known values."""

import cvxpy
import numpy as np
import pytest

import unfolded_ncjt as ncjt
from benchmarks.wide_networks import WIDE, wide

from common import assert_truly_scored, gaussian, quick_only, water_filling


@pytest.mark.parametrize(
    "method, n, m, noise",
    quick_only(
        [
            (method, *case)
            for method in ("rwmmse", "rwmmse-lsa")
            for case in [(1, 1, 3.0), (2, 3, 3.0), (2, 3, 0.01), (1, 1, 100.0), (3, 2, 30.0)]
        ],
        ("rwmmse-lsa", 1, 1, 3.0),
    ),
)
def test_one_link_fills_water_over_its_subcarriers(method, n, m, noise):
    channels = gaussian(np.random.default_rng(0), 2, 8, 1, 1, n, m)
    gains = np.linalg.svd(channels, compute_uv=False).reshape(2, -1) ** 2 / noise
    expected = [water_filling(each, 8 * 1.5) / 8 for each in gains]
    solution = ncjt.solve(ncjt.Problem(channels, noise, 1.5), method)
    np.testing.assert_allclose(solution.wsr, expected, 1e-3)


def capacity(problem):
    """Max of the mean log det(I + H S Hᴴ / σ²), with one covariance S for each subband."""
    _, samples, aps, _, n, m = problem.channels.shape
    rows = [
        np.hstack(h[:, 0]) for h in problem.channels[0].numpy() / problem.noise_power.item() ** 0.5
    ]
    shape, band = (aps * m, aps * m), np.arange(samples) // problem.subband
    covariances = [cvxpy.Variable(shape, hermitian=True) for _ in range(band[-1] + 1)]
    each = sum(cvxpy.real(cvxpy.diag(covariances[s])) for s in band) / samples
    limits = [covariance >> 0 for covariance in covariances]
    limits.append(np.kron(np.eye(aps), np.ones(m)) @ each <= problem.max_power[0].numpy())
    if problem.max_antenna_power is not None:
        limits.append(each <= problem.max_antenna_power.flatten().numpy())
    logdets = [
        cvxpy.log_det(np.eye(n) + h @ covariances[s] @ h.conj().T)
        for h, s in zip(rows, band, strict=True)
    ]
    best = cvxpy.Problem(cvxpy.Maximize(sum(logdets)), limits).solve(cvxpy.CLARABEL)
    return best / samples / np.log(2)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "aps, n, m, subband, snr_db, limited",
    quick_only(
        [
            (1, 2, 2, 2, 0, True),
            (1, 2, 2, 2, 20, False),
            (1, 3, 3, 3, 10, True),
            (1, 2, 4, 1, 10, True),
            (2, 2, 2, 1, -5, True),
            (2, 4, 2, 2, 10, True),
        ],
        (1, 2, 2, 2, 0, True),
    ),
)
def test_one_ue_gets_its_capacity(aps, n, m, subband, snr_db, limited):
    """N streams can reach it, since a subband has one sample or there are at most N antennas."""
    problem = ncjt.Problem(
        gaussian(np.random.default_rng(0), 1, 5, aps, 1, n, m),
        10 ** (-snr_db / 10),
        coherent=True,
        max_antenna_power=np.linspace(0.3, 2.1, m) / m if limited else None,
        subband=subband,
    )
    solution = ncjt.solve(problem)
    assert_truly_scored(problem, solution)
    assert solution.wsr.item() == pytest.approx(capacity(problem), 1e-3)


def test_under_hardening_one_link_inverts_its_channel_with_regularisation():
    """The best precoder is h* / (|h|² + σ² / P), scaled to the budget."""
    channels = gaussian(np.random.default_rng(0), 1, 12, 1, 1, 1, 1)
    gains = abs(channels.ravel()) ** 2
    mse = (0.1 / (gains + 0.1)).mean()
    solution = ncjt.solve(ncjt.Problem(channels, 0.1, bound="hardening"))
    assert solution.wsr.item() == pytest.approx(-np.log2(mse), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", WIDE)
def test_99_percent_of_the_best_known(name):
    problem, (*_, objective, best_known) = wide(name), WIDE[name]
    solution = ncjt.solve(problem, objective=objective)
    assert_truly_scored(problem, solution)
    rates = solution.rates
    scores = {"sum": rates.sum(1), "proportional": rates.log().mean(1).exp()}
    assert scores.get(objective, rates.amin(1)).mean() >= 0.99 * best_known
