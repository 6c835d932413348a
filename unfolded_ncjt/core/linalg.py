"""Batched linear algebra whose gradients stay finite on zeros and repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor

TINY = 1e-150
"""Stands in for zero in a denominator; its square is still a normal double."""
RANK_TOLERANCE = 1e-12
"""A link's mode below this share of its strongest, in power, is rounding and carries no stream."""


def energy(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Σ |x|² over `dim`."""
    return inner(values, values, dim)


def inner(left: Tensor, right: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Re Σ conj(x) y over `dim`."""
    return torch.addcmul(left.real * right.real, left.imag, right.imag).sum(dim)


def trace(matrices: Tensor) -> Tensor:
    """The real part of the trace."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def hermitian_part(matrices: Tensor) -> Tensor:
    """(X + Xᴴ) / 2."""
    return (matrices + matrices.mH) / 2


def add_identity(matrices: Tensor, amount: Tensor | float) -> Tensor:
    """X + a I, with one `a` per matrix."""
    shifted = matrices.clone()
    diagonal = shifted.diagonal(dim1=-2, dim2=-1)
    diagonal += amount[..., None] if isinstance(amount, Tensor) else amount
    return shifted


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor, without the read-back to the host that an error check needs."""
    return torch.linalg.cholesky_ex(matrices).L


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """(L Lᴴ)⁻¹ B."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def log_determinant(factor: Tensor) -> Tensor:
    """ln det(L Lᴴ)."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def safe_sqrt(values: Tensor) -> Tensor:
    """√x, with gradient 0 rather than infinity at 0."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def safe_rsqrt(values: Tensor) -> Tensor:
    """1 / √x, and 0 where x vanishes."""
    positive = values > TINY
    return torch.where(positive, values, 1).rsqrt() * positive


class _Eigenvectors(torch.autograd.Function):
    """`eigh` that holds the basis of a repeated eigenvalue still instead of dividing by zero."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> tuple[Tensor, Tensor]:
        # eigh raises on NaN, which has to reach the checks on the result instead.
        values, vectors = torch.linalg.eigh(torch.where(matrices.isfinite(), matrices, 0))
        ctx.save_for_backward(values, vectors)
        ctx.mark_non_differentiable(values)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, _: Tensor, gradient: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., :, None]
        apart = gaps.abs() > 1e-9 * values.abs().amax(-1)[..., None, None] + TINY
        mixing = (vectors.mH @ gradient) * apart / torch.where(apart, gaps, 1)
        return hermitian_part(vectors @ mixing @ vectors.mH)


def principal_axes(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (falling, without gradient) and eigenvectors of Hermitian matrices.

    The largest entry of each eigenvector is made real and positive, so the result does not
    depend on the phase that the library happens to choose.
    """
    values, vectors = _Eigenvectors.apply(matrices)
    # The ramp breaks ties between entries of equal size the same way everywhere.
    ramp = 1 - 1e-3 * torch.arange(vectors.shape[-1], device=vectors.device)[:, None]
    anchor = vectors.gather(-2, (vectors.detach().abs() * ramp).argmax(-2, keepdim=True))
    return values.flip(-1), (vectors * (anchor.conj() / anchor.abs())).flip(-1)


def columns(links: Tensor) -> Tensor:
    """Put an AP's links side by side: [B, I, K, R, N] → [B, I, R, K·N]."""
    return links.mT.flatten(2, 3).mT


def links_of(stacked: Tensor, ues: int) -> Tensor:
    """Undo `columns`: [B, I, R, K·N] → [B, I, K, R, N]."""
    return stacked.mT.unflatten(2, (ues, -1)).mT
