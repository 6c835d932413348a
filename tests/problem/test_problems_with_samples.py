"""Problems with samples: their rates, constraints and exact iteration, against plain NumPy."""

from itertools import product

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.support import memory

from common import (
    SAMPLINGS,
    antenna_powers,
    assert_meets_constraints,
    defined_rates,
    gaussian,
    labels,
    quick_only,
    sampled,
)

KINDS = ("plain", "coherent", "antennas", "sites and antennas")
ERRORS = np.linspace(0, 0.06, 12).reshape(4, 3)


def drawn_precoders(problem, seed=0):
    matched = problem.channels[:, :: problem.subband].mH
    return matched + torch.tensor(gaussian(np.random.default_rng(seed), *matched.shape))


def unequal(problem):
    """The same with 3, 1, 2 and 3 antennas at the APs, and 2, 1 and 2 at the UEs."""
    links = [
        [problem.channels[:, :, i, k, :n, :m] for k, n in enumerate((2, 1, 2))]
        for i, m in enumerate((3, 1, 2, 3))
    ]
    names = ("noise_power", "max_power", "weights", "serving", "error_power", "coherent")
    names += ("max_antenna_power", "subband", "bound")
    return ncjt.Problem.from_links(links, **{name: getattr(problem, name) for name in names})


@pytest.mark.parametrize("kind", ["plain", "coherent", "sites"])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_rates_are_those_of_the_definition(sampling, kind):
    known, estimated = (sampled(sampling, kind, error_power=error) for error in (0, ERRORS))
    precoders = drawn_precoders(known)
    precoders[0, 1, :2] = precoders[1, 0] = precoders[0, :, 3, 1] = 0
    problems = (known, estimated, unequal(estimated), estimated.replace(subband=99))
    for problem, receiver in product(problems, ("sic", "linear")):
        given = precoders[:, :1] if problem.subband > 5 else precoders
        found = ncjt.rates(problem, given, receiver=receiver)
        np.testing.assert_allclose(found, defined_rates(problem, given, receiver), 1e-9, 1e-12)
    for mode in ("ncjt", "cjt"):
        found = ncjt.rates(estimated, precoders[..., :1], mode, "single")
        expected = defined_rates(estimated, precoders[..., :1], mode=mode)
        np.testing.assert_allclose(found, expected, 1e-4, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_make_feasible_meets_the_mean_budgets_and_then_changes_nothing(sampling, kind):
    for problem in (sampled(sampling, kind), unequal(sampled(sampling, kind))):
        feasible = ncjt.make_feasible(problem, 30 * drawn_precoders(problem))
        assert_meets_constraints(problem, feasible)
        torch.testing.assert_close(ncjt.make_feasible(problem, feasible), feasible)
        if problem.max_antenna_power is None:
            spent = antenna_powers(problem, feasible).sum(2)
            np.testing.assert_allclose(spent, problem.max_power.numpy() * (spent > 0), 1e-9)


def wmmse_update(problem, precoders):
    """One iteration on the first network, whose APs each send by themselves.

    Each AP's one multiplier is found by bisection on its mean power over the subbands.
    """
    names = ("channels", "noise_power", "max_power", "weights", "serving", "error_power")
    h, noise, budgets, weights, serving, error = (getattr(problem, x)[0].numpy() for x in names)
    samples, aps, ues, n, m = h.shape
    band = np.arange(samples) // problem.subband
    p = precoders[0].numpy()[band]
    arriving = np.einsum("fiknm,filmd->fklnid", h, p).reshape(samples, ues, ues, n, -1)
    floor = noise + (abs(p) ** 2).sum((2, 3, 4)) @ error
    total = (arriving @ arriving.conj().mT).sum(2) + floor[..., None, None] * np.eye(n)
    own = np.einsum("fkknd->fknd", arriving)
    if problem.bound == "hardening":
        own, total = own.mean(0) + 0 * own, total.mean(0) + 0 * total
    u = np.linalg.solve(total, own)
    uw = weights[:, None, None] * u @ np.linalg.inv(np.eye(aps * n) - u.conj().mT @ own)
    a = uw @ u.conj().mT
    q = np.einsum("fiknm,fkno,fikop->fimp", h.conj(), a, h)
    q += np.einsum("ik,fknn->fi", error, a)[..., None, None] * np.eye(m)
    b = np.einsum("fiknm,fknid,ik->fikmd", h.conj(), uw.reshape(samples, ues, n, aps, n), serving)
    q, b = (np.array([x[band == s].mean(0) for s in range(band[-1] + 1)]) for x in (q, b))
    low, high = np.full(aps, 1e-12), np.full(aps, 1e6)
    for _ in range(60):
        middle = np.sqrt(low * high)
        new = np.linalg.solve((q + middle[:, None, None] * np.eye(m))[:, :, None], b)
        over = (abs(new[band]) ** 2).sum((2, 3, 4)).mean(0) > budgets
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return new


@pytest.mark.parametrize("antennas, error", [(3, 0), (3, ERRORS), (14, 0), (14, ERRORS)])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_iterate_is_the_plain_update(sampling, antennas, error):
    problem = sampled(sampling, ap_antennas=antennas, error_power=error)
    start = ncjt.make_feasible(problem, drawn_precoders(problem))
    found = ncjt.iterate(problem, start)[0]
    np.testing.assert_allclose(found, wmmse_update(problem, start), atol=1e-6)


@pytest.mark.parametrize(
    "sampling, kind",
    quick_only(product(SAMPLINGS, KINDS), ("hardening in subbands", "sites and antennas")),
)
def test_iterate_never_lowers_the_wsr(sampling, kind):
    problem = unequal(sampled(sampling, kind, error_power=ERRORS))
    precoders, wsr = ncjt.make_feasible(problem, drawn_precoders(problem)), []
    for _ in range(6):
        wsr.append((problem.weights.numpy() * defined_rates(problem, precoders)).sum(1))
        precoders = ncjt.iterate(problem, precoders)
        assert_meets_constraints(problem, precoders)
    assert (np.diff(wsr, axis=0) > 0).all()
    every_stream = 0.1 * drawn_precoders(problem)
    assert_meets_constraints(problem, ncjt.iterate(problem, every_stream, select=True))


def test_a_changed_problem_keeps_its_samples():
    problem = sampled("hardening in subbands", "sites", networks=3)
    precoders, doubled = drawn_precoders(problem), 2 * problem.channels
    expected = defined_rates(problem, precoders)
    estimated = problem.replace(channels=doubled, true_channels=problem.channels, error_power=1)
    same = (problem.as_batch(), problem.to("cpu", torch.complex64), estimated.truth)
    for changed in (*same, problem.replace(channels=doubled, noise_power=4 * problem.noise_power)):
        assert (changed.shape, changed.samples) == ((3, 4, 3, 2, 3), 5)
        assert (labels(changed) == labels(problem)).all()
        np.testing.assert_allclose(ncjt.rates(changed, precoders), expected, 1e-4)
    for index in (slice(1, 3), [2, 0], torch.tensor([True, False, True])):
        np.testing.assert_allclose(ncjt.rates(problem[index], precoders[index]), expected[index])


@pytest.mark.parametrize("index", [1, -2, np.int64(1), torch.tensor(1)])
def test_one_network_with_samples_keeps_its_batch_axis(index):
    problem = sampled("subbands", networks=3)
    assert torch.equal(problem[index].channels, problem.channels[1:2])
    assert torch.equal(problem[index].noise_power, problem.noise_power[1:2])
    assert [(len(one), one.samples) for one in problem] == 3 * [(1, 5)]


def test_the_strongest_ap_is_that_of_the_mean_gain():
    gains = np.array([[1, 0, 1.2], [1, 0, -1.2], [1, 2, 0]]).reshape(1, 3, 3, 1, 1, 1)
    assert ncjt.strongest_aps(gains, 1).flatten().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"subband": 0}, "subband must be an integer of at least 1"),
        ({"subband": 2.5}, "subband must be an integer"),
        ({"bound": "uatf"}, "unknown bound 'uatf'"),
        ({"channels": np.ones((2, 4, 3, 2, 3))}, r"subband=2 needs .* six axes.*channels\[None\]"),
        ({"channels": np.ones((4, 3, 2, 3)), "subband": 1, "bound": "hardening"}, "six axes"),
        ({"channels": np.ones((2, 0, 4, 3, 2, 3))}, "empty"),
        ({"channels": np.ones((1, 2, 5, 4, 3, 2, 3))}, r"or \[B, F, I, K, N, M\]"),
        ({"noise_power": np.ones((2, 5, 3))}, "noise_power holds for all F samples"),
        ({"true_channels": np.ones((2, 4, 3, 2, 3))}, "true_channels has shape"),
        ({"channels": torch.ones(()).expand(2, 10**9, 4, 3, 2, 3)}, "needs about .* GB"),
    ],
)
def test_a_bad_problem_with_samples(changes, message):
    with pytest.raises(ncjt.InputError, match=message):
        sampled("subbands").replace(**changes)


def test_precoders_must_have_one_entry_for_each_subband():
    problem = sampled("subbands")
    calls = [ncjt.rates, ncjt.iterate, ncjt.make_feasible]
    calls += [lambda p, x, m=m: ncjt.solve(p, m, start=x) for m in ("rwmmse", "unfolded")]
    for call, precoders in product(calls, (problem.channels.mH, problem.channels[:, 0].mH)):
        with pytest.raises(ncjt.InputError, match=r"\[B, subbands, I, K, M, N\] = \[2, 3,"):
            call(problem, precoders)


@pytest.mark.parametrize("method", ["fp", "sca", "sdr", "brnb", "inap-admm"])
def test_the_methods_for_one_sample_refuse_more(method):
    options = {"min_rates": 1} if method == "sdr" else {}
    with pytest.raises(ncjt.InputError, match=f"method {method} is for one sample"):
        ncjt.solve(sampled("subcarriers", ue_antennas=1), method, **options)


@pytest.mark.parametrize("method", ["mmse", "rwmmse-lsa", "unfolded"])
def test_one_long_network_that_does_not_fit_is_refused(method, monkeypatch):
    channels = torch.ones(1, 2000, 10, 100, 1, 1, dtype=torch.complex64)
    problem = ncjt.Problem(channels, 1.0, bound="hardening")
    monkeypatch.setattr(memory, "free_bytes", lambda *_: 4 * channels.nbytes)
    with pytest.raises(ncjt.InputError, match=r"F=2000.* needs about [\d,.]+ GB"):
        ncjt.solve(problem, method)
