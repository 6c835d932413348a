// What the UEs hear and their MMSE receivers: core.reception, and core.updates.mmse_receivers.
#pragma once
#include "network.hpp"

struct Reception {
  const Network& network;
  Matrix leaked;  // a row per live stream, as every UE but its own hears it
  Small own, filters, targets;        // per block
  Small interference, total, prices;  // per group; the first two are Cholesky factors
  Small scratch;
  Vector *rates, *unknown, *interference_power, *shares, *harms;
  Index streams = 0;

  Reception(const Network& network, Arena& arena) : network(network) {
    const Index n = network.n, groups = network.groups;
    leaked = Matrix::in(arena, network.aps * network.receivers, n * groups * LANES);
    own = network.new_blocks(arena);
    filters = network.new_blocks(arena);
    targets = network.new_blocks(arena);
    interference = Small::in(arena, groups, n);
    total = Small::in(arena, groups, n);
    prices = Small::in(arena, groups, n);
    scratch = Small::in(arena, 2, n);
    rates = arena.take<Vector>(groups);
    unknown = arena.take<Vector>(groups);
    interference_power = arena.take<Vector>(groups);
    shares = network.new_stream_values(arena);
    harms = network.new_stream_values(arena);
  }

  void listen(const Beams& beams) {
    const Index n = network.n, groups = network.groups;
    const Matrix rows = beams.rows, heard = leaked;
    const Index* live = beams.live;
    own.zero(network.blocks());
    for (Index ap = 0; ap < network.aps; ++ap)
      product({beams.first_live[ap], beams.first_live[ap + 1]}, {0, n * groups}, {0, network.ranks[ap]},
              [=](Index s, Index r) { return rows.at(live[s], r); }, network.transposes.from(ap * network.max_rank),
              [=](Index s, Index v, Pack value) { heard.store(s, v, value); });
    streams = beams.first_live[network.aps];
    for (Index s = 0; s < streams; ++s) {
      const Link& link = network.links[live[s] / n];
      for (Index a = 0; a < n; ++a) {
        const Index column = a * groups * LANES + link.ue;
        set_lane(own[link.block](a, live[s] % n), link.lane, heard.at(s, column));
        heard.set(s, column, {});
      }
    }
    receive(beams);
  }

  // Signals.scaled, and then receive.
  void rescale(const Beams& beams, Vector* gains) {
    const Index n = network.n;
    for (Index s = 0; s < streams; ++s)
      leaked.scale(s, n * network.groups, network.of_stream(gains, beams.live[s] / n, beams.live[s] % n));
    for (Index b = 0; b < network.blocks(); ++b) own[b].fill([&](Index a, Index d) { return own[b](a, d) * gains[b * n + d]; });
    receive(beams);
  }

  void receive(const Beams& beams) {
    const Index n = network.n, groups = network.groups;
    clear(unknown, groups);
    for (Index ap = 0; network.has_errors && ap < network.aps; ++ap) {
      const double power = beams.sum_over(ap, beams.powers);
      for (Index g = 0; g < groups; ++g) unknown[g] += network.errors[ap * groups + g] * power;
    }
    for (Index g = 0; g < groups; ++g) {
      const Small noisy = interference[g], all = total[g];
      for (Index a = 0; a < n; ++a)
        for (Index b = 0; b < n; ++b) {
          Pack entry = {};
          for (Index s = 0; s < (b <= a ? streams : 0); ++s)
            entry = entry + leaked.load(s, a * groups + g) * conj(leaked.load(s, b * groups + g));
          noisy(a, b) = all(a, b) = entry;
        }
      for (Index b = g * network.depth; b < (g + 1) * network.depth; ++b) accumulate<true>(all, own[b], own[b]);
      const Vector noise = max(NOISE_FLOOR * all.trace(), splat(1)) + unknown[g];
      interference_power[g] = noisy.trace() + noise * double(n);
      factorise(noisy, noise);
      factorise(all, noise);
      Vector rate = {};
      for (Index a = 0; a < n; ++a) rate += 2 * logarithm(all(a, a).re / noisy(a, a).re);
      rates[g] = max(rate, Vector{});
    }
  }

  double wsr() const {
    Vector weighted = {};
    for (Index g = 0; g < network.groups; ++g) weighted += network.weights[g] * rates[g];
    return sum(weighted);
  }

  // Fills `filters` (U), `targets` (UW, without the weight) and `prices` (α U W Uᴴ).
  void update_receivers(const Vector* weights) {
    const Small mixing = scratch[0], whitened = scratch[1];
    for (Index g = 0; g < network.groups; ++g) {
      const Range blocks = {g * network.depth, (g + 1) * network.depth};
      mixing.zero();
      prices[g].zero();
      for (Index b = blocks.from; b < blocks.to; ++b) {
        solve_factored(total[g], own[b], filters[b]);
        accumulate<true>(mixing, filters[b], own[b]);
      }
      for (Index b = blocks.from; b < blocks.to; ++b) {
        solve_factored(interference[g], own[b], whitened);
        copy(targets[b].data, filters[b].data, network.n * network.n);
        accumulate(targets[b], mixing, whitened);
        accumulate<true>(prices[g], targets[b], filters[b]);
      }
      make_hermitian(prices[g]);
      prices[g].fill([&](Index r, Index c) { return prices[g](r, c) * weights[g]; });
    }
  }

  double total_price() const {
    Vector traces = {};
    for (Index g = 0; g < network.groups; ++g) traces += prices[g].trace();
    return sum(traces);
  }

  // Re Σ_a conj(left(a, d)) right(a, d)
  static INLINE Vector column_inner(Small left, Small right, Index d) {
    Vector result = {};
    for (Index a = 0; a < left.n; ++a) result += inner(left(a, d), right(a, d));
    return result;
  }

  // Fills `shares` and `harms`, as in unfolded.features.Observation.
  void price_streams(const Beams& beams) {
    const Index n = network.n, groups = network.groups;
    for (Index b = 0; b < network.blocks(); ++b)
      for (Index d = 0; d < n; ++d) shares[b * n + d] = min(max(column_inner(own[b], filters[b], d), Vector{}), splat(1));
    clear(harms, network.blocks() * n);
    for (Index s = 0; s < streams; ++s) {
      Vector harm = {};
      for (Index g = 0; g < groups; ++g)
        for (Index a = 0; a < n; ++a) {
          const Pack heard = leaked.load(s, a * groups + g);
          Pack cross = {};
          for (Index b = 0; b < a; ++b) cross = add_product(cross, prices[g](a, b), leaked.load(s, b * groups + g));
          harm += prices[g](a, a).re * norm(heard) + 2 * inner(heard, cross);
        }
      network.of_stream(harms, beams.live[s] / n, beams.live[s] % n) = sum(harm);
    }
    for (Index ap = 0; network.has_errors && ap < network.aps; ++ap) {
      const double cost = network.error_cost(ap, prices);
      for (Index l = network.first_link[ap]; l < network.first_link[ap + 1]; ++l)
        for (Index d = 0; d < n; ++d)
          network.of_stream(harms, l, d) += cost * network.of_stream(beams.powers, l, d);
    }
  }

  // What an AP's streams earn: Σ α sᴴC⁻¹s. Less their harm, that is the KKT multiplier.
  double earned(Index ap) const {
    double benefit = 0;
    for (Index l = network.first_link[ap]; l < network.first_link[ap + 1]; ++l)
      for (Index d = 0; d < network.n; ++d)
        benefit += ((double*)network.weights)[network.links[l].ue] * network.of_stream(shares, l, d);
    return benefit;
  }

  // core.multiplier.estimated_multiplier. Needs `price_streams`.
  void estimate_multipliers(const Beams& beams, double* multipliers) const {
    double senders = 0;
    for (Index ap = 0; ap < network.aps; ++ap) {
      multipliers[ap] = earned(ap);
      senders += multipliers[ap] > 0;
    }
    const double mean_price = total_price() / max(senders, 1.0);
    for (Index ap = 0; ap < network.aps; ++ap) {
      const double benefit = multipliers[ap];
      const double surplus = max(benefit - beams.sum_over(ap, harms), 0.0);
      multipliers[ap] = surplus + MULTIPLIER_FLOOR * min(benefit, mean_price);
    }
  }
};
