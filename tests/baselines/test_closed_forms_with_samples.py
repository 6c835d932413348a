"""The closed forms under hardening against the cell-free book's, and in subbands."""

from itertools import product

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from common import antenna_powers, defined_rates, sampled

CLOSED_FORMS = ("mrt", "ezf", "rzf", "l-mmse", "mmse")


def by_the_book(problem, method, p):
    """The precoders of the first network for N = 1 and noise 1, normalised over the draws."""
    names = ("channels", "max_power", "serving", "error_power")
    channels, budgets, serving, errors = (getattr(problem, name)[0].numpy() for name in names)
    draws, aps, ues, _, m = channels.shape
    h = channels[:, :, :, 0].conj().swapaxes(2, 3)
    gains, v = (abs(h) ** 2).mean((0, 2)) + errors, np.zeros((draws, aps, ues, m), complex)
    for k in range(ues):
        cluster = np.flatnonzero(serving[:, k])
        for at in [cluster] if method == "mmse" else cluster[:, None]:
            stacked = h[:, at].reshape(draws, -1, ues)
            counted = stacked * {"mrt": 0, "rzf": serving[at[0]]}.get(method, 1)
            leaks = np.repeat(errors[at].sum(1), m) * method.endswith("mmse")
            matrix = p * counted @ counted.conj().mT + np.diag(1 + p * leaks)
            w = np.linalg.solve(matrix, stacked[..., k, None]).reshape(draws, -1, m)
            v[:, at, k] = w / np.sqrt((abs(w) ** 2).sum((1, 2)).mean())
    if method == "mmse":
        omega = (abs(v) ** 2).sum(3).mean(0).max(0)
        q = (omega * (gains * serving).sum(0)) ** -0.5
        powers = q / (serving * (serving @ (q * omega) / budgets)[:, None]).max(0)
    else:
        shares = serving * gains ** (0 if method == "mrt" else 0.5)
        powers = budgets[:, None] * shares / shares.sum(1, keepdims=True)
    return (v * np.sqrt(powers)[..., None])[None, ..., None]


@pytest.mark.parametrize("antennas", [1, 7])
@pytest.mark.parametrize("method", ["mrt", "rzf", "l-mmse", "mmse"])
def test_the_books_precoders_under_hardening(method, antennas):
    sizes = {"networks": 1, "ues": 5, "ue_antennas": 1, "ap_antennas": antennas}
    errors = np.linspace(0, 0.1, 20).reshape(4, 5)
    problem = sampled("hardening", "coherent", noise_power=1, error_power=errors, **sizes)
    solution = ncjt.solve(problem, method, **({} if method == "mrt" else {"uplink_power": 3.0}))
    expected = by_the_book(problem, method, 3)
    np.testing.assert_allclose(solution.precoders.abs(), abs(expected), atol=1e-9)
    np.testing.assert_allclose(solution.rates, defined_rates(problem, expected), 1e-8)


@pytest.mark.parametrize("method", CLOSED_FORMS)
@pytest.mark.parametrize("kind", ["plain", "sites"])
def test_each_subband_is_solved_as_if_it_were_alone(kind, method):
    problem = sampled("subbands", kind)
    whole = ncjt.solve(problem, method)
    parts = [problem.replace(channels=part) for part in problem.channels.split(2, 1)]
    solutions = [ncjt.solve(part, method) for part in parts]
    rates = sum(part.samples * one.rates for part, one in zip(parts, solutions, strict=True)) / 5
    torch.testing.assert_close(whole.rates, rates)
    for number, (part, one) in enumerate(zip(parts, solutions, strict=True)):
        spent = antenna_powers(part, whole.precoders[:, number, None])
        np.testing.assert_allclose(spent, antenna_powers(part, one.precoders), atol=1e-9)


@pytest.mark.parametrize("kind, method", [*product(["plain", "coherent"], CLOSED_FORMS)])
def test_a_ues_choice_of_basis_changes_nothing_under_hardening(kind, method):
    problem = sampled("hardening", kind)
    turn = torch.tensor([[0.6, 0.8j], [0.8, -0.6j]], dtype=torch.complex128)
    turned = ncjt.solve(problem.replace(channels=turn @ problem.channels), method)
    torch.testing.assert_close(turned.rates, ncjt.solve(problem, method).rates)
