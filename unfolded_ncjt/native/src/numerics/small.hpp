// The N×N matrices of UEs and links. Each vector lane holds another UE's matrix.
#pragma once
#include "team.hpp"

template <class Lanes>
struct Square {
  Complex<Lanes>* data;
  Index n;

  static Square in(Arena& arena, Index count, Index n) {
    return {arena.take<Complex<Lanes>>(count * n * n), n};
  }
  INLINE Complex<Lanes>& operator()(Index r, Index c) const { return data[r * n + c]; }
  INLINE Square operator[](Index index) const { return {data + index * n * n, n}; }
  INLINE void zero(Index count = 1) const { clear(data, count * n * n); }
  template <class Entry>
  INLINE void fill(Entry entry) const {
    for (Index r = 0; r < n; ++r)
      for (Index c = 0; c < n; ++c) (*this)(r, c) = entry(r, c);
  }
  INLINE Lanes trace() const {
    Lanes total = {};
    for (Index r = 0; r < n; ++r) total += (*this)(r, r).re;
    return total;
  }
};
using Small = Square<Vector>;

template <Index N>
struct Fixed {
  constexpr operator Index() const { return N; }
};

// The rows of a tile for a matrix of N rows, where that may be a `Fixed` size.
template <class Size>
constexpr int HEIGHT_FOR = 4;
template <Index N>
constexpr int HEIGHT_FOR<Fixed<N>> = N;

// Calls work(n), with n as a constant for the usual sizes, so that its loops unroll.
template <class Work>
INLINE void sized(Index n, Work work) {
  if (n == 4)
    work(Fixed<4>{});
  else if (n == 2)
    work(Fixed<2>{});
  else if (n == 1)
    work(Fixed<1>{});
  else
    work(n);
}

INLINE Pack on_diagonal(Index r, Index c, Vector value) {
  return {r == c ? value : Vector{}, Vector{}};
}

// out += a b, or with CONJUGATED out += a b^H.
template <Conjugate HOW = AS_IS>
__attribute__((noinline)) void accumulate(Small out, Small a, Small b) {
  sized(a.n, [=](auto n) {
    for (Index r = 0; r < n; ++r)
      for (Index c = 0; c < n; ++c) {
        Pack total = out.data[r * n + c];
        for (Index p = 0; p < n; ++p)
          total = add_product<HOW>(total, b.data[HOW ? c * n + p : p * n + c], a.data[r * n + p]);
        out.data[r * n + c] = total;
      }
  });
}

inline void make_hermitian(Small a) {
  for (Index r = 0; r < a.n; ++r)
    for (Index c = 0; c <= r; ++c) {
      const Pack mean = (a(r, c) + conj(a(c, r))) * Real(0.5);
      a(r, c) = mean;
      a(c, r) = conj(mean);
    }
}

// The real part of the sum over a of conj(left(a, d)) right(a, d).
INLINE Vector column_inner(Small left, Small right, Index d) {
  Vector result = {};
  for (Index a = 0; a < left.n; ++a) result += inner(left(a, d), right(a, d));
  return result;
}

// The lower factor of a + shift I, in place. Each diagonal entry carries its inverse in `im`.
template <class Lanes>
void factorise(Square<Lanes> a, const Lanes& shift) {
  for (Index c = 0; c < a.n; ++c)
    for (Index r = c; r < a.n; ++r) {
      Complex<Lanes> rest = a(r, c);
      for (Index p = 0; p < c; ++p) rest = subtract_product<CONJUGATED>(rest, a(c, p), a(r, p));
      if (r == c) {
        const Lanes pivot = root(rest.re + shift);
        a(c, c) = {pivot, 1 / pivot};
      } else {
        a(r, c) = rest * a(c, c).im;
      }
    }
}

// out = (L L^H)^-1 in.
inline void solve_factored(Small factor, Small in, Small solution) {
  sized(factor.n, [=](auto n) {
    const Small lower = {factor.data, n};
    const Small out = {solution.data, n};
    for (Index r = 0; r < n; ++r)
      for (Index c = 0; c < n; ++c) {
        Pack rest = in.data[r * n + c];
        for (Index p = 0; p < r; ++p) rest = subtract_product(rest, lower(r, p), out(p, c));
        out(r, c) = rest * lower(r, r).im;
      }
    for (Index r = n; r-- > 0;)
      for (Index c = 0; c < n; ++c) {
        Pack rest = out(r, c);
        for (Index p = r + 1; p < n; ++p)
          rest = subtract_product<CONJUGATED>(rest, lower(p, r), out(p, c));
        out(r, c) = rest * lower(r, r).im;
      }
  });
}

INLINE void swap_where(Bits mask, Pack& a, Pack& b) {
  const Pack old = a;
  a = choose(mask, b, a);
  b = choose(mask, old, b);
}

// right = a^-1 right, by Gauss–Jordan elimination with each lane's own row pivots. Destroys a.
inline void solve_general(Small a, Small right) {
  const Index n = a.n;
  for (Index p = 0; p < n; ++p) {
    for (Index r = p + 1; r < n; ++r) {
      const Bits larger = norm(a(r, p)) > norm(a(p, p));
      for (Index c = p; c < n; ++c) swap_where(larger, a(p, c), a(r, c));
      for (Index c = 0; c < n; ++c) swap_where(larger, right(p, c), right(r, c));
    }
    const Pack inverse = conj(a(p, p)) * (1 / norm(a(p, p)));
    for (Index c = p + 1; c < n; ++c) a(p, c) = times(a(p, c), inverse);
    for (Index c = 0; c < n; ++c) right(p, c) = times(right(p, c), inverse);
    for (Index r = 0; r < n; ++r) {
      if (r == p) continue;
      const Pack factor = a(r, p);
      for (Index c = p + 1; c < n; ++c) a(r, c) = subtract_product(a(r, c), factor, a(p, c));
      for (Index c = 0; c < n; ++c)
        right(r, c) = subtract_product(right(r, c), factor, right(p, c));
    }
  }
}
