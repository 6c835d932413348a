"""Batched linear algebra whose gradients stay finite on zeros."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .precision import rounding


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
    """Count the failures of `cholesky` in this block and thread, less those of an inner block."""
    outer, _COUNTING.failures = _COUNTING.failures, (failures := Failures())
    try:
        yield failures
    finally:
        _COUNTING.failures = outer


def energy(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Σ |x|² over `dim`."""
    parts = torch.view_as_real(values.resolve_conj())
    return _sum_parts(parts * parts, dim)


def inner(left: Tensor, right: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Re Σ conj(x) y over `dim`."""
    parts = torch.view_as_real(left.resolve_conj()) * torch.view_as_real(right.resolve_conj())
    return _sum_parts(parts, dim)


def _sum_parts(parts: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Sum over `dim`, and over the last axis, which holds real and imaginary parts."""
    last = parts.ndim - 1
    axes = [axis % last for axis in ((dim,) if isinstance(dim, int) else dim)]
    if last - 1 in axes:
        return parts.sum([*axes, last])
    # torch sums slowly over a short last axis, so that one is left until little remains.
    real, imaginary = parts.sum(axes).unbind(-1)
    return real + imaginary


def trace(matrices: Tensor) -> Tensor:
    """The real part of the trace."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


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
    factor, status = torch.linalg.cholesky_ex(matrices)
    if _COUNTING.failures is not None:
        _COUNTING.failures.statuses.append(status)
    return factor


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """(L Lᴴ)⁻¹ B."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def whitener(matrices: Tensor, factor: Tensor | None = None) -> Tensor:
    """T = L⁻¹ for positive definite A = L Lᴴ, without gradient. The `factor` L may be known."""
    factor = cholesky(matrices.detach()) if factor is None else factor.detach()
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False, left=False)


def solve_positive(matrices: Tensor, right: Tensor, factor: Tensor | None = None) -> Tensor:
    """A⁻¹B for positive definite A, whose `factor` may be known."""
    return _Solve.apply(matrices, right, whitener(matrices, factor))


class _Solve(torch.autograd.Function):
    """X = Tᴴ(T B), with dX = A⁻¹(dB − dA X), so that the backward pass is products alone."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor, right: Tensor, whitening: Tensor) -> Tensor:
        return product(whitening.mH, product(whitening, right))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], inputs[2], output)
        ctx.save_for_forward(inputs[0], inputs[2], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        matrices, whitening, solution = ctx.saved_tensors
        # With gradients on, a second derivative may follow.
        solve = _Solve.apply if torch.is_grad_enabled() else _Solve.forward
        solved = solve(matrices, gradient, whitening)
        return (solved @ solution.mH).neg_(), solved, None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> Tensor:
        matrices, whitening, solution = ctx.saved_tensors
        return _Solve.apply(matrices, changes[1] - changes[0] @ solution, whitening)


def gram(rows: Tensor) -> Tensor:
    """X Xᴴ."""
    return rows @ rows.mH


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, laid out column by column, and so is the gradient of `right`.

    Beams are kept that way. Work on single streams is several times slower across mixed layouts.
    """
    return (right.mT @ left.mT).mT


def orthonormal_rows(rows: Tensor) -> Tensor:
    """Gram–Schmidt on the rows of [..., n, M], as two passes of shifted Cholesky QR.

    On CUDA, torch's `qr` takes the matrices one by one. The shift makes sure that the factor
    exists: a row that depends on earlier ones comes out near zero, and no vector is lengthened.
    """
    limits = torch.finfo(rows.dtype)
    # At unit length, a weak row is not lost in the shift.
    rows = rows * energy(rows, -1).clamp(min=limits.tiny).rsqrt()[..., None]
    for _ in range(2):
        overlaps = gram(rows)
        shift = 4 * limits.eps * (1 + energy(overlaps, (-2, -1)).sqrt())
        rows = whitener(add_identity(overlaps, shift)) @ rows
    return rows


def projected(rows: Tensor, vectors: Tensor) -> Tensor:
    """Xᴴ(X Xᴴ)⁺X `vectors`, the part of each column that the `rows` X do not map to zero."""
    rows = orthonormal_rows(rows)
    # The overlaps are an identity in value, but they carry a part of the derivative.
    overlaps = add_identity(gram(rows), rounding(rows).rank_tolerance)
    return rows.mH @ solve_positive(overlaps, rows @ vectors)


def log_determinant(factor: Tensor) -> Tensor:
    """ln det(L Lᴴ)."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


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
