"""Eigenvectors of many small Hermitian matrices, by a fixed number of Jacobi sweeps.

On CUDA, torch's `eigh` waits for the device. These sweeps never do, and take any batch size.
"""

import torch
from torch import Tensor

from ..support.derivatives import is_followed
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
        values, vectors = torch.linalg.eigh(torch.where(fixed.isfinite(), fixed, 0))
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
    """Each round turns disjoint pairs of axes at once, so that it is one matrix product."""
    size = matrices.shape[-1]
    turned = matrices.resolve_conj().reshape(-1, size, size)
    identity = torch.eye(size, dtype=turned.dtype, device=turned.device)
    template = identity.flatten().expand(len(turned), -1)
    vectors = identity.expand_as(turned)
    limits = torch.finfo(turned.dtype)
    negligible = (
        torch.view_as_real(turned).abs().amax((1, 2, 3))[:, None] * (limits.eps / 4) + limits.tiny
    )
    zero = negligible.new_zeros(())
    rounds = _rounds(size, turned.device).unbind()
    for _ in range(SWEEPS[size][turned.dtype == torch.complex128]):
        for entries in rounds:
            first, second, off, _ = turned.flatten(1).index_select(1, entries).chunk(4, 1)
            length = off.real.hypot(off.imag)  # several times faster than abs
            slope = torch.where(length > negligible, length / (second.real - first.real), zero)
            angle = slope.add_(slope).atan_().mul_(0.5)
            cosine, sine = angle.cos(), off * angle.sin().div_(length.maximum(negligible))
            parts = torch.cat([cosine, cosine, sine, -sine.conj()], 1)
            rotation = template.index_copy(1, entries, parts).view_as(turned)
            turned = rotation.mH.bmm(turned).bmm(rotation)
            vectors = vectors.bmm(rotation)
    values = turned.diagonal(dim1=1, dim2=2).real
    return values.reshape(matrices.shape[:-1]), vectors.view(matrices.shape)


def _rounds(size: int, device: torch.device) -> Tensor:
    """A round robin of the axes. Each row lists the flat entries pp, qq, pq and qp of its pairs."""
    circle = size - 1 + size % 2
    centre = torch.arange(circle, device=device)[:, None]
    distance = torch.arange(size % 2, (circle + 1) // 2, device=device)
    p = (centre + distance) % circle
    q = torch.where(distance == 0, size - 1, (centre - distance) % circle)
    return torch.cat([p, q, p, q], 1) * size + torch.cat([p, q, q, p], 1)
