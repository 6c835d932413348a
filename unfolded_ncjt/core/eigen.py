"""Eigenvectors of many small Hermitian matrices, by a fixed number of Jacobi sweeps.

On CUDA, torch's `eigh` waits for the device. These sweeps never do, and take any batch size.
"""

import torch
from torch import Tensor

from ..support.derivatives import is_followed
from ..support.devices import factorised
from ..support.tracing import constant
from .precision import rounding

LARGEST = 8
"""Above this size the rotations are too many, and torch's `eigh` takes over."""
SWEEPS = {2: (1, 1), 3: (3, 5), 4: (3, 5), 5: (4, 6), 6: (5, 7), 7: (5, 9), 8: (5, 9)}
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
    if size > LARGEST or (may_wait and fixed.is_cpu):
        # eigh raises on NaN, which has to reach the checks on the result instead.
        values, vectors = factorised(torch.linalg.eigh, torch.where(fixed.isfinite(), fixed, 0))
    else:
        values, vectors = _jacobi(fixed)
    values, order = values.sort(dim=-1, descending=True, stable=True)
    vectors = vectors.gather(-1, order[..., None, :].expand_as(vectors))
    # The ramp breaks ties between entries of equal size the same way everywhere.
    ramp = torch.linspace(1, 1 - 1e-3 * (size - 1), size, dtype=values.dtype, device=values.device)
    largest = (vectors.real.hypot(vectors.imag) * ramp[:, None]).max(-2, keepdim=True).indices
    if is_followed(matrices):
        vectors = _to_first_order(values, vectors, matrices - fixed)
    return values, vectors * vectors.gather(-2, largest).sgn().conj()


def _to_first_order(values: Tensor, vectors: Tensor, change: Tensor) -> Tensor:
    """The eigenvectors after a `change` whose value is zero, so that only its derivative counts.

    The basis of a repeated eigenvalue is held still instead of dividing by zero.
    """
    limits = rounding(values)
    gaps = values[..., None, :] - values[..., :, None]
    apart = gaps.abs() > limits.tie * values.abs().amax(-1)[..., None, None] + limits.tiny
    return vectors + vectors @ (vectors.mH @ change @ vectors * torch.where(apart, 1 / gaps, 0))


def _jacobi(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Each round turns disjoint pairs of axes at once: X ← JᴴX J and Vᴴ ← JᴴVᴴ.

    X and Vᴴ stand side by side, with the batch as their last axis, along which torch vectorises.
    An odd size gets an axis of zeros, which never turns.
    """
    size = matrices.shape[-1]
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
    for _ in range(SWEEPS[size][turned.dtype == torch.complex128]):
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
    for size in range(2, LARGEST + 1, 2)
}
