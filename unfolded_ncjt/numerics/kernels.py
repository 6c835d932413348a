"""Triton kernels for batches of small complex matrices. Only `fused` imports this file.

An operand is a pointer to pairs of real numbers, the strides of its three batch axes and of its
own axes, and a sign that is −1 if it is conjugated. Sizes are no constants, so one compiled kernel
serves every network. Lanes run along a tile's last axis, and each lane holds a whole column.
"""

# Triton reads the annotations, and takes none but `constexpr`.
# mypy: allow-untyped-defs

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def _kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, which would otherwise compile anew for each size of 1 or multiple of 16."""
    given = inspect.signature(function).parameters
    numbers = [name for name in given if not (name.isupper() or name.endswith("_at"))]
    return triton.jit(function, do_not_specialize=numbers)


@triton.jit
def _offset(item, middle, last, stride0, stride1, stride2):
    """Where an item begins, in a batch whose last two axes have these sizes."""
    outer = item // last
    first = (outer // middle).to(tl.int64) * stride0
    return first + (outer % middle).to(tl.int64) * stride1 + (item % last).to(tl.int64) * stride2


@triton.jit
def _flat(pairs, offsets, mask):
    """Triton gives a tile's lanes to an axis of its own choice, unless the tile is flat."""
    places = pairs + 2 * tl.ravel(offsets)[:, None] + tl.arange(0, 2)
    return places, tl.ravel(tl.broadcast_to(mask, offsets.shape))[:, None]


@triton.jit
def _load(pairs, offsets, mask, sign):
    places, inside = _flat(pairs, offsets, mask)
    real, imaginary = tl.split(tl.load(places, inside, 0.0))
    return real.reshape(offsets.shape), imaginary.reshape(offsets.shape) * sign


@triton.jit
def _store(pairs, offsets, mask, real, imaginary):
    places, inside = _flat(pairs, offsets, mask)
    tl.store(places, tl.join(tl.ravel(real), tl.ravel(imaginary)), inside)


@_kernel
def matmul(
    out_at, count, middle, last, rows, depth, columns,
    x_at, x0, x1, x2, x_row, x_column, x_sign,
    y_at, y0, y1, y2, y_row, y_column, y_sign,
    ROWS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """X Y. Each lane sums ROWS entries of one column."""
    lane = tl.program_id(0) * LANES + tl.arange(0, LANES)[None, :]
    tiles = tl.cdiv(rows, ROWS)
    column, tile = lane % columns, lane // columns
    item, row = tile // tiles, tile % tiles * ROWS + tl.arange(0, ROWS)[:, None]
    inside = (item < count) & (row < rows)
    x = _offset(item, middle, last, x0, x1, x2) + row.to(tl.int64) * x_row
    y = _offset(item, middle, last, y0, y1, y2) + column.to(tl.int64) * y_column
    real = tl.zeros((ROWS, LANES), out_at.dtype.element_ty)
    imaginary = tl.zeros_like(real)
    for _ in range(depth):
        a, b = _load(x_at, x, inside, x_sign)
        c, d = _load(y_at, y, item < count, y_sign)
        real, imaginary = real + a * c - b * d, imaginary + a * d + b * c
        x, y = x + x_column, y + y_row
    _store(out_at, (item.to(tl.int64) * rows + row) * columns + column, inside, real, imaginary)


@_kernel
def inner(
    out_at, count, middle, last, length,
    x_at, x0, x1, x2, x_step, x_sign,
    y_at, y0, y1, y2, y_step, y_sign,
    ITEMS: tl.constexpr, SPAN: tl.constexpr, SAME: tl.constexpr,
):  # fmt: skip
    """Re xᴴy. SPAN lanes share a sum, and y is not read if it is the SAME as x."""
    item = tl.program_id(0) * ITEMS + tl.arange(0, ITEMS)[:, None]
    x, y = _offset(item, middle, last, x0, x1, x2), _offset(item, middle, last, y0, y1, y2)
    sums = tl.zeros((ITEMS, SPAN), out_at.dtype.element_ty)
    for first in range(0, length, SPAN):
        place = (first + tl.arange(0, SPAN)[None, :]).to(tl.int64)
        inside = (item < count) & (place < length)
        a, b = _load(x_at, x + place * x_step, inside, x_sign)
        c, d = (a, b) if SAME else _load(y_at, y + place * y_step, inside, y_sign)
        sums += a * c + b * d
    tl.store(out_at + item, tl.sum(sums, 1, keep_dims=True), item < count)


@triton.jit
def _tile(count, size, ITEMS: tl.constexpr, SIZE: tl.constexpr):
    """The indices [SIZE, ITEMS, SIZE] of square matrices, and which of them exist."""
    row, column = tl.arange(0, SIZE)[:, None, None], tl.arange(0, SIZE)[None, None, :]
    item = tl.program_id(0) * ITEMS + tl.arange(0, ITEMS)[None, :, None]
    return row, item, column, (row < size) & (item < count) & (column < size)


@triton.jit
def _chosen(values, mask):
    """The one entry of each column that is in the mask."""
    return tl.sum(tl.where(mask, values, 0.0), 0, keep_dims=True)


@triton.jit
def _as_column(values):
    """A row [1, ITEMS, SIZE] as [SIZE, ITEMS, 1]."""
    return tl.trans(values.reshape(values.shape[1], values.shape[2]))[:, :, None]


@triton.jit
def _size_of(values):
    return tl.where(values == 0, 1.0, tl.abs(values))


@_kernel
def whitener(
    out_at, status_at, count, middle, last, size,
    x_at, x0, x1, x2, x_row, x_column, x_sign,
    ITEMS: tl.constexpr, SIZE: tl.constexpr,
):  # fmt: skip
    """L⁻¹ for X = L Lᴴ, by elimination on [X, I] in one tile: I takes each column that X leaves.

    A pivot that rounding has made negative counts by its size, and sets the matrix's status.
    """
    row, item, column, inside = _tile(count, size, ITEMS, SIZE)
    x = _offset(item, middle, last, x0, x1, x2)
    x = x + row.to(tl.int64) * x_row + column.to(tl.int64) * x_column
    real, imaginary = _load(x_at, x, inside, x_sign)
    for j in range(size):
        a, b = _chosen(real, row == j), _chosen(imaginary, row == j)
        pivot = tl.sum(tl.where(column == j, a, 0.0), 2, keep_dims=True)
        # What is left of X is Hermitian, so its row j also gives the multipliers.
        scale = tl.where(column > j, 1 / _size_of(pivot), 0.0)
        c, d = _as_column(a * scale), _as_column(-b * scale)
        a, b = tl.where(column == j, 1.0, a), tl.where(column == j, 0.0, b)
        is_new = (column == j) & (row > j)
        real = tl.where(is_new, 0.0, real) - c * a + d * b
        imaginary = tl.where(is_new, 0.0, imaginary) - c * b - d * a
    pivots = _chosen(real, row == column)
    status = tl.sum(tl.where((pivots > 0) | (column >= size), 0, 1), 2, keep_dims=True)
    tl.store(status_at + item, status, item < count)
    scale = _as_column(1 / tl.sqrt(_size_of(pivots)))
    real = tl.where(row > column, real * scale, tl.where(row == column, scale, 0.0))
    imaginary = tl.where(row > column, imaginary * scale, 0.0)
    _store(out_at, (item.to(tl.int64) * size + row) * size + column, inside, real, imaginary)


@triton.jit
def _turned(real, imaginary, partners, cosine, a, b, AXIS: tl.constexpr):
    """Each row or column times the cosine, less its partner times the sine a + ib."""
    partners = tl.broadcast_to(partners, real.shape)
    c, d = tl.gather(real, partners, AXIS), tl.gather(imaginary, partners, AXIS)
    return cosine * real - a * c + b * d, cosine * imaginary - a * d - b * c


@_kernel
def jacobi(
    vectors_at, values_at, count, middle, last, size, sweeps,
    x_at, x0, x1, x2, x_row, x_column, x_sign,
    ITEMS: tl.constexpr, SIZE: tl.constexpr, NEGLIGIBLE: tl.constexpr,
):  # fmt: skip
    """X ← JᴴX J and V ← V J, where round r turns each axis i with the axis i xor r."""
    row, item, column, inside = _tile(count, size, ITEMS, SIZE)
    x = _offset(item, middle, last, x0, x1, x2)
    x = x + row.to(tl.int64) * x_row + column.to(tl.int64) * x_column
    real, imaginary = _load(x_at, x, inside, x_sign)
    # At unit size, no square overflows.
    unit = tl.max(tl.max(tl.abs(real) + tl.abs(imaginary), 0, keep_dims=True), 2, keep_dims=True)
    unit = _size_of(unit)
    real, imaginary = real / unit, imaginary / unit
    v_imaginary = tl.zeros_like(real)
    v_real = tl.where(row == column, 1.0, v_imaginary)
    for turn in range(sweeps * (SIZE - 1)):
        r = turn % (SIZE - 1) + 1
        own = _chosen(real, row == column)
        partners = tl.broadcast_to(column ^ r, own.shape)
        a, b = _chosen(real, row == column ^ r), _chosen(imaginary, row == column ^ r)
        # Both axes of a pair must see the same entry, whatever the rounding.
        a, b = a + tl.gather(a, partners, 2), b - tl.gather(b, partners, 2)
        gap, across = tl.gather(own, partners, 2) - own, a * a + b * b
        turns = across > NEGLIGIBLE * NEGLIGIBLE
        slope = 1 / tl.where(turns, tl.abs(gap) + tl.sqrt(gap * gap + across), 1.0)
        is_rising = (gap > 0) | ((gap == 0) & (column < partners))
        slope = tl.where(turns, tl.where(is_rising, slope, -slope), 0.0)
        cosine = 1 / tl.sqrt(1 + slope * slope * across)
        a, b = a * slope * cosine, b * slope * cosine
        real, imaginary = _turned(real, imaginary, partners, cosine, a, b, 2)
        v_real, v_imaginary = _turned(v_real, v_imaginary, partners, cosine, a, b, 2)
        cosine, a, b = _as_column(cosine), _as_column(a), _as_column(b)
        real, imaginary = _turned(real, imaginary, row ^ r, cosine, a, -b, 0)
    places = item.to(tl.int64) * size + column
    values = _chosen(real, row == column) * unit
    tl.store(values_at + places, values, (item < count) & (column < size))
    _store(vectors_at, (places - column + row) * size + column, inside, v_real, v_imaginary)
