// Solving a transmitter's systems: Cholesky factors, and elimination for the rest.
#pragma once
#include "dense.hpp"

// U^H U = Q + shift I. Only the upper triangles mean anything, and U's diagonal is kept inverted.
struct Factor {
  Matrix upper;
  Real* inverse_diagonal;
  Index size;
  const Team* team;  // a large matrix takes many seconds, so each step looks whether it is stopped

  static Factor in(Arena& arena, Index size) {
    return {Matrix::in(arena, size, size), arena.take<Real>(size), size, &arena.team};
  }

  void compute(Matrix quadratic, Index rank, Real shift) {
    size = rank;
    Index top = 0;
    for (; top + TILE <= rank; top += TILE) {
      if (team->is_stopped()) return;
      compute_rows<TILE>(quadratic, top, shift);
    }
    for (; top < rank; ++top) compute_rows<1>(quadratic, top, shift);
  }

  // The block on the diagonal is factored in scalars, and the rest of its rows solved with that.
  template <int COUNT>
  INLINE void compute_rows(Matrix quadratic, Index top, Real shift) const {
    const Matrix u = upper;
    auto column = [=](Index m, Index p) { return u.at(p, m); };
    auto remainder = [&](Index v, auto& rows) __attribute__((always_inline)) {
      tile<CONJUGATED>({top, top + COUNT}, v, {0, top}, column, u, rows);
      UNROLLED
      for (int i = 0; i < COUNT; ++i)
        rows[i] = quadratic.load<decltype(rows[i].re)>(top + i, v) - rows[i];
    };
    const Index first = top / LANES;
    const Index after = vectors_for(top + COUNT);
    Pack rows[COUNT];
    for (Index v = first; v < after; ++v) {
      remainder(v, rows);
      UNROLLED
      for (int i = 0; i < COUNT; ++i) u.store(top + i, v, rows[i]);
    }
    // The roots are taken aside, so that no step of the elimination waits for one.
    Scalar block[COUNT][COUNT], ratios[COUNT][COUNT];
    Real inverses[COUNT];
    UNROLLED
    for (int i = 0; i < COUNT; ++i) {
      UNROLLED
      for (int j = i; j < COUNT; ++j) {
        block[i][j] = u.at(top + i, top + j);
        UNROLLED
        for (int p = 0; p < i; ++p)
          block[i][j] = subtract_product<CONJUGATED>(block[i][j], ratios[p][i], block[p][j]);
      }
      const Real inverse_pivot = 1 / (block[i][i].re + shift);
      UNROLLED
      for (int j = i + 1; j < COUNT; ++j) ratios[i][j] = block[i][j] * inverse_pivot;
      inverse_diagonal[top + i] = inverses[i] = root(inverse_pivot);
    }
    auto eliminate = [&](Index v, auto& rows) __attribute__((always_inline)) {
      UNROLLED
      for (int i = 0; i < COUNT; ++i) {
        UNROLLED
        for (int p = 0; p < i; ++p)
          rows[i] = subtract_product<CONJUGATED>(rows[i], ratios[p][i], rows[p]);
        u.store(top + i, v, rows[i] * inverses[i]);
      }
    };
    // The products come first, so that they run while the roots are still being taken.
    in_pairs({after, vectors_for(size)}, [&](Index v, auto lanes) __attribute__((always_inline)) {
      Complex<decltype(lanes)> rest[COUNT];
      remainder(v, rest);
      eliminate(v, rest);
    });
    for (Index v = first; v < after; ++v) {
      UNROLLED
      for (int i = 0; i < COUNT; ++i) rows[i] = u.load(top + i, v);
      eliminate(v, rows);
    }
  }

  // out = U^-H in, or with BACKWARD U^-1 in. Each column is one right-hand side.
  template <bool BACKWARD>
  __attribute__((noinline)) void substitute(Matrix in, Matrix out, Index vectors) const {
    constexpr Conjugate HOW = BACKWARD ? AS_IS : CONJUGATED;
    const Matrix u = upper;
    auto entry = [=](Index m, Index p) { return BACKWARD ? u.at(m, p) : u.at(p, m); };
    const Index last = (size - 1) / TILE * TILE;
    for (Index step = 0; step < size && !team->is_stopped(); step += TILE) {
      const Index top = BACKWARD ? last - step : step;
      const Index end = min(top + TILE, size);
      in_pairs({0, vectors}, [&](Index v, auto lanes) __attribute__((always_inline)) {
        using Lanes = decltype(lanes);
        Complex<Lanes> rows[TILE];
        tile<HOW>({top, end}, v, BACKWARD ? Range{end, size} : Range{0, top}, entry, out, rows);
        UNROLLED
        for (int turn = 0; turn < TILE; ++turn) {
          const int i = BACKWARD ? TILE - 1 - turn : turn;
          if (top + i >= end) continue;
          rows[i] = (in.load<Lanes>(top + i, v) - rows[i]) * inverse_diagonal[top + i];
          out.store(top + i, v, rows[i]);
          UNROLLED
          for (int j = BACKWARD ? 0 : i + 1; j < (BACKWARD ? i : TILE); ++j)
            if (top + j < end)
              rows[j] = add_product<HOW>(rows[j], entry(top + j, top + i), rows[i]);
        }
      });
    }
  }

  void solve(Matrix in, Matrix out, Index vectors) const {
    substitute<false>(in, out, vectors);
    substitute<true>(out, out, vectors);
  }

  // Factors conj(X) X^T, from X's `rows` and its `columns`, using `gram` as scratch. Returns an
  // estimate of the mean of 1 / eigenvalue for unit rows, by which rounding errors are magnified.
  Real compute_from_rows(Matrix rows, Matrix columns, Index count, Index length, Matrix gram) {
    upper_product<CONJUGATED>(
        *team, count, [=](Index) { return Range{0, length}; }, entries_of(rows), columns,
        into(gram));
    compute(gram, count, 0);
    unsigned signs = 1;
    for (Index r = 0; r < count; ++r) {
      Vector probe = splat(root(gram.at(r, r).re));
      signs = signs * 1664525u + 1013904223u;
      UNROLLED
      for (int place = 0; place < LANES; ++place)
        probe[place] *= signs >> (31 - place) & 1 ? 1 : -1;
      gram.store(r, 0, {probe, Vector{}});
    }
    substitute<false>(gram, gram, 1);
    return inner(gram, gram, count, 1) / Real(count * LANES);
  }
};

// right = a^-1 right, by Gaussian elimination with row pivots. Destroys a, whose rows are `length`
// vectors long and have their `size` entries in the rising `columns`.
inline void eliminate(const Team& team, Matrix a, Index size, const Index* columns, Index length,
                      Matrix right, Index vectors) {
  auto subtract = [](Matrix rows, Index to, Scalar factor, Index from, Range part) {
    for (Index v = part.from; v < part.to; ++v)
      rows.store(to, v, subtract_product(rows.load(to, v), factor, rows.load(from, v)));
  };
  for (Index p = 0; p < size && !team.is_stopped(); ++p) {
    const Index c = columns[p];
    Index pivot = p;
    for (Index r = p + 1; r < size; ++r)
      if (norm(a.at(r, c)) > norm(a.at(pivot, c))) pivot = r;
    const Scalar inverse = conj(a.at(pivot, c)) * (1 / norm(a.at(pivot, c)));
    auto raise = [=](Matrix rows, Range part) {
      for (Index v = part.from; v < part.to; ++v) {
        const Pack chosen = rows.load(pivot, v);
        rows.store(pivot, v, rows.load(p, v));
        rows.store(p, v, add_product(Pack{}, inverse, chosen));
      }
    };
    raise(a, {c / LANES, length});
    raise(right, {0, vectors});
    for (Index r = p + 1; r < size; ++r) {
      const Scalar factor = a.at(r, c);
      subtract(a, r, factor, p, {c / LANES, length});
      subtract(right, r, factor, p, {0, vectors});
    }
  }
  for (Index p = size; p-- > 0 && !team.is_stopped();)
    for (Index r = 0; r < p; ++r) subtract(right, r, a.at(r, columns[p]), p, {0, vectors});
}
