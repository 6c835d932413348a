"""Our stand-ins for eigh and qr against LAPACK, and the derivatives that are written by hand."""

import numpy as np
import pytest
import torch

from unfolded_ncjt.numerics import eigen
from unfolded_ncjt.numerics.eigen import principal_axes
from unfolded_ncjt.numerics.indexing import rows_at
from unfolded_ncjt.numerics.linalg import (
    add_identity,
    gram,
    inverse_forms,
    log_determinant_of,
    orthonormal_rows,
    solve_positive,
    whitener,
)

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


@pytest.mark.parametrize(
    ("size", "largest"), [*((size, 8) for size in range(1, 10)), (9, 16), (12, 16), (16, 16)]
)
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-8), (torch.complex64, 2e-3)])
def test_principal_axes_match_lapack(size, largest, dtype, error, monkeypatch):
    monkeypatch.setattr(eigen, "LARGEST", largest)  # at 16, the CPU sweeps as a GPU does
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


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_orthonormal_rows_do_not_depend_on_their_batch(dtype):
    """The first matrix needs one pass, and the second two."""
    rows = torch.tensor(gaussian(np.random.default_rng(0), 2, 4, 32)).to(dtype)
    rows[1, 3] = rows[1, 0] + 1e-2 * rows[1, 3]
    basis = orthonormal_rows(rows)
    assert torch.equal(basis[:1], orthonormal_rows(rows[:1]))
    assert (gram(basis) - torch.eye(4)).abs().max() < 100 * torch.finfo(dtype).eps


BY_HAND = {
    "solve": lambda matrices, right: solve_positive(matrices, right, whitener(matrices)),
    "forms": lambda matrices, right: inverse_forms(matrices, right, whitener(matrices)),
    "determinant": lambda matrices, _: log_determinant_of(matrices, whitener(matrices)),
    "rows": lambda matrices, right: rows_at(matrices @ right, torch.tensor([[1, 0, 1]])),
}


@pytest.mark.filterwarnings("ignore:.*(torch.jit.script|_vmap_internals)")  # inside gradcheck
@pytest.mark.parametrize("name", BY_HAND)
def test_a_backward_pass_by_hand_gives_the_finite_differences(name):
    generator = np.random.default_rng(2)
    rows = torch.tensor(gaussian(generator, 2, 3, 4), requires_grad=True)

    def call(rows):  # both arguments come from the same tensor
        return BY_HAND[name](add_identity(gram(rows), 1.0), rows[..., :2])

    assert torch.autograd.gradcheck(call, rows, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(call, rows)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # forward mode uses it inside torch
def test_first_second_and_forward_derivatives():
    generator = np.random.default_rng(1)
    inputs = [torch.tensor(gaussian(generator, 2, 3, n), requires_grad=True) for n in (4, 2)]

    def solved(rows, right):
        return solve_positive(add_identity(gram(rows), 1.0), right)

    assert torch.autograd.gradcheck(solved, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solved, inputs)
    assert torch.autograd.gradcheck(lambda rows: principal_axes(gram(rows))[1], inputs[:1])
