// An AP's matrices, vectorised along their rows: products and transposes.
#pragma once
#include "team.hpp"

// Each row holds `width` real parts and then `width` imaginary parts; `width` is whole vectors.
struct Matrix {
  Real* data;
  Index width, stride;

  static Matrix in(Arena& arena, Index rows, Index columns) {
    const Index width = vectors_for(columns) * LANES;
    return {arena.take<Real>(2 * rows * width), width, 2 * width};
  }
  INLINE Real* row(Index r) const { return data + r * stride; }
  INLINE Matrix from(Index r, Index every = 1) const { return {row(r), width, every * stride}; }
  INLINE Matrix from_column(Index c) const { return {data + c, width, stride}; }
  INLINE Scalar at(Index r, Index c) const { return {row(r)[c], row(r)[width + c]}; }
  INLINE void set(Index r, Index c, Scalar z) const {
    row(r)[c] = z.re;
    row(r)[width + c] = z.im;
  }
  template <class Lanes = Vector>
  INLINE Complex<Lanes> load(Index r, Index v) const {
    typedef Lanes Stored __attribute__((aligned(VECTOR_BYTES)));
    return {*(Stored*)(row(r) + v * LANES), *(Stored*)(row(r) + width + v * LANES)};
  }
  template <class Lanes = Vector>
  INLINE void store(Index r, Index v, Complex<Lanes> z) const {
    typedef Lanes Stored __attribute__((aligned(VECTOR_BYTES)));
    *(Stored*)(row(r) + v * LANES) = z.re;
    *(Stored*)(row(r) + width + v * LANES) = z.im;
  }
  INLINE void zero(Index rows) const { clear(data, rows * stride); }
  INLINE void scale(Index r, Index vectors, Real gain) const {
    for (Index v = 0; v < vectors; ++v) store(r, v, load(r, v) * gain);
  }
  INLINE void scale(Index r, Index vectors, const Vector* gains) const {
    for (Index v = 0; v < vectors; ++v) store(r, v, load(r, v) * gains[v]);
  }
};

// The sum of conj(a) b over one row of each.
INLINE Scalar overlap(Matrix a, Matrix b, Index vectors) {
  Pack total = {};
  for (Index v = 0; v < vectors; ++v)
    total = add_product<CONJUGATED>(total, a.load(0, v), b.load(0, v));
  return sum(total);
}

// The real part of the same, over the first `rows` rows.
INLINE Real inner(Matrix a, Matrix b, Index rows, Index vectors) {
  Vector total = {};
  for (Index r = 0; r < rows; ++r)
    for (Index v = 0; v < vectors; ++v) total += inner(a.load(r, v), b.load(r, v));
  return sum(total);
}

// Four rows give eight independent sums, which keep two fused multipliers busy.
constexpr int TILE = 4;

// Calls visit(v, lanes) on a range of vectors, where `lanes` is a `Pair` of them or one.
template <class Visit>
INLINE void in_pairs(Range vectors, Visit visit) {
  Index v = vectors.from;
  if constexpr (HAS_PAIRS)
    for (; v + 1 < vectors.to; v += 2) visit(v, Pair{});
  for (; v < vectors.to; ++v) visit(v, Vector{});
}

// totals[i] = the sum over the terms p of left(rows[i], p) right[p][v].
template <Conjugate HOW, class Left, class Lanes, int COUNT>
INLINE void tile(Range rows, Index v, Range terms, Left left, Matrix right,
                 Complex<Lanes> (&totals)[COUNT]) {
  UNROLLED
  for (int i = 0; i < COUNT; ++i) totals[i] = Complex<Lanes>{};
  for (Index p = terms.from; p < terms.to; ++p) {
    const Complex<Lanes> entry = right.load<Lanes>(p, v);
    UNROLLED
    for (int i = 0; i < COUNT; ++i) {
      const Scalar factor = left(min(rows.from + i, rows.to - 1), p);
      totals[i] = add_product<HOW>(totals[i], factor, entry);
    }
  }
}

// store(m, v, the sum over the terms p of left(m, p) right[p][v]) for the rows m and vectors v.
// It takes `HEIGHT` rows at a time.
template <Conjugate HOW = AS_IS, int HEIGHT = TILE, class Left, class Store>
INLINE void product(Range rows, Range vectors, Range terms, Left left, Matrix right, Store store) {
  for (Index m = rows.from; m < rows.to; m += HEIGHT)
    in_pairs(vectors, [&](Index v, auto lanes) __attribute__((always_inline)) {
      Complex<decltype(lanes)> totals[HEIGHT];
      tile<HOW>({m, rows.to}, v, terms, left, right, totals);
      UNROLLED
      for (int i = 0; i < HEIGHT; ++i) {
        constexpr int PARTS = sizeof lanes / sizeof(Vector);
        Vector parts[2][PARTS];
        __builtin_memcpy(parts, totals + i, sizeof parts);
        UNROLLED
        for (int j = 0; j < PARTS; ++j)
          if (m + i < rows.to) store(m + i, v + j, Pack{parts[0][j], parts[1][j]});
      }
    });
}

// The same for the upper triangle of a square, of which `terms(v)` can reach the vectors from v on.
template <Conjugate HOW = AS_IS, class Terms, class Left, class Store>
INLINE void upper_product(const Team& team, Index size, Terms terms, Left left, Matrix right,
                          Store store) {
  constexpr Index RUN = 1 + HAS_PAIRS;
  for (Index end = vectors_for(size); end > 0 && !team.is_stopped(); end -= RUN) {
    const Index v = max<Index>(end - RUN, 0);
    product<HOW>({0, min(size, end * LANES)}, {v, end}, terms(v), left, right, store);
  }
}

// The same for a product that may take seconds, which is left unfinished if the team is stopped.
template <Conjugate HOW = AS_IS, class Left, class Store>
INLINE void product(const Team& team, Range rows, Range vectors, Range terms, Left left,
                    Matrix right, Store store) {
  for (Index m = rows.from; m < rows.to && !team.is_stopped(); m += TILE)
    product<HOW>({m, min(m + TILE, rows.to)}, vectors, terms, left, right, store);
}

INLINE auto entries_of(Matrix matrix) {
  return [=](Index r, Index c) { return matrix.at(r, c); };
}
INLINE auto into(Matrix matrix) {
  return [=](Index r, Index v, Pack value) { matrix.store(r, v, value); };
}

// Transposes a square of vectors in place, by exchanging ever larger blocks.
template <int BLOCK = 1>
INLINE void transpose(Vector (&square)[LANES]) {
  if constexpr (BLOCK < LANES) {
    UNROLLED
    for (int r = 0; r < LANES; ++r) {
      if (r & BLOCK) continue;
      const Vector a = square[r];
      const Vector b = square[r + BLOCK];
#if defined(__clang__)
      UNROLLED
      for (int c = 0; c < LANES; ++c) {
        square[r][c] = c & BLOCK ? b[c - BLOCK] : a[c];
        square[r + BLOCK][c] = c & BLOCK ? b[c] : a[c + BLOCK];
      }
#else
      Bits low = {};
      UNROLLED
      for (int c = 0; c < LANES; ++c) low[c] = c & BLOCK ? LANES + c - BLOCK : c;
      square[r] = __builtin_shuffle(a, b, low);
      square[r + BLOCK] = __builtin_shuffle(a, b, low + BLOCK);
#endif
    }
    transpose<2 * BLOCK>(square);
  }
}

// Some rows of a matrix: those in `list`, or without one the first `count`.
struct Rows {
  Matrix matrix;
  Index count;
  const Index* list = nullptr;

  INLINE Real* operator[](Index r) const { return matrix.row(list ? list[r] : r); }
};

// to[c][r] = from[r][c], padded with zeros to whole vectors.
template <Conjugate HOW = AS_IS>
__attribute__((noinline)) void transpose(const Rows from, const Rows to) {
  if (to.count == 1) {  // a column is not worth the shuffles
    const Matrix row = {to[0], to.matrix.width, 0};
    row.store(0, (from.count - 1) / LANES, Pack{});
    for (Index r = 0; r < from.count; ++r) {
      const Real imaginary = from[r][from.matrix.width];
      row.set(0, r, {from[r][0], HOW ? -imaginary : imaginary});
    }
    return;
  }
  for (Index r = 0; r < from.count; r += LANES)
    for (Index c = 0; c < to.count; c += LANES)
      for (int part = 0; part < 2; ++part) {
        Vector square[LANES];
        UNROLLED
        for (int i = 0; i < LANES; ++i)
          square[i] = r + i < from.count ? *(Vector*)(from[r + i] + part * from.matrix.width + c)
                                         : Vector{};
        transpose(square);
        const Real sign = HOW && part ? -1 : 1;
        UNROLLED
        for (int i = 0; i < LANES; ++i)
          if (c + i < to.count)
            *(Vector*)(to[c + i] + part * to.matrix.width + r) = HOW ? sign * square[i] : square[i];
      }
}
