"""Stating, scoring and repairing precoders under coherent groups and antenna limits."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.scoring.feasibility import violations

import general
from common import KINDS, assert_within_budgets, gaussian, labels, shared, streams_per_ue

ORACLES = {"sic": general.rates, "linear": general.linear_rates}


def any_precoders(problem, columns=2, seed=0):
    """Some links are silent, and they differ between the networks."""
    generator, (batch, aps, ues, _, antennas) = np.random.default_rng(seed), problem.shape
    sending = generator.random((batch, aps, ues, 1, 1)) > 0.35
    return torch.tensor(gaussian(generator, batch, aps, ues, antennas, columns) * sending)


def by_definition(problem, precoders, mode, receiver):
    fields = problem.channels, precoders, problem.noise_power, problem.error_power
    return [
        ORACLES[receiver](H[None], P[None], noise, labels(problem, mode), error=error)
        for H, P, noise, error in zip(*(x.numpy() for x in fields), strict=True)
    ]


@pytest.mark.parametrize("receiver", ORACLES)
@pytest.mark.parametrize("kind", KINDS)
def test_rates_are_those_of_the_definition(kind, receiver):
    errors = np.random.default_rng(1).uniform(0, 0.05, (5, 4, 3))
    for error, columns in ((0, 2), (errors, 1), (errors, 5)):
        problem = shared(kind, 5, error_power=error)
        precoders = any_precoders(problem, columns)
        precoders[1], precoders[2, :, 0] = 0, 0
        for mode in (None, "ncjt", "cjt", *(["partial"] if "sites" in kind else [])):
            expected = by_definition(problem, precoders, mode, receiver)
            for precision, error in (("double", 1e-10), ("single", 1e-4)):
                found = ncjt.rates(problem, precoders, mode, precision, receiver=receiver)
                np.testing.assert_allclose(found, expected, atol=error)
            alone = ncjt.rates(problem[3], precoders[3], mode, receiver=receiver)
            np.testing.assert_allclose(alone, expected[3], atol=1e-10)


@pytest.mark.parametrize("receiver", ORACLES)
def test_rates_with_unequal_arrays(receiver):
    generator = np.random.default_rng(0)
    links = [[gaussian(generator, 2, n, m) for n in (1, 3, 2)] for m in (2, 4, 1)]
    problem = ncjt.Problem.from_links(links, 0.1, coherent=[0, 1, 0], error_power=0.01)
    present = torch.arange(4) < problem.ap_antennas[:, None]
    precoders = any_precoders(problem, 3) * present[:, None, :, None]
    found = ncjt.rates(problem, precoders, receiver=receiver)
    np.testing.assert_allclose(found, by_definition(problem, precoders, None, receiver), atol=1e-10)


def test_a_linear_receiver_keeps_its_digits_at_high_snr():
    problem = ncjt.Problem(np.eye(2)[None, None], 1e-13)
    found = ncjt.rates(problem, np.eye(2)[None, None], receiver="linear")
    assert found.item() == pytest.approx(2 * np.log2(1e13), rel=1e-12)


@pytest.mark.parametrize(
    "name, value",
    [
        *(("coherent", x) for x in (1, 0, "yes", [0, 1], [[0, 0, 1, 1]], [True] * 4, [0j] * 4)),
        *(("coherent", [0, 0, 1, x]) for x in (0.5, np.nan, np.inf, None)),
        *(("max_antenna_power", x) for x in (-1, np.nan, -np.inf, 1j, "1", [1, 1], [])),
        ("max_antenna_power", np.ones((3, 4, 3))),
    ],
)
def test_bad_arguments_are_refused_by_name(name, value):
    with pytest.raises(ncjt.InputError, match=name):
        shared(None, **{name: value})


def test_bad_modes_and_receivers_are_refused():
    problem = shared("coherent")
    for options, message in (
        ({"mode": "partial"}, "not partly coherent"),
        ({"mode": "coherent"}, "mode"),
        ({"receiver": "mmse"}, "receiver"),
    ):
        with pytest.raises(ncjt.InputError, match=message):
            ncjt.rates(problem, any_precoders(problem), **options)


def test_groups_and_limits_stay_with_the_problem():
    problem = shared("sites and antennas", 3, true_channels=shared(None, 3, seed=1).channels)
    for other in (problem.replace(weights=2), problem.to(torch.complex64), problem.truth):
        assert other.coherent.tolist() == [1, 1, 0, 0]
        assert torch.equal(other.max_antenna_power, problem.max_antenna_power)
    assert torch.equal(problem[1].max_antenna_power, problem.max_antenna_power[1])
    plain = problem.replace(coherent=False, max_antenna_power=None)
    assert torch.equal(ncjt.solve(plain, "ezf").rates, ncjt.solve(shared(None, 3), "ezf").rates)
    for limit in (1, np.float32(0.5), [1, 2, np.inf], np.ones((4, 1)), torch.ones(3, 1, 1)):
        assert problem.replace(max_antenna_power=limit).max_antenna_power.shape == (3, 4, 3)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("kind", KINDS)
def test_make_feasible_meets_every_constraint_and_then_changes_nothing(kind, dtype):
    problem = shared(kind, 4).to(dtype)
    found = ncjt.make_feasible(problem, any_precoders(problem, 3).to(dtype))
    assert_within_budgets(problem, found, 1e-12 if dtype == torch.complex128 else 1e-6)
    assert (found[~problem.serving] == 0).all()
    assert streams_per_ue(found, labels(problem)).max() == 2
    assert not any(broken.any() for broken in violations(problem, found).values())
    torch.testing.assert_close(ncjt.make_feasible(problem, found), found)


def test_make_feasible_keeps_the_streams_that_are_strongest_in_a_whole_group():
    problem = ncjt.Problem(np.ones((3, 1, 1, 1)), max_power=100, coherent=[0, 1, 0])
    given = np.array([[3, 0], [4, 1], [3, 4]]).reshape(3, 1, 1, 2)
    assert ncjt.make_feasible(problem, given).flatten().tolist() == [3, 0, 0, 0, 3, 0]


def test_make_feasible_scales_the_antennas_and_then_the_ap():
    problem = ncjt.Problem(np.ones((1, 1, 1, 3)), max_power=2.5, max_antenna_power=[0, 1, np.inf])
    given = torch.tensor([1, 5j, -3]).view(1, 1, 3, 1)
    np.testing.assert_allclose(ncjt.make_feasible(problem, given).flatten(), [0, 0.5j, -1.5])
    assert violations(problem.as_batch(), 0.1 * given[None])["antenna power"].all()
