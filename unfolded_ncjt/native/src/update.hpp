// The beam updates, which starts, classic iterations and layers share: core.updates and
// core.multiplier.
#pragma once
#include "reception.hpp"

struct Updater {
  const Network& network;
  const Reception& reception;
  Real* multipliers;
  Vector* discount;  // the interference discount if `has_discount`, `strips` for each AP
  bool has_discount = false;
  Matrix linear;    // B, in rows like those of beams
  Matrix steering;  // (Q + multiplier I)^-1 F^H, in the same rows
  Small grams, mixings;
  Vector* link_discounts;

  Updater(const Network& network, const Reception& reception, Arena& arena)
      : network(network), reception(reception) {
    multipliers = arena.take<Real>(network.aps);
    discount = arena.take<Vector>(network.aps * network.strips);
    linear = network.new_beams(arena);
    steering = network.new_beams(arena);
    grams = network.new_blocks(arena);
    mixings = network.new_blocks(arena);
    link_discounts = arena.take<Vector>(network.strips * network.per_ue);
  }

  // Forms the upper triangle of Q_i, without the errors, in the workspace. Returns its trace.
  Real quadratic_without_errors(Index ap, Workspace& space) const {
    const Index rank = network.ranks[ap];
    const Index length = network.n * network.strips;
    const Matrix priced = space.priced;
    const Matrix out = space.quadratic;
    sized(network.n, [&](auto n) { price_channels(ap, priced, space.scratch, n); });
    if (2 * rank <= LANES || rank <= 2) {  // too few columns for a vector, so the UEs fill it
      for (Index m = 0; m < rank; ++m) {
        out.store(m, 0, Pack{});
        for (Index c = m; c < rank; ++c)
          out.set(m, c, overlap(priced.from(m), network.transposed(ap).from(c), length));
      }
    } else {
      auto spaced = [priced, columns = network.columns](Index m, Index p) {
        return priced.at(m, columns[p]);
      };
      if (network.ues % LANES == 0)
        multiply_out(ap, entries_of(priced), out);
      else
        multiply_out(ap, spaced, out);
    }
    Real size = 0;
    for (Index r = 0; r < rank; ++r) size += out.at(r, r).re;
    return size;
  }

  template <class Priced>
  __attribute__((noinline)) void multiply_out(Index ap, Priced priced, Matrix out) const {
    auto store = [=](Index m, Index v, Pack value) { out.store(m, v, conj(value)); };
    for (Index v = 0; v < network.vectors(ap) && !network.team.is_stopped(); ++v) {
      const Range rows = {0, min(network.ranks[ap], (v + 1) * LANES)};
      const Range reached = {network.triangular[ap] ? v * LANES : 0, network.receivers};
      product(rows, {v, v + 1}, reached, priced, network.adjoint(ap), store);
    }
  }

  // Puts (discount A F)^T in `priced`.
  template <class Size>
  INLINE void price_channels(Index ap, Matrix priced, Small scratch, Size n) const {
    const Index strips = network.strips;
    const Matrix channels = network.transposed(ap);
    const Index rank = network.ranks[ap];
    const bool skips = network.triangular[ap];
    for (Index g = 0; g < strips; ++g) {
      const Small price = Small{reception.prices.data, n}[g];
      const Vector factor = has_discount ? discount[ap * strips + g] : splat(1);
      for (Index a = 0; a < n; ++a) {
        // The later rows of Q do not look at this antenna.
        const Index rows = skips ? min(rank, vectors_for((a + 1) * network.ues) * LANES) : rank;
        Pack* __restrict discounted = scratch.data;
        for (Index b = 0; b < n; ++b) discounted[b] = price(a, b) * factor;
        for (Index r = 0; r < rows; ++r) {
          Pack total = {};
          for (Index b = 0; b < n; ++b)
            total = add_product(total, discounted[b], channels.load(r, b * strips + g));
          priced.store(r, a * strips + g, total);
        }
      }
    }
  }

  // The matrix Q of core.quadratic, for one AP, in the workspace. Returns its trace.
  Real quadratic_term(Index ap, Workspace& space) const {
    const Real size = quadratic_without_errors(ap, space);
    const Real cost = network.error_cost(ap, reception.price_traces);
    for (Index r = 0; r < network.ranks[ap]; ++r) space.quadratic.row(r)[r] += cost;
    return size + cost * Real(network.max_rank);
  }

  // core.multiplier.least_multiplier
  static Real least_multiplier(Real size, Real total_price) {
    const Real negligible = Real(1e-7) * total_price;
    return size > TINY ? min(max(negligible, LEAST_MULTIPLIER * size), MOST_IDLE_MULTIPLIER * size)
                       : 1;
  }

  // Fills `steering` for the AP's links that have a live stream in `beams`, or with null for all.
  void form_steering(Index ap, const Beams* beams, Real shift, Workspace& space) const {
    const Index n = network.n;
    const Index rank = network.ranks[ap];
    Index count = 0;
    each_link(ap, beams, [&](Index l) {
      for (Index a = 0; a < n; ++a, ++count) {
        space.rows[count] = l * n + a;
        space.sources[count] = a * network.ues + network.links[l].ue;
      }
    });
    if (count == 0 || rank == 0) return;
    space.factor.compute(space.quadratic, rank, shift);
    transpose({network.adjoint(ap), count, space.sources}, {space.right, rank});
    space.factor.solve(space.right, space.solution, vectors_for(count));
    transpose({space.solution, rank}, {steering, count, space.rows});
  }

  template <class Visit>
  INLINE void each_link(Index ap, const Beams* beams, Visit visit) const {
    const Range all = network.links_of(ap);
    for (Index l = all.from; l < all.to; ++l) {
      bool wanted = !beams;
      for (Index d = 0; d < network.n && !wanted; ++d)
        wanted = network.of_stream(beams->powers, l * network.n + d) != 0;
      if (wanted) visit(l);
    }
  }

  // core.updates.linear_term: B_ik = F_ik^H (weight targets) for every link.
  void linear_term(const Vector* weights) {
    for (Index b = 0; b < network.blocks(); ++b)
      mixings[b].fill([&](Index a, Index d) {
        return reception.targets[b](a, d) * weights[b / network.depth];
      });
    network.each_ap([&](Index ap, Workspace&) {
      each_link(ap, nullptr, [&](Index l) {
        const Link& link = network.links[l];
        network.combine(link, network.adjoint(link), mixings, linear.from(l * network.n));
      });
    });
  }

  // core.multiplier.constrained_beams for one AP, from `right` to `solution`. Returns the
  // multiplier. Halley's step cubes the error, so where the beams are not needed a looser
  // `precision` will do.
  Real constrained_beams(Index ap, Index vectors, Real size, Real least, Real precision,
                         Workspace& space) const {
    const Index rank = network.ranks[ap];
    const Matrix solution = space.solution;
    const Matrix derivative = space.derivative;
    Real multiplier = max(multipliers[ap], least);
    Real shift = 0;
    for (int pass = 0; pass < MAX_PASSES && !network.team.is_stopped(); ++pass) {
      space.factor.compute(space.quadratic, rank, multiplier);
      space.factor.solve(space.right, solution, vectors);
      space.factor.solve(solution, derivative, vectors);
      const Real power = max(inner(solution, solution, rank, vectors), TINY);
      const Real slope = max(inner(solution, derivative, rank, vectors), TINY);
      Real step = (root(power) - 1) * power / slope;
      const Real halley_term =
          Real(1.5) * step * (slope / power - inner(derivative, derivative, rank, vectors) / slope);
      if (max(halley_term, -halley_term) < Real(0.1)) step /= 1 + halley_term;
      const bool slack = multiplier <= least && power <= 1;
      const bool last = slack || !(max(step, -step) > precision * multiplier + RESOLUTION * size);
      shift = slack ? multiplier : step;
      multiplier = slack ? least : max(multiplier + step, least);
      if (last) break;
    }
    for (Index r = 0; r < rank; ++r)
      for (Index v = 0; v < vectors; ++v)
        solution.store(r, v, solution.load(r, v) - derivative.load(r, v) * shift);
    return multiplier;
  }

  // The exact update, searching from the guesses in `multipliers`. Needs `linear`.
  // Without `updated`, it finds the multipliers alone and gets ready for `long_stride`.
  void exact_update(const Beams& beams, Beams* updated) {
    constexpr Real LOOSE_STEP = Real(5e-3);
    const Real total_price = reception.total_price();
    if (updated)
      updated->rows.zero(network.rows());
    else
      grams.zero(network.blocks());
    network.each_ap([&](Index ap, Workspace& space) {
      if (beams.count(ap) == 0) return;
      const Real size = quadratic_term(ap, space);
      const Real least = least_multiplier(size, total_price);
      transpose(beams.live_rows(ap, linear), {space.right, network.ranks[ap]});
      const Real precision = updated ? RELATIVE_STEP : LOOSE_STEP;
      multipliers[ap] =
          constrained_beams(ap, vectors_for(beams.count(ap)), size, least, precision, space);
      if (updated)
        transpose({space.solution, network.ranks[ap]}, beams.live_rows(ap, updated->rows));
      else
        form_grams(ap, beams, space);
    });
  }

  // Gets ready for `long_stride` with the estimates in `multipliers`, raised to the least allowed.
  void prepare_long_stride(const Beams& beams) {
    const Real total_price = reception.total_price();
    grams.zero(network.blocks());
    network.each_ap([&](Index ap, Workspace& space) {
      if (beams.count(ap) == 0) return;
      const Real least = least_multiplier(quadratic_term(ap, space), total_price);
      multipliers[ap] = max(multipliers[ap], least);
      form_grams(ap, beams, space);
    });
  }

  void form_grams(Index ap, const Beams& beams, Workspace& space) const {
    form_steering(ap, &beams, multipliers[ap], space);
    each_link(ap, &beams, [&](Index l) {
      const Link& link = network.links[l];
      network.overlaps(link, network.adjoint(link), steering.from(l * network.n), grams);
    });
  }

  // core.updates.long_stride, with one stride per UE.
  void long_stride(const Vector* weights, const Vector* strides, bool fair, const Beams& beams,
                   Beams& updated) {
    for (Index b = 0; b < network.blocks(); ++b) link_discounts[b] = splat(1);
    for (Index l = 0; has_discount && l < network.link_count; ++l) {
      const Link& link = network.links[l];
      network.of_link(link_discounts, link) = lane(discount + link.ap * network.strips, link.ue);
    }
    network.each_strip([&](Index g, Workspace& space) {
      const Vector log_curvature = fair ? 1 / max(reception.rates[g], splat(RESOLUTION)) : Vector{};
      form_mixings(g, weights[g], strides[g], log_curvature, space.scratch);
    });
    updated.rows.zero(network.rows());
    mix_steering(&beams, updated);
  }

  void form_mixings(Index g, Vector weight, Vector stride, Vector log_curvature,
                    Small scratch) const {
    const Small removed = scratch[0];
    const Small system = scratch[1];
    const Small price = reception.prices[g];
    const Range blocks = network.blocks_of(g);
    removed.zero();
    for (Index b = blocks.from; b < blocks.to; ++b)
      accumulate<CONJUGATED>(removed, reception.filters[b], reception.filters[b]);
    removed.fill([&](Index r, Index c) {
      const Pack curvature = removed(r, c) * weight;
      return (curvature - price(r, c)) * stride + curvature * log_curvature;
    });
    for (Index b = blocks.from; b < blocks.to; ++b) {
      const Small mixing = mixings[b];
      mixing.fill(
          [&](Index r, Index c) { return removed(r, c) + price(r, c) * (1 - link_discounts[b]); });
      system.fill([](Index r, Index c) { return on_diagonal(r, c, splat(1)); });
      accumulate(system, mixing, grams[b]);
      mixing.fill([&](Index a, Index d) { return reception.targets[b](a, d) * weight; });
      accumulate(mixing, removed, reception.desired[b]);
      solve_general(system, mixing);
    }
  }

  // Sets out = steering mixings, on the links that `form_steering` took.
  void mix_steering(const Beams* beams, Beams& out) const {
    network.each_ap([&](Index ap, Workspace&) {
      each_link(ap, beams, [&](Index l) {
        network.combine(network.links[l], steering.from(l * network.n), mixings, out.of_link(l));
      });
    });
  }
};
