"""Batched linear algebra whose gradients stay finite on zeros."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..support.backward import with_backward
from ..support.derivatives import is_followed
from ..support.devices import factorised
from ..support.tracing import is_readable
from . import fused
from .precision import rounding

WELL_CONDITIONED = 4.0
"""One pass of Cholesky QR will do for n unit rows whose Gram matrix has tr G⁻¹ / n below this."""
LARGEST_LU = 16
"""On CUDA, torch hands the LU factors of larger matrices to MAGMA, and the host waits for that."""


class Failures:
    """The status codes of the factorisations in a block, which stay on their device."""

    def __init__(self) -> None:
        self.statuses: list[Tensor] = []

    @property
    def count(self) -> Tensor | int:
        """How many matrices were not positive definite once rounded."""
        if not self.statuses:
            return 0
        device = self.statuses[0].device
        return torch.cat([codes.flatten().to(device) for codes in self.statuses]).ne(0).sum()


class _Counting(threading.local):
    failures: Failures | None = None


_COUNTING = _Counting()


@contextlib.contextmanager
def counting_failures() -> Iterator[Failures]:
    """Count the failures of `cholesky` in this block and thread, less those of an inner block.

    Compiled code counts none.
    """
    if torch.compiler.is_compiling():
        yield Failures()
        return
    outer, _COUNTING.failures = _COUNTING.failures, (failures := Failures())
    try:
        yield failures
    finally:
        _COUNTING.failures = outer


def energy(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Σ |x|² over `dim`."""
    if fused.takes(values):
        return _fused_energy(_to_last(values, dim))
    parts = torch.view_as_real(values.resolve_conj())
    return _sum_parts(parts * parts, dim)


def inner(left: Tensor, right: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Re Σ conj(x) y over `dim`."""
    if fused.takes(left, right) and left.shape == right.shape:
        return _fused_inner(_to_last(left, dim), _to_last(right, dim))
    parts = torch.view_as_real(left.resolve_conj()) * torch.view_as_real(right.resolve_conj())
    return _sum_parts(parts, dim)


def _to_last(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    if isinstance(dim, int):
        return values.movedim(dim, -1)
    return values.movedim(dim, tuple(range(-len(dim), 0))).flatten(-len(dim))


@with_backward(lambda gradient, values: (values * (2 * gradient[..., None]),))
def _fused_energy(values: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    return fused.inner(values, values), (values,)


@with_backward(lambda gradient, x, y: (y * gradient[..., None], x * gradient[..., None]))
def _fused_inner(left: Tensor, right: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    return fused.inner(left, right), (left, right)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for batches of matrices, which a GPU takes by a kernel if they are thin."""
    if fused.takes(left, right) and min(*left.shape[-2:], right.shape[-1]) <= fused.THIN:
        return _fused_matmul(left, right)
    return left @ right


def _matmul_backward(
    gradient: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    return (
        _laid_out_like(left, gradient, right.mH) if left.requires_grad else None,
        _laid_out_like(right, left.mH, gradient) if right.requires_grad else None,
    )


def _laid_out_like(like: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return (matmul if like.stride(-1) == 1 else product)(left, right)


@with_backward(_matmul_backward)
def _fused_matmul(left: Tensor, right: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    return fused.matmul(left, right), (left, right)


def _sum_parts(parts: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Sum over `dim`, and over the last axis, which holds real and imaginary parts."""
    last = parts.ndim - 1
    axes = [axis % last for axis in ((dim,) if isinstance(dim, int) else dim)]
    if last - 1 in axes:
        return parts.sum([*axes, last])
    # torch sums slowly over a short last axis, so that one is left until little remains.
    real, imaginary = parts.sum(axes).unbind(-1)
    return real + imaginary


def diagonal(matrices: Tensor, first: int, second: int) -> Tensor:
    """`torch.diagonal` of two axes, counted from the front.

    Compiled code takes it of the real pairs. Inductor loses track of a write to a complex diagonal
    (seen in torch 2.13 and 2.16), and the backward pass has one.
    """
    if not (torch.compiler.is_compiling() and matrices.is_complex()):
        return matrices.diagonal(dim1=first, dim2=second)
    pairs = torch.view_as_real(matrices.resolve_conj()).diagonal(dim1=first, dim2=second)
    return torch.complex(*pairs.unbind(-2))


def real_diagonal(matrices: Tensor) -> Tensor:
    """The real parts [..., n] of the diagonals."""
    return diagonal(matrices, matrices.ndim - 2, matrices.ndim - 1).real


def trace(matrices: Tensor) -> Tensor:
    """The real part of the trace."""
    return real_diagonal(matrices).sum(-1)


def hermitian_part(matrices: Tensor) -> Tensor:
    """(X + Xᴴ) / 2."""
    return (matrices + matrices.mH) / 2


def add_identity(matrices: Tensor, amount: Tensor | float) -> Tensor:
    """X + a I, with one `a` per matrix."""
    if isinstance(amount, Tensor):
        return add_diagonal(matrices, amount[..., None])
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.add(matrices, identity, alpha=amount)


def add_diagonal(matrices: Tensor, diagonals: Tensor) -> Tensor:
    """X + diag(d), with one d [..., n] per matrix, or one value [..., 1] for its whole diagonal."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.addcmul(matrices, diagonals[..., None], identity)


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor, without the read-back to the host that an error check needs."""
    if torch.compiler.is_compiling():
        return _compiled_cholesky(matrices)
    factor, status = factorised(torch.linalg.cholesky_ex, matrices)
    _count(status)
    return factor


def _count(status: Tensor) -> None:
    if _COUNTING.failures is not None:
        _COUNTING.failures.statuses.append(status)


def _compiled_cholesky(matrices: Tensor) -> Tensor:
    """L + L Φ(L⁻¹ dA L⁻ᴴ), where dA is zero in value, and Φ is the lower half of a matrix.

    torch's own backward pass writes to a complex `diagonal`.
    """
    factor = factorised(torch.linalg.cholesky_ex, matrices.detach())[0]
    if not is_followed(matrices):
        return factor
    inverse = _inverted(factor)
    change = inverse @ hermitian_part(matrices - matrices.detach()) @ inverse.mH
    return factor + factor @ (change.tril() + change.tril(-1)) / 2


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """(L Lᴴ)⁻¹ B."""
    half = factorised(torch.linalg.solve_triangular, factor, right, upper=False)
    return factorised(torch.linalg.solve_triangular, factor.mH, half, upper=True)


def whitener(matrices: Tensor) -> Tensor:
    """T = L⁻¹ for positive definite A = L Lᴴ."""
    if fused.takes(matrices) and matrices.shape[-1] <= fused.LARGEST_WHITENER:
        return _fused_whitener(matrices)
    return _inverted(cholesky(matrices))


def _whitener_backward(gradient: Tensor, whitening: Tensor) -> tuple[Tensor]:
    """dT = −Φ(T dA Tᴴ) T, with the Φ of `_compiled_cholesky`."""
    change = matmul(gradient, whitening.mH)
    change = hermitian_part(change.tril() + change.tril(-1)) / -2
    return (matmul(whitening.mH, matmul(change, whitening)),)


@with_backward(_whitener_backward)
def _fused_whitener(matrices: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    whitening, status = fused.whitener(matrices)
    _count(status)
    return whitening, (whitening,)


def _inverted(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return factorised(torch.linalg.solve_triangular, factor, identity, upper=False, left=False)


def solve_general(matrices: Tensor, right: Tensor) -> Tensor:
    """A⁻¹B for any invertible A, without the read-back that an error check needs."""
    return factorised(torch.linalg.solve_ex, matrices, right)[0]


def solve_by_blocks(matrices: Tensor, right: Tensor, block: int) -> Tensor:
    """`solve_general` for A = I + P G, where P is block diagonal, and both P and G are ⪰ 0.

    On a GPU it eliminates a few blocks of `block` rows at a time. Each Schur complement has the
    same form, so no pivot is needed from another block.
    """
    size = matrices.shape[-1]
    parts = -(-size // max(LARGEST_LU // block * block, block))
    if matrices.is_cpu or parts == 1:
        return solve_general(matrices, right)
    first = -(-size // block // parts) * block
    top, bottom = torch.cat([matrices, right], -1).split([first, size - first], -2)
    top = solve_general(top[..., :first], top[..., first:])
    bottom = bottom[..., first:] - bottom[..., :first] @ top
    rest = solve_by_blocks(bottom[..., : size - first], bottom[..., size - first :], block)
    return torch.cat([top[..., size - first :] - top[..., : size - first] @ rest, rest], -2)


def solve_positive(matrices: Tensor, right: Tensor, whitening: Tensor | None = None) -> Tensor:
    """A⁻¹B = Tᴴ(T B) for positive definite A with the batch axes of B. T is its `whitener`."""
    return _solve_positive(matrices, right, whitening)


def _solve_backward(
    gradient: Tensor, matrices: Tensor, whitening: Tensor, solution: Tensor
) -> tuple[Tensor, Tensor]:
    solved = solve_positive(matrices, gradient, whitening)
    return matmul(solved, solution.mH).neg_(), solved


@with_backward(_solve_backward)
def _solve_positive(
    matrices: Tensor, right: Tensor, known: Tensor | None
) -> tuple[Tensor, tuple[Any, ...]]:
    whitening = whitener(matrices) if known is None else known
    if fused.takes(right):
        solution = product(whitening.mH, product(whitening, right))
        return solution, (matrices, whitening, solution)
    # It is transposed, as in `product`. With one batch axis, `bmm` takes half the calls.
    *batch, size, count = right.shape
    flat, rows = whitening.reshape(-1, size, size), right.mT.reshape(-1, count, size)
    solution = rows.bmm(flat.mT).bmm(flat.conj()).view(*batch, count, size).mT
    return solution, (matrices, whitening, solution)


def _inverse_forms_backward(
    gradient: Tensor, vectors: Tensor, whitening: Tensor
) -> tuple[Tensor, Tensor]:
    solved = matmul(whitening.mH, matmul(whitening, vectors))
    weighted = solved * gradient.unsqueeze(-2).to(solved.dtype)
    return matmul(weighted, solved.mH).neg_(), weighted + weighted


@with_backward(_inverse_forms_backward)
def inverse_forms(
    matrices: Tensor, vectors: Tensor, whitening: Tensor
) -> tuple[Tensor, tuple[Any, ...]]:
    """xᴴA⁻¹x = ‖T x‖² of each column, where `whitening` is the `whitener` T of A."""
    return energy(matmul(whitening, vectors), -2), (vectors, whitening)


@with_backward(lambda gradient, rows: (matmul(gradient + gradient.mH, rows),))
def gram(rows: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    """X Xᴴ."""
    return matmul(rows, rows.mH), (rows,)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, laid out column by column, and so is the gradient of `right`.

    Beams are kept that way. Work on single streams is several times slower across mixed layouts.
    """
    return matmul(right.mT, left.mT).mT


def orthonormal_rows(rows: Tensor) -> Tensor:
    """Gram–Schmidt on the rows of [..., n, M], as up to two passes of shifted Cholesky QR.

    On CUDA, torch's `qr` takes the matrices one by one. The shift makes sure that the factor
    exists: a row that depends on earlier ones comes out near zero, and no vector is lengthened.
    """
    # At unit length, a weak row is not lost in the shift.
    rows = rows * energy(rows, -1).clamp(min=torch.finfo(rows.dtype).tiny).rsqrt()[..., None]
    rows, whitening = _cholesky_qr(rows)
    will_do = energy(whitening, (-2, -1)) < WELL_CONDITIONED * rows.shape[-2]
    if is_readable(will_do) and torch.equal(will_do, torch.ones_like(will_do)):
        return rows
    return torch.where(will_do[..., None, None], rows, _cholesky_qr(rows)[0])


def _cholesky_qr(rows: Tensor) -> tuple[Tensor, Tensor]:
    overlaps = gram(rows)
    shift = 4 * torch.finfo(rows.dtype).eps * (1 + energy(overlaps, (-2, -1)).sqrt())
    whitening = whitener(add_identity(overlaps, shift))
    return whitening @ rows, whitening


def projected(rows: Tensor, vectors: Tensor) -> Tensor:
    """Xᴴ(X Xᴴ)⁺X `vectors`, the part of each column that the `rows` X do not map to zero."""
    rows = orthonormal_rows(rows)
    # The overlaps are an identity in value, but they carry a part of the derivative.
    overlaps = add_identity(gram(rows), rounding(rows).rank_tolerance)
    return rows.mH @ solve_positive(overlaps, rows @ vectors)


def log_determinant(factor: Tensor) -> Tensor:
    """ln det(L Lᴴ)."""
    return 2 * real_diagonal(factor).log().sum(-1)


@with_backward(lambda gradient, whitening: (gram(whitening.mH) * gradient[..., None, None],))
def log_determinant_of(matrices: Tensor, whitening: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    """ln det A, where `whitening` is its `whitener`."""
    return -log_determinant(whitening), (whitening,)


def safe_sqrt(values: Tensor) -> Tensor:
    """√x, with gradient 0 rather than infinity at 0."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def safe_rsqrt(values: Tensor) -> Tensor:
    """1 / √x, and 0 where x vanishes."""
    tiny = rounding(values).tiny
    return values.clamp(min=tiny).rsqrt() * (values > tiny)


def columns(links: Tensor) -> Tensor:
    """Put the links of each UE side by side: [B, K, L, R, N] → [B, K, R, L·N]. Likewise by AP."""
    return links.mT.flatten(2, 3).mT


def links_of(stacked: Tensor, links: int) -> Tensor:
    """Undo `columns`: [B, K, R, L·N] → [B, K, L, R, N]."""
    return stacked.mT.unflatten(2, (links, -1)).mT


def ranks(values: Tensor, dim: int) -> Tensor:
    """The place of each entry along `dim`: 0 for the largest, ties in index order."""
    return values.argsort(dim=dim, descending=True, stable=True).argsort(dim=dim)
