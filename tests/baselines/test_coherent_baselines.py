"""The closed forms of coherent groups against the cell-free book's formulas, and `cjt`."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from common import arrays, assert_feasible, labels, shared, streams_per_ue, water_filling


def local(problem, method, uplink_power):
    """Each AP's v ∝ (Σ p (h hᴴ + e I) + I)⁻¹ h for N = 1 and noise 1, with powers by √β."""
    channels, _, budgets, _, serving = arrays(problem)
    errors, precoders = problem.error_power.numpy(), np.zeros(channels.mT.shape, complex)
    for ap, served in enumerate(serving):
        h, identity = channels[ap, :, 0].conj().T, np.eye(channels.shape[3])
        matrix = {
            "mrt": 0 * identity,
            "rzf": h[:, served] @ h[:, served].conj().T,
            "l-mmse": h @ h.conj().T + errors[ap].sum() * identity,
        }[method]
        v = np.linalg.solve(uplink_power * matrix + identity, h[:, served])
        roots = ((abs(h) ** 2).mean(0) + errors[ap])[served] ** (0 if method == "mrt" else 0.5)
        w = v / np.linalg.norm(v, axis=0) * np.sqrt(budgets[ap] * roots / roots.sum())
        precoders[ap, served, :, 0] = w.T
    return precoders


def central(problem, uplink_power):
    """Equations (6.16) and (7.43) for each group that serves a UE, for N = 1 and noise 1."""
    channels, _, budgets, _, serving = arrays(problem)
    errors, groups, (aps, ues, _, m) = problem.error_power.numpy(), labels(problem), channels.shape
    gains = (abs(channels) ** 2).mean((2, 3)) + errors
    links, loads = [], np.zeros(aps)
    for k in range(ues):
        for group in set(groups[serving[:, k]]):
            cluster = np.flatnonzero(serving[:, k] & (groups == group))
            h = np.hstack(channels[cluster, :, 0]).conj().T
            matrix = h @ h.conj().T + np.diag(np.repeat(errors[cluster].sum(1), m))
            v = np.linalg.solve(uplink_power * matrix + np.eye(len(h)), h[:, k]).reshape(-1, m)
            v /= np.linalg.norm(v)
            omega = (abs(v) ** 2).sum(1).max()
            q = (omega * gains[cluster, k].sum()) ** -0.5
            loads[cluster] += q * omega / budgets[cluster]
            links.append((k, cluster, v, q))
    precoders = np.zeros(channels.mT.shape, complex)
    for k, cluster, v, q in links:
        precoders[cluster, k, :, 0] = v * np.sqrt(q / loads[cluster].max())
    return precoders


def assert_same_but_for_each_groups_phase(problem, found, expected):
    groups = labels(problem)
    for group in set(groups):
        a, b = (np.asarray(x)[groups == group, :, :, 0] for x in (found, expected))
        outer = [np.einsum("ikm,jkn->kimjn", x, x.conj()) for x in (a, b)]
        np.testing.assert_allclose(*outer, atol=1e-9)


@pytest.mark.parametrize("antennas", [1, 2, 7])
@pytest.mark.parametrize("kind", ["coherent", "sites", None])
@pytest.mark.parametrize("method", ["mrt", "rzf", "l-mmse", "mmse"])
def test_the_books_precoders(method, kind, antennas):
    errors = np.linspace(0, 0.1, 20).reshape(4, 5)
    sizes = {"ues": 5, "ue_antennas": 1, "ap_antennas": antennas}
    problem = shared(kind, 3, noise_power=1, error_power=errors, **sizes)
    options = {} if method == "mrt" else {"uplink_power": 3.0}
    found = ncjt.solve(problem, method, stream_limit=kind == "coherent", **options).precoders
    for index in range(3):
        one = problem[index]
        expected = central(one, 3) if method == "mmse" else local(one, method, 3)
        assert_same_but_for_each_groups_phase(one, found[index], expected)


def test_at_high_snr_centralised_mmse_leaks_nothing_where_no_ap_could_do_so_alone():
    problem = shared("coherent", ap_antennas=2, serving=True, noise_power=1e-9)
    precoders = ncjt.solve(problem, "mmse").precoders
    received = torch.einsum("biknm,bilmd->bklnd", problem.channels, precoders)
    powers = received.abs().square().sum((3, 4))
    assert (powers * (1 - torch.eye(3))).sum() < 1e-12 * powers.sum()


@pytest.mark.parametrize("method", ["mrt", "ezf", "rzf", "l-mmse", "mmse"])
@pytest.mark.parametrize("ue_antennas", [1, 2])
def test_every_serving_ap_of_a_group_sends(method, ue_antennas):
    problem = shared("coherent", ue_antennas=ue_antennas, ap_antennas=7)
    assert torch.equal(ncjt.solve(problem, method).streams, ue_antennas * problem.serving)


@pytest.mark.parametrize("method", ["mrt", "ezf", "rzf", "l-mmse", "mmse"])
def test_antenna_limits_cost_no_more_than_scaling_down(method):
    problem = shared("sites and antennas", 4)
    unlimited = ncjt.solve(problem.replace(max_antenna_power=None), method).precoders
    scaled = (problem.weights * ncjt.rates(problem, ncjt.make_feasible(problem, unlimited))).sum()
    assert ncjt.solve(problem, method).wsr.sum() >= 0.99 * scaled


def test_cjt_takes_all_aps_as_one_group_whatever_the_problem_says():
    expected = ncjt.solve(shared("coherent"), "rwmmse", accelerate=True, max_iterations=5)
    for kind in (None, "sites"):
        found = ncjt.solve(shared(kind), "cjt", max_iterations=5)
        torch.testing.assert_close(found.rates, expected.rates)


@pytest.mark.parametrize(
    "options, streams",
    [
        ({"streams": 1}, 1),
        ({"streams": [[1], [2], [0], [1]]}, 2),
        ({"stream_limit": False}, 2),
        *(({"start": start}, 2) for start in ("ezf", "rzf", "eigenbeams")),
        ({"backend": "torch"}, 2),
    ],
)
def test_cjts_options(options, streams):
    problem = shared(None, serving=True)
    solution = ncjt.solve(problem, "cjt", max_iterations=3, tolerance=0, **options)
    assert_feasible(problem, solution)
    assert (streams_per_ue(solution.precoders, labels(problem, "cjt")) == streams).all()
    assert solution.iterations.tolist() == [3, 3]
    assert solution.history.shape == (2, 4)
    assert (solution.history.diff() >= 0).all()


def test_cjt_from_one_ap_to_one_ue_is_water_filling():
    channels = shared(None).channels[0, :1, :1]
    solution = ncjt.solve(ncjt.Problem(channels, 0.1), "cjt", tolerance=1e-8)
    gains = np.linalg.svd(channels[0, 0].numpy())[1] ** 2 / 0.1
    assert solution.wsr.item() == pytest.approx(water_filling(gains, 1), rel=1e-6)
