// An AP's matrices, vectorised along their rows: products, Cholesky factors and solves.
#pragma once
#include "simd.hpp"

// Each row holds `width` real parts and then `width` imaginary parts; `width` is whole vectors.
struct Matrix {
  double* data;
  Index width;

  static Matrix in(Arena& arena, Index rows, Index columns) {
    return {arena.take<double>(2 * rows * whole_vectors(columns)), whole_vectors(columns)};
  }
  INLINE double* row(Index r) const { return data + 2 * r * width; }
  INLINE Matrix from(Index r) const { return {row(r), width}; }
  INLINE Scalar at(Index r, Index c) const { return {row(r)[c], row(r)[width + c]}; }
  INLINE void set(Index r, Index c, Scalar z) const { row(r)[c] = z.re; row(r)[width + c] = z.im; }
  INLINE Pack load(Index r, Index v) const { return {((Vector*)row(r))[v], ((Vector*)(row(r) + width))[v]}; }
  INLINE void store(Index r, Index v, Pack z) const {
    ((Vector*)row(r))[v] = z.re;
    ((Vector*)(row(r) + width))[v] = z.im;
  }
  void zero(Index rows) const { clear(data, 2 * rows * width); }
  INLINE void scale(Index r, Index vectors, double gain) const {
    for (Index v = 0; v < vectors; ++v) store(r, v, load(r, v) * gain);
  }
};

// Σ conj(a) b over one row of each.
INLINE Pack overlap(Matrix a, Matrix b, Index vectors) {
  Pack total = {};
  for (Index v = 0; v < vectors; ++v) total = add_product(total, conj(a.load(0, v)), b.load(0, v));
  return total;
}

// Re Σ conj(a) b over the first `rows` rows.
INLINE double inner(Matrix a, Matrix b, Index rows, Index vectors) {
  Vector total = {};
  for (Index r = 0; r < rows; ++r)
    for (Index v = 0; v < vectors; ++v) total += inner(a.load(r, v), b.load(r, v));
  return sum(total);
}

struct Range { Index from, to; };

// A tile's sums fill half the vector registers: there are 32 with AVX-512 and 16 with AVX2.
constexpr int TILE_ROWS = LANES == 8 ? 4 : 2;

template <int WIDE, class Left, class Store>
INLINE void tile(Index m, Index end, Index v, Range terms, Left left, Matrix right, Store store) {
  Pack totals[TILE_ROWS][WIDE] = {};
  for (Index p = terms.from; p < terms.to; ++p) {
#pragma GCC unroll 4
    for (int i = 0; i < TILE_ROWS; ++i) {
      Scalar factor = left(min(m + i, end - 1), p);
#pragma GCC unroll 2
      for (int j = 0; j < WIDE; ++j) totals[i][j] = add_product(totals[i][j], factor, right.load(p, v + j));
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < TILE_ROWS; ++i)
#pragma GCC unroll 2
    for (int j = 0; j < WIDE; ++j)
      if (m + i < end) store(m + i, v + j, totals[i][j]);
}

// store(m, v, Σ_p left(m, p) · right[p][v]) for the given rows m, vectors v and terms p.
template <class Left, class Store>
INLINE void product(Range rows, Range vectors, Range terms, Left left, Matrix right, Store store) {
  for (Index m = rows.from; m < rows.to; m += TILE_ROWS) {
    Index v = vectors.from;
    for (; v + 1 < vectors.to; v += 2) tile<2>(m, rows.to, v, terms, left, right, store);
    if (v < vectors.to) tile<1>(m, rows.to, v, terms, left, right, store);
  }
}

// UᴴU = Q + shift·I. Only the upper triangles mean anything, and U's diagonal is kept inverted.
struct Factor {
  Matrix upper;
  double* inverse_diagonal;
  Index size;

  void compute(Matrix quadratic, Index rank, double shift) {
    size = rank;
    const Matrix u = upper;
    const Index vectors = vectors_for(rank);
    for (Index top = 0; top < rank; top += TILE_ROWS) {
      const Index end = min(top + TILE_ROWS, rank), left = top / LANES;
      product({top, end}, {left, vectors}, {0, top}, [=](Index m, Index p) { return conj(u.at(p, m)); }, u,
              [=](Index m, Index v, Pack done) { u.store(m, v, quadratic.load(m, v) - done); });
      for (Index j = top; j < end; ++j) {
        const double inverse = inverse_diagonal[j] = 1 / root(u.at(j, j).re + shift);
        for (Index m = j + 1; m < end; ++m) {
          const Scalar entry = u.at(j, m), factor = {entry.re * inverse * inverse, -entry.im * inverse * inverse};
          for (Index v = left; v < vectors; ++v) u.store(m, v, subtract_product(u.load(m, v), factor, u.load(j, v)));
        }
        for (Index v = left; v < vectors; ++v) u.store(j, v, u.load(j, v) * inverse);
      }
    }
  }

  // out = U⁻ᴴ in, or with BACKWARD U⁻¹ in. Each column is one right-hand side.
  template <bool BACKWARD> void substitute(Matrix in, Matrix out, Index vectors) const {
    const Matrix u = upper;
    auto entry = [=](Index m, Index p) { return BACKWARD ? u.at(m, p) : conj(u.at(p, m)); };
    for (Index done = 0; done < size; done += TILE_ROWS) {
      const Index count = min<Index>(TILE_ROWS, size - done), top = BACKWARD ? size - done - count : done;
      product({top, top + count}, {0, vectors}, BACKWARD ? Range{size - done, size} : Range{0, done}, entry, out,
              [=](Index m, Index v, Pack known) { out.store(m, v, in.load(m, v) - known); });
      auto row = [=](Index step) { return BACKWARD ? top + count - 1 - step : top + step; };
      for (Index v = 0; v < vectors; ++v)
        for (Index i = 0; i < count; ++i) {
          Pack rest = out.load(row(i), v);
          for (Index j = 0; j < i; ++j) rest = subtract_product(rest, entry(row(i), row(j)), out.load(row(j), v));
          out.store(row(i), v, rest * inverse_diagonal[row(i)]);
        }
    }
  }

  void solve(Matrix in, Matrix out, Index vectors) const {
    substitute<false>(in, out, vectors);
    substitute<true>(out, out, vectors);
  }
};

// Transposes a square of vectors in place, by exchanging ever larger blocks.
template <int BLOCK = 1> INLINE void transpose(Vector (&square)[LANES]) {
  if constexpr (BLOCK < LANES) {
#pragma GCC unroll 8
    for (int r = 0; r < LANES; ++r) {
      if (r & BLOCK) continue;
      const Vector a = square[r], b = square[r + BLOCK];
#if defined(__clang__)
#pragma unroll
      for (int c = 0; c < LANES; ++c) {
        square[r][c] = c & BLOCK ? b[c - BLOCK] : a[c];
        square[r + BLOCK][c] = c & BLOCK ? b[c] : a[c + BLOCK];
      }
#else
      Bits low;
#pragma GCC unroll 8
      for (int c = 0; c < LANES; ++c) low[c] = c & BLOCK ? LANES + c - BLOCK : c;
      square[r] = __builtin_shuffle(a, b, low);
      square[r + BLOCK] = __builtin_shuffle(a, b, low + BLOCK);
#endif
    }
    transpose<2 * BLOCK>(square);
  }
}

// to[target(c)][r] = from[source(r)][c], padded with zeros. A negative source is a row of zeros.
template <class Source, class Target>
INLINE void transpose(Matrix from, Index rows, Source source, Matrix to, Index columns, Target target) {
  for (Index r = 0; r < rows; r += LANES)
    for (Index c = 0; c < columns; c += LANES)
      for (int part = 0; part < 2; ++part) {
        Vector square[LANES];
#pragma GCC unroll 8
        for (int i = 0; i < LANES; ++i) {
          const Index row = r + i < rows ? source(r + i) : -1;
          square[i] = row < 0 ? Vector{} : *(Vector*)(from.row(row) + part * from.width + c);
        }
        transpose(square);
#pragma GCC unroll 8
        for (int i = 0; i < LANES; ++i)
          if (c + i < columns) *(Vector*)(to.row(target(c + i)) + part * to.width + r) = square[i];
      }
}

constexpr auto in_order = [](Index position) { return position; };

// Gram–Schmidt step: takes from `row` (the one after `basis`) its part in the first `rank` rows of
// `basis`, and adds those coordinates to `coordinates`. `step` is one row of scratch.
inline void project_out(Matrix basis, Index rank, Index vectors, Matrix coordinates, Matrix step) {
  const Matrix row = basis.from(rank);
  for (Index r = 0; r < rank; r += LANES) {
    // Transposing sums the lanes of several overlaps at once.
    Vector re[LANES] = {}, im[LANES] = {};
    for (Index v = 0; v < vectors; ++v) {
      const Pack entry = row.load(0, v);
#pragma GCC unroll 8
      for (int i = 0; i < LANES; ++i) {
        if (r + i >= rank) break;
        const Pack total = add_product(Pack{re[i], im[i]}, conj(basis.load(r + i, v)), entry);
        re[i] = total.re;
        im[i] = total.im;
      }
    }
    transpose(re);
    transpose(im);
    Pack found = {};
#pragma GCC unroll 8
    for (int i = 0; i < LANES; ++i) found = found + Pack{re[i], im[i]};
    step.store(0, r / LANES, found);
    coordinates.store(0, r / LANES, coordinates.load(0, r / LANES) + found);
  }
  for (Index v = 0; v < vectors; v += 4) {
    Pack rest[4];
#pragma GCC unroll 4
    for (int j = 0; j < 4; ++j) rest[j] = row.load(0, min(v + j, vectors - 1));
    for (Index r = 0; r < rank; ++r)
#pragma GCC unroll 4
      for (int j = 0; j < 4; ++j) rest[j] = subtract_product(rest[j], step.at(0, r), basis.load(r, min(v + j, vectors - 1)));
#pragma GCC unroll 4
    for (int j = 0; j < 4; ++j) row.store(0, min(v + j, vectors - 1), rest[j]);
  }
}
