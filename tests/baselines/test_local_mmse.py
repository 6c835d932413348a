"""`rzf` and `l-mmse` against the definitions of the cell-free book, in its notation."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from common import arrays, small


def by_the_book(problem, uplink_power, mmse):
    """w = v / ‖v‖ with v = (Σ p (ĥĥᴴ + C) + σ² I)⁻¹ ĥ, and powers in proportion to √β."""
    channels, noise, budgets, _, serving = arrays(problem)
    errors, precoders = problem.error_power.numpy(), np.zeros(channels.mT.shape, complex)
    for ap, served in enumerate(serving):
        h, identity = channels[ap, :, 0].conj().T, np.eye(channels.shape[3])
        included = h if mmse else h[:, served]
        matrix = included @ included.conj().T + mmse * errors[ap].sum() * identity
        v = np.linalg.solve(uplink_power * matrix + noise[0] * identity, h[:, served])
        roots = np.sqrt((abs(h) ** 2).mean(0) + errors[ap])[served]
        w = v / np.linalg.norm(v, axis=0) * np.sqrt(budgets[ap] * roots / roots.sum())
        precoders[ap, served, :, 0] = w.T
    return precoders


@pytest.mark.parametrize("method", ["rzf", "l-mmse"])
@pytest.mark.parametrize("antennas", [2, 12])
def test_the_books_precoders(method, antennas):
    problem = small(ues=6, ue_antennas=1, ap_antennas=antennas, spread=1, pilots=3, max_power=0.2)[
        0
    ]
    found = ncjt.solve(problem, method, uplink_power=0.1, stream_limit=False).precoders
    np.testing.assert_allclose(found, by_the_book(problem, 0.1, method == "l-mmse"), atol=1e-9)


def test_at_low_snr_with_equal_powers_rzf_is_mrt():
    problem = small(snr_db=-90)
    found = ncjt.solve(problem, "rzf", power_exponent=0, streams=1).precoders
    torch.testing.assert_close(
        found, ncjt.solve(problem, "mrt", streams=1).precoders, atol=1e-6, rtol=0
    )


def test_at_high_snr_local_mmse_leaks_nothing_to_any_ue():
    problem = small(snr_db=80)
    received = torch.einsum(
        "biknm,bilmd->bklind", problem.channels, ncjt.solve(problem, "l-mmse").precoders
    )
    powers = received.abs().square().sum((3, 4, 5))
    assert (powers * (1 - torch.eye(4))).sum() < 1e-12 * powers.sum()
