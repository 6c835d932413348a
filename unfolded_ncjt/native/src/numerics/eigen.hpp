// Eigenvectors of small Hermitian matrices, one in each lane: numerics.eigen.
#pragma once
#include "small.hpp"

// One Jacobi rotation, which zeroes a(p, q). Returns the lanes in which there was anything to do.
INLINE Bits rotate(Small a, Small axes, Index p, Index q, Vector negligible) {
  const Pack off = a(p, q);
  const Vector size = norm(off);
  const Vector gap = a(q, q).re - a(p, p).re;
  const Bits turning = size > negligible;
  if (sum(turning ? splat(1) : Vector{}) == 0) return turning;
  const Vector spread = root(gap * gap + 4 * size);
  const Vector slope = turning ? 2 / (gap < 0 ? gap - spread : gap + spread) : Vector{};
  const Vector cosine = 1 / root(1 + slope * slope * size);
  const Pack sine = off * (slope * cosine);
  auto turn = [&](Pack& x, Pack& y) {
    const Pack old = x;
    x = subtract_product<CONJUGATED>(x * cosine, sine, y);
    y = add_product(y * cosine, sine, old);
  };
  for (Index r = 0; r < a.n; ++r) {
    turn(axes(r, p), axes(r, q));
    if (r == p || r == q) continue;
    turn(a(r, p), a(r, q));
    a(p, r) = conj(a(r, p));
    a(q, r) = conj(a(r, q));
  }
  a(p, p).re -= slope * size;
  a(q, q).re += slope * size;
  a(p, q) = a(q, p) = Pack{};
  return turning;
}

// An angle misplaces its square of a link's power, which single precision cannot tell below this.
constexpr Real SMALLEST_ANGLE = SINGLE ? Real(1e-5) : ROUNDING;

// numerics.eigen.principal_axes. The eigenvalues are left on the diagonal of a.
inline void principal_axes(Small a, Small axes) {
  const Index n = a.n;
  axes.fill([](Index r, Index c) { return on_diagonal(r, c, splat(1)); });
  // At unit size, no square leaves the range of single precision.
  Vector scale = splat(LEAST_NORMAL);
  for (Index r = 0; r < n; ++r) scale += max(a(r, r).re, -a(r, r).re);
  const Vector inverse = 1 / scale;
  a.fill([=](Index r, Index c) { return a(r, c) * inverse; });
  Vector negligible = splat(LEAST_NORMAL);
  for (Index entry = 0; entry < n * n; ++entry)
    negligible += SMALLEST_ANGLE * SMALLEST_ANGLE * norm(a.data[entry]);
  for (int sweep = 0; sweep < 60; ++sweep) {
    Bits turning = {};
    for (Index p = 0; p < n; ++p)
      for (Index q = p + 1; q < n; ++q) turning |= rotate(a, axes, p, q, negligible);
    if (sum(turning ? splat(1) : Vector{}) == 0) break;
  }
  for (Index p = 0; p < n; ++p) {
    for (Index q = p + 1; q < n; ++q) {
      const Bits larger = a(q, q).re > a(p, p).re;
      swap_where(larger, a(p, p), a(q, q));
      for (Index r = 0; r < n; ++r) swap_where(larger, axes(r, p), axes(r, q));
    }
    a(p, p).re *= scale;
    Pack anchor = {};
    Vector largest = splat(-1);
    for (Index r = 0; r < n; ++r) {
      const Real ramp = Real(1 - 1e-3 * r);
      const Vector size = norm(axes(r, p)) * (ramp * ramp);
      anchor = choose(size > largest, axes(r, p), anchor);
      largest = max(largest, size);
    }
    const Pack phase = conj(anchor) * (1 / root(norm(anchor)));
    for (Index r = 0; r < n; ++r) axes(r, p) = times(axes(r, p), phase);
  }
}
