// The beam updates and stream selection: core.updates, core.multiplier and core.streams.
#pragma once
#include "reception.hpp"

struct Updater {
  const Network& network;
  Matrix quadratics, factors, priced;
  double *inverse_diagonals, *multipliers;
  Matrix linear, halves;          // rows like those of beams
  Matrix right, solution, drift;  // one AP's systems, with a column per stream
  Small grams, mixings, scratch;
  Vector* scores;
  Index* wanted;

  Updater(const Network& network, Arena& arena) : network(network) {
    const Index aps = network.aps, rank = network.max_rank;
    quadratics = Matrix::in(arena, rank, rank);
    factors = Matrix::in(arena, aps * rank, rank);
    priced = Matrix::in(arena, network.receivers, rank);
    inverse_diagonals = arena.take<double>(aps * rank);
    multipliers = arena.take<double>(aps);
    linear = network.new_beams(arena);
    halves = network.new_beams(arena);
    right = Matrix::in(arena, rank, network.receivers);
    solution = Matrix::in(arena, rank, network.receivers);
    drift = Matrix::in(arena, rank, network.receivers);
    grams = network.new_blocks(arena);
    mixings = network.new_blocks(arena);
    scratch = Small::in(arena, 2, network.n);
    scores = network.new_stream_values(arena);
    wanted = arena.take<Index>(network.receivers);
  }

  Factor factor(Index ap) const {
    return {factors.from(ap * network.max_rank), inverse_diagonals + ap * network.max_rank, network.ranks[ap]};
  }

  // Forms the upper triangle of Q_i in `quadratics`, and returns its trace.
  double form_quadratic(Index ap, Small prices) {
    const Index n = network.n, rank = network.ranks[ap], vectors = network.vectors(ap);
    const Matrix left = priced, out = quadratics;
    for (Index k = 0; k < network.ues; ++k)
      network.combine(network.adjoint(ap, k), prices[k / LANES], k % LANES, left.from(k * n), vectors);
    for (Index top = 0; top < rank; top += TILE_ROWS)
      product({top, min(top + TILE_ROWS, rank)}, {top / LANES, vectors},
              {network.first_ue[ap * network.max_rank + top] * n, network.receivers},
              [=](Index m, Index p) { return conj(left.at(p, m)); }, network.adjoint(ap),
              [=](Index m, Index v, Pack value) { out.store(m, v, conj(value)); });
    const double through_errors = network.error_cost(ap, prices);
    double size = 0;
    for (Index r = 0; r < rank; ++r) size += out.row(r)[r] += through_errors;
    return size;
  }

  static double least_multiplier(double size, double total_price) {
    return size > TINY ? min(max(1e-7 * total_price, 1e-13 * size), 1e-9 * size) : 1;
  }

  // B_ik = F_ikᴴ (weight · targets) for every link.
  void form_linear(Small targets, const Vector* weights) {
    for (Index b = 0; b < network.blocks(); ++b)
      mixings[b].fill([&](Index a, Index d) { return targets[b](a, d) * weights[b / network.depth]; });
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      network.combine(network.adjoint(link.ap, link.ue), mixings[link.block], link.lane, linear.from(l * network.n),
                      network.vectors(link.ap));
    }
  }

  // Runs `solve(vectors)` from `right` to `solution` on the listed rows of `in`, into those of `out`.
  template <class Solve> void on_rows(Index ap, const Index* rows, Index count, Matrix in, Matrix out, Solve solve) {
    auto listed = [=](Index position) { return rows[position]; };
    transpose(in, count, listed, right, network.ranks[ap], in_order);
    solve(vectors_for(count));
    transpose(solution, network.ranks[ap], in_order, out, count, listed);
  }

  template <class Solve> void on_live_rows(Index ap, const Beams& beams, Matrix in, Matrix out, Solve solve) {
    const Index first = beams.first_live[ap];
    on_rows(ap, beams.live + first, beams.first_live[ap + 1] - first, in, out, solve);
  }

  // core.multiplier.constrained_beams for one AP, from `right` to `solution`. Returns λ.
  double search(Index ap, Index vectors, double guess, double size, double least) {
    const Index rank = network.ranks[ap];
    Factor shifted = factor(ap);
    double multiplier = max(guess, least), shift = 0;
    for (int pass = 0; pass < MAX_PASSES && !network.stopped(); ++pass) {
      shifted.compute(quadratics, rank, multiplier);
      shifted.solve(right, solution, vectors);
      shifted.solve(solution, drift, vectors);
      const double power = max(inner(solution, solution, rank, vectors), TINY);
      const double slope = max(inner(solution, drift, rank, vectors), TINY);
      double step = (root(power) - 1) * power / slope;
      const double bend = 1.5 * step * (slope / power - inner(drift, drift, rank, vectors) / slope);
      if (__builtin_fabs(bend) < 0.1) step /= 1 + bend;
      const bool slack = multiplier <= least && power <= 1;
      const bool last = slack || !(__builtin_fabs(step) > RELATIVE_STEP * multiplier + 1e-15 * size);
      shift = slack ? multiplier : step;
      multiplier = slack ? least : max(multiplier + step, least);
      if (last) break;
    }
    for (Index r = 0; r < rank; ++r)
      for (Index v = 0; v < vectors; ++v) solution.store(r, v, solution.load(r, v) - drift.load(r, v) * shift);
    return multiplier;
  }

  // The exact update, searching from the guesses in `multipliers`. Needs `linear`. With
  // `refactor`, it leaves the factors that `long_stride` needs.
  void exact(const Reception& heard, const Beams& beams, Beams& updated, bool refactor) {
    const double total_price = heard.total_price();
    updated.rows.zero(network.rows());
    for (Index ap = 0; ap < network.aps; ++ap) {
      if (beams.first_live[ap] == beams.first_live[ap + 1] || network.stopped()) continue;
      const double size = form_quadratic(ap, heard.prices), least = least_multiplier(size, total_price);
      on_live_rows(ap, beams, linear, updated.rows,
                   [&](Index vectors) { multipliers[ap] = search(ap, vectors, multipliers[ap], size, least); });
      if (refactor) factor(ap).compute(quadratics, network.ranks[ap], multipliers[ap]);
    }
  }

  // Factors each Q_i + λ_i I with the estimates in `multipliers`, raised to the least allowed.
  void factor_estimated(const Reception& heard, const Beams& beams) {
    const double total_price = heard.total_price();
    for (Index ap = 0; ap < network.aps; ++ap) {
      if (beams.first_live[ap] == beams.first_live[ap + 1]) continue;
      multipliers[ap] = max(multipliers[ap], least_multiplier(form_quadratic(ap, heard.prices), total_price));
      factor(ap).compute(quadratics, network.ranks[ap], multipliers[ap]);
    }
  }

  // core.updates.long_stride, with one θ per UE.
  void long_stride(const Reception& heard, const Vector* weights, const Vector* strides,
                   bool fair, const Beams& beams, Beams& updated) {
    const Index n = network.n;
    grams.zero(network.blocks());
    for (Index ap = 0; ap < network.aps; ++ap) {
      const Index count = list_live_links(ap, beams), rank = network.ranks[ap];
      const Index* rows = wanted;
      transpose(network.adjoint(ap), count, [&](Index c) { return network.links[rows[c] / n].ue * n + rows[c] % n; },
                right, rank, in_order);
      if (count > 0) factor(ap).substitute<false>(right, solution, vectors_for(count));
      transpose(solution, rank, in_order, halves, count, [=](Index c) { return rows[c]; });
      for (Index c = 0; c < count; c += n) {
        const Link& link = network.links[rows[c] / n];
        network.overlaps(halves.from(rows[c]), halves.from(rows[c]), grams[link.block], link.lane, network.vectors(ap));
      }
    }
    const Small released = scratch[0], system = scratch[1];
    for (Index g = 0; g < network.groups; ++g) {
      const Range blocks = {g * network.depth, (g + 1) * network.depth};
      const Vector firmness = fair ? 1 / max(heard.rates[g], splat(RESOLUTION)) : Vector{};
      released.zero();
      for (Index b = blocks.from; b < blocks.to; ++b) accumulate<true>(released, heard.filters[b], heard.filters[b]);
      released.fill([&](Index r, Index c) {
        const Pack curvature = released(r, c) * weights[g];
        return (curvature - heard.prices[g](r, c)) * strides[g] + curvature * firmness;
      });
      for (Index b = blocks.from; b < blocks.to; ++b) {
        system.fill([](Index r, Index c) { return Pack{splat(r == c), {}}; });
        accumulate(system, released, grams[b]);
        mixings[b].fill([&](Index a, Index d) { return heard.targets[b](a, d) * weights[g]; });
        accumulate(mixings[b], released, heard.own[b]);
        solve_general(system, mixings[b]);
      }
    }
    updated.rows.zero(network.rows());
    for (Index ap = 0; ap < network.aps; ++ap) {
      const Index count = list_live_links(ap, beams);
      for (Index c = 0; c < count; c += n) {
        const Link& link = network.links[wanted[c] / n];
        network.combine(halves.from(wanted[c]), mixings[link.block], link.lane, updated.rows.from(wanted[c]), network.vectors(ap));
      }
      if (count > 0)
        on_live_rows(ap, beams, updated.rows, updated.rows,
                     [&](Index vectors) { factor(ap).substitute<true>(right, solution, vectors); });
    }
  }

  // Puts in `wanted` all N rows of each link of the AP that has a live stream.
  Index list_live_links(Index ap, const Beams& beams) {
    Index count = 0;
    for (Index s = beams.first_live[ap]; s < beams.first_live[ap + 1]; ++s) {
      if (count > 0 && beams.live[s] <= wanted[count - 1]) continue;
      for (Index d = 0, first = beams.live[s] / network.n * network.n; d < network.n; ++d) wanted[count++] = first + d;
    }
    return count;
  }

  // core.streams.align_streams, on `beams` and `linear`.
  void align(Beams& beams) {
    const Index n = network.n;
    grams.zero(network.blocks());
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      network.overlaps(beams.rows.from(l * n), linear.from(l * n), grams[link.block], link.lane, network.vectors(link.ap));
    }
    for (Index b = 0; b < network.blocks(); ++b) {
      make_hermitian(grams[b]);
      principal_axes(grams[b], mixings[b]);
    }
    Matrix* const turned[] = {&beams.rows, &linear};
    for (Matrix* rows : turned) {
      for (Index l = 0; l < network.link_count; ++l) {
        const Link& link = network.links[l];
        network.combine(rows->from(l * n), mixings[link.block], link.lane, halves.from(l * n), network.vectors(link.ap));
      }
      swap(*rows, halves);
    }
  }

  // core.streams.select_streams. Needs `linear` and `multipliers`.
  void select(Beams& beams, bool aligned) {
    const Index n = network.n, per_ue = network.depth * n;
    if (aligned) align(beams);
    clear(scores, network.blocks() * n);
    for (Index l = 0; l < network.link_count; ++l) {
      const Index ap = network.links[l].ap, vectors = network.vectors(ap);
      double best = 0;
      for (Index d = 0; d < n; ++d) {
        const Matrix beam = beams.rows.from(l * n + d);
        const double score = inner(beam, linear.from(l * n + d), 1, vectors) + multipliers[ap] * inner(beam, beam, 1, vectors);
        best = max(best, network.of_stream(scores, l, d) = score);
      }
      for (Index d = 0; aligned && d < n; ++d)
        if (!(network.of_stream(scores, l, d) > RANK_TOLERANCE * best)) network.of_stream(scores, l, d) = 0;
    }
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      const Index first = link.ue / LANES * per_ue;
      for (Index d = 0; d < n; ++d) {
        const double score = network.of_stream(scores, l, d);
        Index ahead = 0;
        for (Index other = first; other < first + per_ue; ++other)
          ahead += scores[other][link.lane] > score || (scores[other][link.lane] == score && other < link.block * n + d);
        if (score <= 0 || ahead >= ((double*)network.limits)[link.ue]) beams.rows.from(l * n + d).zero(1);
      }
    }
  }
};
