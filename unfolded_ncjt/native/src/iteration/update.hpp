// The beam updates, which starts, classic iterations and layers share: iteration.beams and
// iteration.multipliers.
#pragma once
#include "reception.hpp"

struct Updater {
  const Network& network;
  Reception& reception;
  Real* multipliers;  // of each transmitter
  Vector* discount;   // the interference discount if `has_discount`, `strips` for each group
  bool has_discount = false;
  Matrix linear;    // B, in rows like those of beams
  Matrix steering;  // (Q + multiplier I)^-1 F^H, in the same rows
  Small grams, mixings;
  Vector *link_discounts, *strides;
  const Vector* curvatures = nullptr;  // those of an expansion

  Updater(const Network& network, Reception& reception, Arena& arena)
      : network(network), reception(reception) {
    multipliers = arena.take<Real>(network.transmitters);
    discount = arena.take<Vector>(network.groups * network.strips);
    linear = network.new_beams(arena);
    steering = network.new_beams(arena);
    grams = network.new_blocks(arena);
    mixings = network.new_blocks(arena);
    link_discounts = arena.take<Vector>(network.strips * network.per_ue);
    strides = arena.take<Vector>(network.strips);
  }

  // Forms the upper triangle of Q_i, without the errors, in the workspace. Returns its trace.
  // A wide transmitter needs only A F.
  Real quadratic_without_errors(Index tx, Workspace& space) const {
    const Index rank = network.ranks[tx];
    const Index length = network.n * network.strips;
    const Matrix penalised = space.penalised;
    const Matrix out = space.quadratic;
    if (is_scalar(tx)) return scalar_quadratic(tx, out);
    if (network.is_wide(tx) && network.n == 1) return scalar_trace(tx);
    sized(network.n, [&](auto n) { penalise_channels(tx, penalised, space.scratch, n); });
    if (network.is_wide(tx)) return inner(penalised, network.transposed(tx), rank, length);
    if (2 * rank <= LANES || rank <= 2) {  // too few columns for a vector, so the UEs fill it
      for (Index m = 0; m < rank; ++m) {
        out.store(m, 0, Pack{});
        for (Index c = m; c < rank; ++c)
          out.set(m, c, overlap(penalised.from(m), network.transposed(tx).from(c), length));
      }
    } else {
      auto spaced = [penalised, columns = network.columns](Index m, Index p) {
        return penalised.at(m, columns[p]);
      };
      if (network.ues % LANES == 0)
        multiply_out(tx, entries_of(penalised), out);
      else
        multiply_out(tx, spaced, out);
    }
    Real size = 0;
    for (Index r = 0; r < rank; ++r) size += out.at(r, r).re;
    for (Index r = 0; SINGLE && network.is_shared && r < rank; ++r)
      out.row(r)[r] *= 1 + NOISE_FLOOR;
    return size;
  }

  // With one antenna at each end, the matrices are numbers, and a vector holds several UEs.
  bool is_scalar(Index tx) const { return network.n == 1 && network.ranks[tx] == 1; }

  // The discounted penalties of a strip of UEs that have one antenna.
  INLINE Vector scalar_penalty(Index tx, Index g) const {
    const Vector factor =
        has_discount ? discount[network.group_of[tx] * network.strips + g] : splat(1);
    return reception.penalties.data[g].re * factor;
  }

  Real scalar_trace(Index tx) const {
    const Matrix channels = network.transposed(tx);
    Vector total = {};
    for (Index g = 0; g < network.strips; ++g) {
      Pack gains = {};
      for (Index r = 0; r < network.ranks[tx]; ++r) {
        const Pack entry = channels.load(r, g);
        gains = {gains.re + entry.re * entry.re, gains.im + entry.im * entry.im};
      }
      total += scalar_penalty(tx, g) * (gains.re + gains.im);
    }
    return sum(total);
  }

  Real scalar_quadratic(Index tx, Matrix out) const {
    out.store(0, 0, Pack{});
    return out.row(0)[0] = scalar_trace(tx);
  }

  template <class Priced>
  __attribute__((noinline)) void multiply_out(Index tx, Priced penalised, Matrix out) const {
    auto store = [=](Index m, Index v, Pack value) { out.store(m, v, conj(value)); };
    auto reached = [&](Index v) {
      return Range{network.triangular[tx] ? v * LANES : 0, network.receivers};
    };
    upper_product(network.team, network.ranks[tx], reached, penalised, network.adjoint(tx), store);
  }

  // Puts (discount A F)^T in `penalised`.
  template <class Size>
  INLINE void penalise_channels(Index tx, Matrix penalised, Small scratch, Size n) const {
    const Index strips = network.strips;
    const Matrix channels = network.transposed(tx);
    const Index rank = network.ranks[tx];
    const bool skips = network.triangular[tx];
    for (Index g = 0; g < strips; ++g) {
      const Small penalty = Small{reception.penalties.data, n}[g];
      const Vector factor = has_discount ? discount[network.group_of[tx] * strips + g] : splat(1);
      for (Index a = 0; a < n; ++a) {
        // The later rows of Q do not look at this antenna.
        const Index rows =
            skips ? min(rank, (vectors_for((a + 1) * network.ues) + HAS_PAIRS) * LANES) : rank;
        Pack* __restrict discounted = scratch.data;
        for (Index b = 0; b < n; ++b) discounted[b] = penalty(a, b) * factor;
        for (Index r = 0; r < rows; ++r) {
          Pack total = {};
          for (Index b = 0; b < n; ++b)
            total = add_product(total, discounted[b], channels.load(r, b * strips + g));
          penalised.store(r, a * strips + g, total);
        }
      }
    }
  }

  // The matrix Q of iteration.quadratic, for one transmitter, in the workspace. Returns its trace.
  Real quadratic_term(Index tx, Workspace& space) const {
    const Real size = quadratic_without_errors(tx, space);
    return size + add_power_cost(tx, space);
  }

  // Adds the cost of power to Q, or for a wide transmitter puts it in `diagonal`. Returns its sum.
  Real add_power_cost(Index tx, Workspace& space) const {
    if (!network.is_shared) {
      const Real cost = network.power_cost(tx, reception.penalty_traces);
      for (Index r = 0; r < network.ranks[tx]; ++r) space.quadratic.row(r)[r] += cost;
      return cost * Real(network.max_rank);
    }
    Real total = 0;
    for (Index r = 0, j = 0; r < network.ranks[tx]; ++j) {
      const Real of_ap = network.power_cost(network.member(tx, j), reception.penalty_traces);
      for (Index d = 0; d < network.width; ++d, ++r) {
        const Real cost = of_ap * lane(network.inverse_prices_of(tx), r);
        total += cost;
        if (network.is_wide(tx))
          lane(space.diagonal, r) = cost;
        else
          space.quadratic.row(r)[r] += cost;
      }
    }
    return total;
  }

  // iteration.multipliers.least_multiplier
  Real least_multiplier(Real size, Real total_penalty) const {
    const Real low = network.is_shared ? LEAST_PRICED_MULTIPLIER : LEAST_MULTIPLIER;
    const Real high = network.is_shared ? MOST_PRICED_MULTIPLIER : MOST_IDLE_MULTIPLIER;
    return size > TINY ? min(max(Real(1e-7) * total_penalty, low * size), high * size) : 1;
  }

  // Fills `steering` for the transmitter's links that have a live stream in `beams`, or with null
  // for all.
  void form_steering(Index tx, const Beams* beams, Real shift, Workspace& space) const {
    const Index n = network.n;
    const Index rank = network.ranks[tx];
    if (is_scalar(tx))
      return each_link(
          tx, beams, [&, inverse = 1 / (space.quadratic.at(0, 0).re + shift)](Index l) {
            steering.store(l, 0, network.adjoint(network.links[l]).load(0, 0) * inverse);
          });
    Index count = 0;
    each_link(tx, beams, [&](Index l) {
      for (Index a = 0; a < n; ++a, ++count) {
        space.rows[count] = l * n + a;
        space.sources[count] = a * network.ues + network.links[l].ue;
      }
    });
    if (count == 0 || rank == 0) return;
    if (network.is_wide(tx)) return wide_steering(tx, count, shift, space);
    space.factor.compute(space.quadratic, rank, shift);
    transpose({network.adjoint(tx), count, space.sources}, {space.right, rank});
    space.factor.solve(space.right, space.solution, vectors_for(count));
    transpose({space.solution, rank}, {steering, count, space.rows});
  }

  // E^-1 F^H (I + A F E^-1 F^H)^-1, for the `count` receive antennas in the workspace's `sources`.
  void wide_steering(Index tx, Index count, Real shift, Workspace& space) const {
    const Index rank = network.ranks[tx];
    const Index receivers = network.receivers;
    Vector* inverse = space.diagonal;
    for (Index r = rank; r < network.vectors(tx) * LANES; ++r) lane(inverse, r) = 0;
    for (Index v = 0; v < network.vectors(tx); ++v) inverse[v] = 1 / (inverse[v] + shift);
    for (Index p = 0; p < receivers; ++p)
      for (Index v = 0; v < vectors_for(count); ++v) space.right.store(p, v, Pack{});
    if (network.n == 1)
      solve_hermitian(tx, count, space);
    else
      solve_by_elimination(tx, count, space);
    auto solved = [matrix = space.right](Index c, Index p) { return matrix.at(p, c); };
    product(network.team, {0, count}, {0, network.vectors(tx)}, {0, receivers}, solved,
            network.adjoint(tx), [&](Index c, Index v, Pack value) {
              steering.store(space.rows[c], v, value * inverse[v]);
            });
  }

  // Puts those columns of (I + A F E^-1 F^H)^-1 in `right`. E^-1 is in `diagonal`.
  void solve_by_elimination(Index tx, Index count, Workspace& space) const {
    const Index rank = network.ranks[tx], receivers = network.receivers;
    const Index length = network.n * network.strips;
    const Index* columns = network.columns;
    const Matrix system = space.quadratic;
    for (Index r = 0; r < rank; ++r) space.penalised.scale(r, length, lane(space.diagonal, r));
    auto penalised = [columns, matrix = space.penalised](Index p, Index r) {
      return matrix.at(r, columns[p]);
    };
    product<CONJUGATED>(network.team, {0, receivers}, {0, length}, {0, rank}, penalised,
                        network.transposed(tx),
                        [=](Index p, Index v, Pack value) { system.store(p, v, conj(value)); });
    for (Index p = 0; p < receivers; ++p) system.row(p)[columns[p]] += 1;
    for (Index c = 0; c < count; ++c) space.right.set(space.sources[c], c, {1, 0});
    eliminate(network.team, system, receivers, columns, length, space.right, vectors_for(count));
  }

  // The same where A is diagonal, as (A^-1 + F E^-1 F^H)^-1 A^-1. That needs half a Gram matrix and
  // a Cholesky factor.
  void solve_hermitian(Index tx, Index count, Workspace& space) const {
    const Index rank = network.ranks[tx], ues = network.ues, strips = network.strips;
    const Matrix system = space.quadratic, channels = network.transposed(tx);
    const bool is_even = !network.has_errors && !network.power_costs;
    const Real factor = is_even ? lane(space.diagonal, 0) : 1;
    for (Index r = 0; !is_even && r < rank; ++r)
      for (Index g = 0; g < strips; ++g)
        space.penalised.store(r, g, channels.load(r, g) * lane(space.diagonal, r));
    auto entry = [matrix = is_even ? channels : space.penalised](Index p, Index r) {
      return matrix.at(r, p);
    };
    upper_product<CONJUGATED>(
        network.team, ues, [=](Index) { return Range{0, rank}; }, entry, channels,
        [=](Index p, Index v, Pack value) { system.store(p, v, conj(value) * factor); });
    Vector* inverses = (Vector*)space.penalised.data;  // of the penalties
    for (Index k = 0; k < ues; ++k) {
      Real& gain = system.row(k)[k];
      const Real least = ROUNDING * ROUNDING / (gain + TINY);  // a UE that is not avoided
      lane(inverses, k) = 1 / max(scalar_penalty(tx, k / LANES)[k % LANES], least);
      gain += lane(inverses, k) + NOISE_FLOOR * gain;
    }
    for (Index c = 0; c < count; ++c)
      space.right.set(space.sources[c], c, {lane(inverses, space.sources[c]), 0});
    space.factor.compute(system, ues, 0);
    space.factor.solve(space.right, space.right, vectors_for(count));
  }

  template <class Visit>
  INLINE void each_link(Index tx, const Beams* beams, Visit visit) const {
    const Range all = network.links_of(tx);
    for (Index l = all.from; l < all.to; ++l) {
      bool wanted = !beams || network.hardening;
      for (Index d = 0; d < network.n && !wanted; ++d)
        wanted = network.of_stream(beams->powers, l * network.n + d) != 0;
      if (wanted) visit(l);
    }
  }

  // iteration.beams.linear_term: B_ik = F_ik^H (weight targets) for every link.
  void linear_term() {
    for (Index b = 0; b < network.blocks(); ++b)
      mixings[b].fill([&](Index a, Index d) {
        return reception.targets[b](a, d) * reception.weights[b / network.depth];
      });
    network.each_transmitter([&](Index tx, Workspace&) {
      each_link(tx, nullptr, [&](Index l) {
        const Link& link = network.links[l];
        network.combine(link, network.adjoint(link), mixings, linear.from(l * network.n));
      });
    });
  }

  // iteration.multipliers.constrained_beams for one transmitter, from `right` to `solution`.
  // Returns the multiplier. Halley's step cubes the error, so where the beams are not needed a
  // looser `precision` will do.
  Real constrained_beams(Index tx, Index vectors, Real size, Real least, Real precision,
                         Workspace& space) const {
    const Index rank = network.ranks[tx];
    const Matrix solution = space.solution;
    const Matrix derivative = space.derivative;
    Real multiplier = max(multipliers[tx], least);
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
  // Without `updated`, it finds the multipliers alone and gets ready for `finish_stride`.
  void exact_update(const Beams& beams, Beams* updated) {
    constexpr Real LOOSE_STEP = Real(5e-3);
    const Real total_penalty = reception.total_penalty();
    if (updated)
      updated->rows.zero(network.rows());
    else
      grams.zero(network.blocks());
    network.each_transmitter([&](Index tx, Workspace& space) {
      if (beams.count(tx) == 0) return;
      const Real size = quadratic_term(tx, space);
      const Real least = least_multiplier(size, total_penalty);
      transpose(beams.live_rows(tx, linear), {space.right, network.ranks[tx]});
      const Real precision = updated ? RELATIVE_STEP : LOOSE_STEP;
      multipliers[tx] =
          constrained_beams(tx, vectors_for(beams.count(tx)), size, least, precision, space);
      if (updated)
        transpose({space.solution, network.ranks[tx]}, beams.live_rows(tx, updated->rows));
      else
        form_grams(tx, &beams, space);
    });
  }

  // Gets ready for `finish_stride` with the estimates in `multipliers`, raised to the least
  // allowed.
  void prepare_long_stride(const Beams& beams) {
    const Real total_penalty = reception.total_penalty();
    grams.zero(network.blocks());
    network.each_transmitter([&](Index tx, Workspace& space) {
      if (beams.count(tx) == 0) return;
      const Real least = least_multiplier(quadratic_term(tx, space), total_penalty);
      multipliers[tx] = max(multipliers[tx], least);
      form_grams(tx, &beams, space);
    });
  }

  void form_grams(Index tx, const Beams* beams, Workspace& space) const {
    form_steering(tx, beams, multipliers[tx], space);
    each_link(tx, beams, [&](Index l) {
      const Link& link = network.links[l];
      network.overlaps(link, network.adjoint(link), steering.from(l * network.n), grams);
    });
  }

  void set_strides(Real stride) {
    for (Index g = 0; g < network.strips; ++g) strides[g] = splat(stride);
  }

  // The rest of a long stride, once `steering` and `grams` are formed.
  void finish_stride(bool fair, const Beams& beams, Beams& updated) {
    form_mixings(fair, true);
    updated.rows.zero(network.rows());
    mix_steering(&beams, updated);
  }

  // Puts the right side of each link's system in `mixings`. If it `solves`, by Woodbury's identity,
  // they become the solution. Otherwise each link's own term is left in `grams`.
  void form_mixings(bool fair, bool solves) {
    for (Index b = 0; b < network.blocks(); ++b) link_discounts[b] = splat(1);
    for (Index l = 0; has_discount && l < network.link_count; ++l) {
      const Link& link = network.links[l];
      network.of_link(link_discounts, link) = lane(discount + link.group * network.strips, link.ue);
    }
    network.each_strip([&](Index g, Workspace& space) {
      strip_mixings(g, objective_curvature(fair, g), solves, space.scratch);
    });
  }

  // iteration.beams.objective_curvature
  Vector objective_curvature(bool fair, Index g) const {
    if (curvatures)
      return CURVATURE_BOUND * curvatures[g] *
             min(max(reception.rates[g], splat(1)), max(network.limits[g], splat(1)));
    return fair ? 1 / max(reception.rates[g], splat(RESOLUTION)) : Vector{};
  }

  void strip_mixings(Index g, Vector log_curvature, bool solves, Small scratch) const {
    const Vector weight = reception.weights[g], stride = strides[g];
    const Small removed = scratch[0];
    const Small system = scratch[1];
    const Small penalty = reception.penalties[g];
    const Range blocks = network.blocks_of(g);
    removed.zero();
    for (Index b = blocks.from; b < blocks.to; ++b)
      accumulate<CONJUGATED>(removed, reception.filters[b], reception.filters[b]);
    removed.fill([&](Index r, Index c) {
      const Pack curvature = removed(r, c) * weight;
      return network.is_linear ? Pack{}
                               : (curvature - penalty(r, c)) * stride + curvature * log_curvature;
    });
    for (Index b = blocks.from; b < blocks.to; ++b) {
      const Small mixing = mixings[b];
      mixing.fill([&](Index r, Index c) {
        return removed(r, c) + penalty(r, c) * (1 - link_discounts[b]);
      });
      system.fill([](Index r, Index c) { return on_diagonal(r, c, splat(1)); });
      if (solves)
        accumulate(system, mixing, grams[b]);
      else
        copy(grams[b].data, mixing.data, network.n * network.n);
      mixing.fill([&](Index a, Index d) { return reception.targets[b](a, d) * weight; });
      accumulate(mixing, removed, reception.desired[b]);
      if (solves) solve_general(system, mixing);
    }
  }

  // Sets out = steering mixings, on the links that `form_steering` took.
  void mix_steering(const Beams* beams, Beams& out) const {
    network.each_transmitter([&](Index tx, Workspace&) {
      each_link(tx, beams, [&](Index l) {
        network.combine(network.links[l], steering.from(l * network.n), mixings, out.of_link(l));
      });
    });
  }
};
