"""Our stand-ins for eigh and qr against LAPACK, and the derivatives that are written by hand."""

import numpy as np
import pytest
import torch

from unfolded_ncjt.core.eigen import principal_axes
from unfolded_ncjt.core.linalg import add_identity, gram, orthonormal_rows, solve_positive

from common import gaussian


def hermitian_cases(size):
    """Plain, graded, of rank one, with repeated eigenvalues, the identity and zero."""
    draws = torch.tensor(gaussian(np.random.default_rng(size), 4, 50, size, size))
    unitary = torch.linalg.qr(draws[0]).Q
    graded = unitary * torch.logspace(0, -5, size)
    repeated = unitary * (torch.arange(size) // 2 + 1)
    identity = torch.eye(size)[None] + 0j
    return gram(
        torch.cat(
            [
                draws[1],
                graded,
                draws[2, ..., :1].expand_as(graded),
                repeated,
                identity,
                0 * identity,
            ]
        )
    )


@pytest.mark.parametrize("size", range(1, 10))
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-8), (torch.complex64, 2e-3)])
def test_principal_axes_match_lapack(size, dtype, error):
    matrices = hermitian_cases(size)
    values, vectors = principal_axes(matrices.to(dtype))
    values, vectors = values.double(), vectors.to(matrices.dtype)
    expected = torch.linalg.eigvalsh(matrices).flip(-1)
    bound = error * expected[:, :1]
    assert ((values - expected).abs() <= bound).all()
    assert ((matrices @ vectors - vectors * values[:, None]).abs().amax(1) <= bound).all()
    assert (gram(vectors) - torch.eye(size)).abs().max() < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-11), (torch.complex64, 1e-4)])
def test_orthonormal_rows_span_the_rows_and_lengthen_nothing(dtype, error):
    rows = torch.tensor(gaussian(np.random.default_rng(0), 4, 6, 9))
    rows[1, 3], rows[2, 1] = rows[1, 0], 0
    rows[3] *= torch.logspace(5, -5, 6)[:, None]
    basis = orthonormal_rows(rows.to(dtype)).to(rows.dtype)
    assert ((rows @ basis.mH @ basis - rows).norm(dim=2) <= error * rows.norm(dim=2)).all()
    assert torch.linalg.matrix_norm(basis, 2).max() <= 1


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # forward mode uses it inside torch
def test_first_second_and_forward_derivatives():
    generator = np.random.default_rng(1)
    inputs = [torch.tensor(gaussian(generator, 2, 3, n), requires_grad=True) for n in (4, 2)]

    def solved(rows, right):
        return solve_positive(add_identity(gram(rows), 1.0), right)

    assert torch.autograd.gradcheck(solved, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solved, inputs)
    assert torch.autograd.gradcheck(lambda rows: principal_axes(gram(rows))[1], inputs[:1])
