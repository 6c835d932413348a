// The N×N matrices of UEs and links. Each vector lane holds another UE's matrix.
#pragma once
#include "simd.hpp"

struct Small {
  Pack* data;
  Index n;

  static Small in(Arena& arena, Index count, Index n) { return {arena.take<Pack>(count * n * n), n}; }
  INLINE Pack& operator()(Index r, Index c) const { return data[r * n + c]; }
  INLINE Small operator[](Index index) const { return {data + index * n * n, n}; }
  void zero(Index count = 1) const { clear(data, count * n * n); }
  template <class Entry> INLINE void fill(Entry entry) const {
    for (Index r = 0; r < n; ++r)
      for (Index c = 0; c < n; ++c) (*this)(r, c) = entry(r, c);
  }
  INLINE Vector trace() const {
    Vector total = {};
    for (Index r = 0; r < n; ++r) total += (*this)(r, r).re;
    return total;
  }
};

// out += a b, or with ADJOINT out += a bᴴ.
template <bool ADJOINT = false> inline void accumulate(Small out, Small a, Small b) {
  for (Index r = 0; r < a.n; ++r)
    for (Index c = 0; c < a.n; ++c) {
      Pack total = out(r, c);
      for (Index p = 0; p < a.n; ++p) total = add_product(total, a(r, p), ADJOINT ? conj(b(c, p)) : b(p, c));
      out(r, c) = total;
    }
}

inline void make_hermitian(Small a) {
  for (Index r = 0; r < a.n; ++r)
    for (Index c = 0; c <= r; ++c) {
      const Pack mean = (a(r, c) + conj(a(c, r))) * 0.5;
      a(r, c) = mean;
      a(c, r) = conj(mean);
    }
}

// The lower factor of a + shift·I, in place. Each diagonal entry carries its inverse in `im`.
inline void factorise(Small a, Vector shift) {
  for (Index c = 0; c < a.n; ++c)
    for (Index r = c; r < a.n; ++r) {
      Pack rest = a(r, c);
      for (Index p = 0; p < c; ++p) rest = subtract_product(rest, a(r, p), conj(a(c, p)));
      if (r == c) {
        const Vector pivot = root(rest.re + shift);
        a(c, c) = {pivot, 1 / pivot};
      } else {
        a(r, c) = rest * a(c, c).im;
      }
    }
}

// out = (L Lᴴ)⁻¹ in.
inline void solve_factored(Small lower, Small in, Small out) {
  const Index n = lower.n;
  for (Index r = 0; r < n; ++r)
    for (Index c = 0; c < n; ++c) {
      Pack rest = in(r, c);
      for (Index p = 0; p < r; ++p) rest = subtract_product(rest, lower(r, p), out(p, c));
      out(r, c) = rest * lower(r, r).im;
    }
  for (Index r = n; r-- > 0;)
    for (Index c = 0; c < n; ++c) {
      Pack rest = out(r, c);
      for (Index p = r + 1; p < n; ++p) rest = subtract_product(rest, conj(lower(p, r)), out(p, c));
      out(r, c) = rest * lower(r, r).im;
    }
}

INLINE void swap_where(Bits mask, Pack& a, Pack& b) {
  const Pack old = a;
  a = choose(mask, b, a);
  b = choose(mask, old, b);
}

// right ← a⁻¹ right, by Gauss–Jordan elimination with each lane's own row pivots. Destroys a.
inline void solve_general(Small a, Small right) {
  const Index n = a.n;
  for (Index p = 0; p < n; ++p) {
    for (Index r = p + 1; r < n; ++r) {
      const Bits larger = norm(a(r, p)) > norm(a(p, p));
      for (Index c = p; c < n; ++c) swap_where(larger, a(p, c), a(r, c));
      for (Index c = 0; c < n; ++c) swap_where(larger, right(p, c), right(r, c));
    }
    const Pack inverse = conj(a(p, p)) * (1 / norm(a(p, p)));
    for (Index c = p + 1; c < n; ++c) a(p, c) = a(p, c) * inverse;
    for (Index c = 0; c < n; ++c) right(p, c) = right(p, c) * inverse;
    for (Index r = 0; r < n; ++r) {
      if (r == p) continue;
      const Pack factor = a(r, p);
      for (Index c = p + 1; c < n; ++c) a(r, c) = subtract_product(a(r, c), factor, a(p, c));
      for (Index c = 0; c < n; ++c) right(r, c) = subtract_product(right(r, c), factor, right(p, c));
    }
  }
}

// One Jacobi rotation, which zeroes a(p, q). Returns the lanes in which there was anything to do.
INLINE Bits rotate(Small a, Small axes, Index p, Index q, Vector negligible) {
  const Pack off = a(p, q);
  const Vector size = norm(off), gap = a(q, q).re - a(p, p).re;
  const Bits turning = size > negligible;
  const Vector spread = root(gap * gap + 4 * size);
  const Vector slope = turning ? 2 / (gap < 0 ? gap - spread : gap + spread) : Vector{};
  const Vector cosine = 1 / root(1 + slope * slope * size);
  const Pack sine = off * (slope * cosine);
  auto turn = [&](Pack& x, Pack& y) {
    const Pack old = x;
    x = subtract_product(x * cosine, conj(sine), y);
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

// core.eigen.principal_axes. The eigenvalues are left on the diagonal of a.
inline void principal_axes(Small a, Small axes) {
  const Index n = a.n;
  axes.fill([](Index r, Index c) { return Pack{splat(r == c), {}}; });
  Vector negligible = splat(1e-300);
  for (Index entry = 0; entry < n * n; ++entry) negligible += 1e-32 * norm(a.data[entry]);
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
    Pack anchor = {};
    Vector largest = splat(-1);
    for (Index r = 0; r < n; ++r) {
      const Vector size = norm(axes(r, p)) * ((1 - 1e-3 * r) * (1 - 1e-3 * r));
      anchor = choose(size > largest, axes(r, p), anchor);
      largest = max(largest, size);
    }
    const Pack phase = conj(anchor) * (1 / root(norm(anchor)));
    for (Index r = 0; r < n; ++r) axes(r, p) = axes(r, p) * phase;
  }
}
