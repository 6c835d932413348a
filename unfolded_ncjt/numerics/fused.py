"""Running the `kernels` on CUDA, where torch's libraries are made for far larger matrices.

These functions carry no derivative. Their callers in `linalg` add one.
"""

import functools
import importlib.util
import math
import os
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..support.checks import warn

THIN = 8
"""cuBLAS is the quicker for a product whose three sizes are all above this."""
LARGEST_WHITENER = 32
"""A warp holds a matrix of this size in its registers."""
MOST_LANES = 2**30
"""The kernels count their lanes in 32 bits."""
WARP, WARPS, ROWS = 32, 4, 4
BATCH_AXES = 3


def takes(*tensors: Tensor) -> bool:
    """Whether the kernels can stand in: on plain complex CUDA tensors that nothing traces."""
    if torch.compiler.is_compiling() or not _is_there(first := tensors[0]):
        return False
    for x in tensors:
        if not (type(x) is Tensor and x.dtype == first.dtype and torch._C._has_storage(x)):
            return False
        if x.device != first.device or x.is_neg() or not 0 < x.numel() < MOST_LANES:
            return False
    is_watched = torch._C._len_torch_dispatch_stack() or torch._C._are_functorch_transforms_active()
    if is_watched or torch.jit.is_tracing() or forward_ad._current_level >= 0:
        return False
    return first.is_complex() and _kernels(first.device) is not None


def _is_there(values: Tensor) -> bool:
    return values.is_cuda


@functools.cache
def _kernels(device: torch.device) -> Any:
    """The module, if Triton is installed and can build for the device."""
    if os.environ.get("NCJT_TRITON") == "0" or not importlib.util.find_spec("triton"):
        return None
    try:
        kernels = importlib.import_module(".kernels", __package__)
        ones = torch.ones(1, 2, 2, dtype=torch.complex64, device=device)
        _jacobi(kernels, ones, 1)
    except Exception as error:  # it may lack a C compiler, or be too old, or the GPU may be
        warn(
            f"Triton cannot run here, so the GPU is slower than it could be: {error!r:.200}; "
            "NCJT_TRITON=0 in the environment silences this"
        )
        return None
    return kernels


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for matrices with any strides and broadcasting, which are not copied."""
    (rows, depth), columns = left.shape[-2:], right.shape[-1]
    shape, batch, operands = _batched(2, left, right)
    out = left.new_empty((*shape, rows, columns))
    lanes, block = batch[0] * -(-rows // ROWS) * columns, WARP * WARPS
    if lanes >= MOST_LANES:
        return left @ right
    arguments = torch.view_as_real(out), *batch, rows, depth, columns, *operands, ROWS, block
    _launch(_kernels(out.device).matmul, lanes, block, WARPS, arguments)
    return out


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Re Σ conj(x) y over the last axis, which is equally long in both."""
    shape, batch, operands = _batched(1, left, right)
    out, length = left.new_empty(shape, dtype=left.dtype.to_real()), left.shape[-1]
    # Lanes that are side by side should read entries that are.
    span = 1 if left.stride(-1) != 1 or length < 16 else 8 if length < 256 else WARP
    items = WARP * WARPS // span
    arguments = out, *batch, length, *operands, items, span, left is right
    _launch(_kernels(out.device).inner, batch[0], items, WARPS, arguments)
    return out


def whitener(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ for A = L Lᴴ, and a status that is not zero where A is not positive definite."""
    shape, batch, operand = _batched(2, matrices)
    out, status = matrices.new_empty(matrices.shape), matrices.new_empty(shape, dtype=torch.int32)
    items, size = _tile(matrices)
    arguments = torch.view_as_real(out), status, *batch, out.shape[-1], *operand, items, size
    _launch(_kernels(out.device).whitener, batch[0], items, 1, arguments)
    return out, status


def jacobi(matrices: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Hermitian matrices, in no order."""
    return _jacobi(_kernels(matrices.device), matrices, sweeps)


def _jacobi(kernels: Any, matrices: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
    _, batch, operand = _batched(2, matrices)
    vectors = matrices.new_empty(matrices.shape)
    values = matrices.new_empty(matrices.shape[:-1], dtype=matrices.dtype.to_real())
    (items, size), negligible = _tile(matrices), torch.finfo(values.dtype).eps / 2
    arguments = torch.view_as_real(vectors), values, *batch, values.shape[-1], sweeps, *operand
    _launch(kernels.jacobi, batch[0], items, 1, (*arguments, items, size, negligible))
    return values, vectors


def _tile(matrices: Tensor) -> tuple[int, int]:
    """How many square matrices a warp takes, and the power of two that they are padded to."""
    size = max(4, 2 ** (matrices.shape[-1] - 1).bit_length())
    return WARP // size, size


def _launch(kernel: Any, count: int, block: int, warps: int, arguments: tuple[Any, ...]) -> None:
    with torch.cuda.device_of(arguments[0]):
        kernel[(-(-count // block),)](*arguments, num_warps=warps)


def _batched(axes: int, *tensors: Tensor) -> tuple[torch.Size, tuple[int, ...], list[Any]]:
    """The batch's shape before the last `axes`, its count and sizes, and the kernels' operands."""
    layouts = tuple((x.shape[:-axes], x.stride()[:-axes]) for x in tensors)
    shape, sizes, strides = _merged(layouts)
    if len(sizes) > BATCH_AXES:
        whole = [x.expand(*shape, *x.shape[-axes:]).contiguous() for x in tensors]
        return _batched(axes, *whole)
    operands: list[Any] = []
    for x, of_batch in zip(tensors, strides, strict=True):
        sign = -1.0 if x.is_conj() else 1.0
        pairs = torch.view_as_real(x.conj() if sign < 0 else x)
        operands += [pairs, *of_batch, *x.stride()[-axes:], sign]
    return shape, (math.prod(sizes), *sizes[1:]), operands


@functools.lru_cache(maxsize=2**14)
def _merged(
    layouts: tuple[tuple[torch.Size, tuple[int, ...]], ...],
) -> tuple[torch.Size, list[int], list[tuple[int, ...]]]:
    """Broadcast some shapes with their strides, and join the axes that all step through as one."""
    views = torch.broadcast_tensors(*(torch.empty_strided(*x, device="meta") for x in layouts))
    sizes: list[int] = []
    strides: list[list[int]] = []
    for axis, size in enumerate(views[0].shape):
        steps = [view.stride(axis) for view in views]
        if size > 1 and strides and strides[-1] == [size * step for step in steps]:
            sizes[-1], strides[-1] = sizes[-1] * size, steps
        elif size > 1:
            sizes, strides = [*sizes, size], [*strides, steps]
    spare = BATCH_AXES - len(sizes)
    strides = [[0] * len(views)] * spare + strides
    return views[0].shape, [1] * spare + sizes, list(zip(*strides, strict=True))
