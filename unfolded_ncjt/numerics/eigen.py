"""Eigenvectors of many small Hermitian matrices, in a fixed number of operations.

On CUDA, torch's `eigh` waits for the device. These never do, and take any batch size.
"""

import torch
from torch import Tensor

from ..support.derivatives import is_followed
from ..support.devices import factorised
from ..support.tracing import constant
from . import fused
from .linalg import (
    add_identity,
    energy,
    gram,
    hermitian_part,
    matmul,
    real_diagonal,
    solve_positive,
)
from .precision import rounding

LARGEST, LARGEST_ON_GPU = 8, 16
"""Above this size the rotations are too many, and torch's `eigh` takes over."""
SQUARINGS = 22, 36
"""In single and double precision, so many tell two eigenvalues apart that are not a `tie`."""
SWEEPS = {2: (1, 1), 3: (3, 5), 4: (3, 5), 5: (4, 6), 6: (5, 7), 7: (5, 9), 8: (5, 9)}
SWEEPS |= dict.fromkeys(range(LARGEST + 1, LARGEST_ON_GPU + 1), (8, 14))
"""By size, in single and in double precision.

Double precision reaches rounding error. Single precision leaves angles below 1e-3, which misplace
a millionth of a link's power.
"""


def principal_axes(matrices: Tensor, may_wait: bool = False) -> tuple[Tensor, Tensor]:
    """Eigenvalues (falling, without gradient) and eigenvectors of Hermitian matrices.

    The largest entry of each eigenvector is made real and positive, so the result does not
    depend on the phase that the method happens to choose. A caller that `may_wait` for the device
    gets `eigh` on the CPU, which is quicker for a few matrices.
    """
    size = matrices.shape[-1]
    fixed = matrices.detach()
    if size == 1:
        return fixed.real[..., 0], torch.ones_like(fixed)
    if (may_wait or size > LARGEST) if fixed.is_cpu else size > LARGEST_ON_GPU:
        # eigh raises on NaN, which has to reach the checks on the result instead.
        values, vectors = factorised(torch.linalg.eigh, torch.where(fixed.isfinite(), fixed, 0))
    else:
        values, vectors = _jacobi(fixed)
    values, order = values.sort(dim=-1, descending=True, stable=True)
    vectors = vectors.gather(-1, order[..., None, :].expand_as(vectors))
    if is_followed(matrices):
        vectors = _to_first_order(values, vectors, matrices - fixed)
    return values, _with_real_peaks(vectors)


def strongest_axes(matrices: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` of the `principal_axes` of matrices ⪰ 0 of any size.

    A GPU finds each as the limit of repeated squaring, and then projects it out. That is far less
    work than rotating all the axes.
    """
    if matrices.is_cpu or count >= matrices.shape[-1]:
        values, vectors = principal_axes(matrices, may_wait=True)
        return values[..., :count], vectors[..., :count]
    rest, found = matrices.detach(), []
    for _ in range(count):
        axis = _strongest_axis(rest)
        found.append(((axis.mH @ rest @ axis).real[..., 0], axis))
        others = add_identity(-gram(axis), 1.0)
        rest = hermitian_part(others @ rest @ others)
    values, vectors = (torch.cat(parts, -1) for parts in zip(*found, strict=True))
    if is_followed(matrices):
        change, limits = matrices - matrices.detach(), rounding(values)
        # Each vector v also turns towards the rest, by (λ I − rest)⁻¹ of its change there.
        outward = add_identity(-gram(vectors), 1.0) @ change @ vectors
        shifts = values.clamp(min=0) + limits.tie * values[..., :1] + limits.tiny
        turns = solve_positive(add_identity(-rest[..., None, :, :], shifts), outward.mT[..., None])
        vectors = _to_first_order(values, vectors, change) + turns[..., 0].mT
    return values, _with_real_peaks(vectors)


def _strongest_axis(matrices: Tensor) -> Tensor:
    """The first eigenvector [..., n, 1], to which each column of a high power is parallel."""
    tiny = torch.finfo(matrices.dtype).tiny
    for _ in range(SQUARINGS[1 if matrices.dtype == torch.complex128 else 0]):
        scale = energy(matrices, (-2, -1)).clamp(min=tiny).rsqrt()
        matrices = gram(matrices * scale[..., None, None])
    longest = real_diagonal(matrices).argmax(-1)[..., None, None]
    column = matrices.gather(-1, longest.expand_as(matrices[..., :1]))
    return column * energy(column, -2).clamp(min=tiny).rsqrt()[..., None]


def _with_real_peaks(vectors: Tensor) -> Tensor:
    # The ramp breaks ties between entries of equal size the same way everywhere.
    size, sizes = vectors.shape[-2], vectors.detach().real.hypot(vectors.detach().imag)
    ramp = torch.linspace(1, 1 - 1e-3 * (size - 1), size, dtype=sizes.dtype, device=sizes.device)
    largest = (sizes * ramp[:, None]).max(-2, keepdim=True).indices
    return vectors * vectors.gather(-2, largest).sgn().conj()


def _to_first_order(values: Tensor, vectors: Tensor, change: Tensor) -> Tensor:
    """The eigenvectors after a `change` whose value is zero, so that only its derivative counts.

    The basis of a repeated eigenvalue is held still instead of dividing by zero.
    """
    limits = rounding(values)
    gaps = values[..., None, :] - values[..., :, None]
    apart = gaps.abs() > limits.tie * values.abs().amax(-1)[..., None, None] + limits.tiny
    turns = matmul(matmul(vectors.mH, change), vectors) * torch.where(apart, 1 / gaps, 0)
    return vectors + matmul(vectors, turns)


def _jacobi(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Each round turns disjoint pairs of axes at once: X ← JᴴX J and Vᴴ ← JᴴVᴴ.

    X and Vᴴ stand side by side, with the batch as their last axis, along which torch vectorises.
    An odd size gets an axis of zeros, which never turns.
    """
    size = matrices.shape[-1]
    sweeps = SWEEPS[size][1 if matrices.dtype == torch.complex128 else 0]
    if fused.takes(matrices):
        return fused.jacobi(matrices, sweeps)
    even, limits = size + size % 2, torch.finfo(matrices.dtype)
    turned = matrices.resolve_conj().reshape(-1, size, size)
    largest = torch.view_as_real(turned).flatten(1).abs().amax(1)
    negligible = largest * (limits.eps / 4) + limits.tiny
    turned = torch.nn.functional.pad(turned, (0, even - size, 0, even - size)).movedim(0, 2)
    identity = torch.eye(even, dtype=turned.dtype, device=turned.device)
    both = torch.cat([turned, identity[..., None].expand_as(turned)], 1).contiguous()
    unturned, zero = identity[:2, :1].expand(-1, both.shape[2]), negligible.new_zeros(())
    tables = constant(ROUNDS[even], turned, torch.int64)
    rounds = [row.split([3 * even // 2, even, 2 * even, 6 * even]) for row in tables.unbind()]
    for _ in range(sweeps):
        for entries, other_rows, other_columns, places in rounds:
            chosen = both.flatten(0, 1).index_select(0, entries)
            (first, second, across), off = chosen.real.chunk(3), chosen[even:]
            length = across.hypot(off.imag)  # several times faster than abs
            slope = torch.where(length > negligible, length / (second - first), zero)
            angle = slope.add_(slope).atan_().mul_(0.5)
            sine = off * angle.sin().div_(length.maximum(negligible))
            sines = torch.cat([sine, -sine])
            factors = torch.cat([unturned, angle.cos(), sines, sines.conj()]).index_select(
                0, places
            )
            own_row, other_row, own_column, other_column = factors.split(
                [even, even, 2 * even, 2 * even]
            )
            both = (both * own_row[:, None]).addcmul(
                both.index_select(0, other_rows), other_row[:, None]
            )
            both = (both * own_column).addcmul(both.index_select(1, other_columns), other_column)
    values = both.diagonal().real[:, :size]
    vectors = both[:size, even : even + size].movedim(2, 0).mH
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def _round(size: int, centre: int) -> list[int]:
    """The indices that `_jacobi` takes in one round of a round robin of an even number of axes.

    They are the entries pp, qq and pq of its pairs; each row's and each column's partner; and the
    place of each factor in [1, 0, cosines, sines, −sines, and the conjugates of those two].
    """
    half, circle = size // 2, size - 1
    ps = [(centre + distance) % circle for distance in range(half)]
    qs = [circle] + [(centre - distance) % circle for distance in range(1, half)]
    entries = [2 * size * p + q for p, q in zip(ps + qs + ps, ps + qs + qs, strict=True)]
    places = [(ps + qs).index(axis) for axis in range(size)]
    partners = [(qs + ps)[place] for place in places]
    cosines = [2 + place % half for place in places]
    of_rows = [2 + 2 * half + place for place in places]
    of_columns = [2 + (4 * half + place if place < half else place) for place in places]
    factors = cosines + of_rows + cosines + [0] * size + of_columns + [1] * size
    return entries + partners + partners + [*range(size, 2 * size)] + factors


ROUNDS = {
    size: tuple(tuple(_round(size, centre)) for centre in range(size - 1))
    for size in range(2, LARGEST_ON_GPU + 1, 2)
}
