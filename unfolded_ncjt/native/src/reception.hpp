// What the UEs receive, and their MMSE receivers: core.reception.
#pragma once
#include "beams.hpp"

// core.reception.Reception, together with its signals and receivers.
struct Reception {
  const Network& network;
  Matrix leaked;  // a row per live stream, as every UE but its own receives it
  Small desired, filters, whitened, targets;  // per block: S, U, N^-1 S and UW
  Small interference, total, prices;          // per strip; the first two are Cholesky factors
  Square<Precise> precise;
  Vector *rates, *error_leakage, *interference_power, *price_traces;  // per strip
  Vector *shares, *interference_costs;                                // per stream
  Vector* costs_by_ue;  // `strips` for each live stream
  Index streams = 0;

  Reception(const Network& network, Arena& arena) : network(network) {
    const Index n = network.n;
    const Index strips = network.strips;
    leaked = Matrix::in(arena, network.most_rows(), n * strips * LANES);
    Small* const of_blocks[] = {&desired, &filters, &whitened, &targets};
    for (Small* each : of_blocks) *each = network.new_blocks(arena);
    Small* const of_strips[] = {&interference, &total, &prices};
    for (Small* each : of_strips) *each = Small::in(arena, strips, n);
    precise = Square<Precise>::in(arena, 2, n);
    Vector** const of_ues[] = {&rates, &error_leakage, &interference_power, &price_traces};
    for (Vector** each : of_ues) *each = arena.take<Vector>(strips);
    shares = network.new_stream_values(arena);
    interference_costs = network.new_stream_values(arena);
    costs_by_ue = arena.take<Vector>(network.most_rows() * strips);
  }

  // core.reception.receive
  void receive(const Beams& beams) {
    desired.zero(network.blocks());
    streams = beams.count();
    network.each_ap([&](Index ap, Workspace&) { propagate(ap, beams); });
    reception_of(beams, nullptr);
  }

  // core.reception.propagate, for the streams of one AP.
  void propagate(Index ap, const Beams& beams) {
    const Index n = network.n;
    const Index strips = network.strips;
    const Index rank = network.ranks[ap];
    const Range live = {beams.first_live[ap], beams.first_live[ap + 1]};
    auto beam = [rows = beams.rows, list = beams.live](Index s, Index r) {
      return rows.at(list[s], r);
    };
    for (Index a = 0; a < n; ++a) {
      const Index reached = network.triangular[ap] ? min(rank, (a + 1) * network.ues) : rank;
      product(network.team, live, {a * strips, (a + 1) * strips}, {0, reached}, beam,
              network.transposed(ap), into(leaked));
    }
    for (Index s = live.from; s < live.to; ++s) {
      const Index row = beams.live[s];
      const Index l = network.link_of[row];
      const Link& link = network.links[l];
      for (Index a = 0; a < n; ++a) {
        const Index column = a * strips * LANES + link.ue;
        set_lane(desired[link.block](a, row - l * n), link.lane, leaked.at(s, column));
        leaked.set(s, column, {});
      }
    }
  }

  // core.reception.Signals.scaled, followed by `reception_of`.
  void scaled(const Beams& beams, Vector* gains, const Vector* noise_factors) {
    const Index n = network.n;
    network.each_ap([&](Index ap, Workspace&) {
      for (Index s = beams.first_live[ap]; s < beams.first_live[ap + 1]; ++s)
        leaked.scale(s, n * network.strips, network.of_stream(gains, beams.live[s]));
    });
    for (Index b = 0; b < network.blocks(); ++b)
      desired[b].fill([&](Index a, Index d) { return desired[b](a, d) * gains[b * n + d]; });
    reception_of(beams, noise_factors);
  }

  // core.reception.reception_of. The noise is multiplied by `noise_factors`, unless that is null.
  void reception_of(const Beams& beams, const Vector* noise_factors) {
    const Index strips = network.strips;
    clear(error_leakage, strips);
    for (Index ap = 0; network.has_errors && ap < network.aps; ++ap) {
      const Real power = beams.sum_over(ap, beams.powers);
      for (Index g = 0; g < strips; ++g)
        error_leakage[g] += network.errors[ap * strips + g] * power;
    }
    network.each_strip([&](Index g, Workspace&) {
      const Vector factor = noise_factors ? noise_factors[g] : splat(1);
      covariances(g, interference[g], total[g]);
      const Vector noise = max(NOISE_FLOOR * total[g].trace(), factor) + factor * error_leakage[g];
      interference_power[g] = interference[g].trace() + noise * Real(network.n);
      rates[g] = rate(interference[g], total[g], noise);
    });
  }

  // Strong interference swamps the noise in single precision, so a result is scored in double.
  void rescore() {
    for (Index g = 0; SINGLE && g < network.strips; ++g) {
      covariances(g, precise[0], precise[1]);
      rates[g] =
          rate(precise[0], precise[1],
               1 + __builtin_convertvector(error_leakage[g], Precise) + 2e-15 * precise[1].trace());
    }
  }

  // The lower triangles of N_k and C_k, without the noise.
  template <class Lanes>
  void covariances(Index g, Square<Lanes> noisy, Square<Lanes> all) const {
    const Index strips = network.strips;
    const Range blocks = network.blocks_of(g);
    for (Index a = 0; a < network.n; ++a)
      for (Index first = 0; first <= a; first += 2) {
        const Index second = min(first + 1, a);
        Complex<Lanes> sums[2] = {};
        auto add = [&](Pack left, Pack right, Pack next) __attribute__((always_inline)) {
          sums[0] =
              add_product<CONJUGATED>(sums[0], converted<Lanes>(right), converted<Lanes>(left));
          sums[1] =
              add_product<CONJUGATED>(sums[1], converted<Lanes>(next), converted<Lanes>(left));
        };
        for (Index s = 0; s < streams; ++s)
          add(leaked.load(s, a * strips + g), leaked.load(s, first * strips + g),
              leaked.load(s, second * strips + g));
        noisy(a, first) = sums[0];
        noisy(a, second) = sums[1];
        for (Index b = blocks.from; b < blocks.to; ++b)
          for (Index d = 0; d < network.n; ++d)
            add(desired[b](a, d), desired[b](first, d), desired[b](second, d));
        all(a, first) = sums[0];
        all(a, second) = sums[1];
      }
  }

  // Factors both covariances.
  template <class Lanes>
  static Vector rate(Square<Lanes> noisy, Square<Lanes> all, const Lanes& noise) {
    factorise(noisy, noise);
    factorise(all, noise);
    Vector result = {};
    for (Index a = 0; a < all.n; ++a)
      result += 2 * logarithm(__builtin_convertvector(all(a, a).re / noisy(a, a).re, Vector));
    return max(result, Vector{});
  }

  // core.updates.mmse_receivers. Fills `filters`, `whitened`, `targets` (without the weight) and
  // `prices`.
  void mmse_receivers(const Vector* weights) {
    network.each_strip([&](Index g, Workspace& space) {
      const Small mixing = space.scratch;
      const Small price = prices[g];
      const Range blocks = network.blocks_of(g);
      mixing.zero();
      price.zero();
      for (Index b = blocks.from; b < blocks.to; ++b) {
        solve_factored(total[g], desired[b], filters[b]);
        solve_factored(interference[g], desired[b], whitened[b]);
        accumulate<CONJUGATED>(mixing, filters[b], desired[b]);
      }
      for (Index b = blocks.from; b < blocks.to; ++b) {
        copy(targets[b].data, filters[b].data, network.n * network.n);
        accumulate(targets[b], mixing, whitened[b]);
        accumulate<CONJUGATED>(price, targets[b], filters[b]);
      }
      make_hermitian(price);
      price.fill([&](Index r, Index c) { return price(r, c) * weights[g]; });
      price_traces[g] = price.trace();
    });
  }

  Real total_price() const {
    Vector traces = {};
    for (Index g = 0; g < network.strips; ++g) traces += price_traces[g];
    return sum(traces);
  }

  // Fills `shares`, `interference_costs` and `costs_by_ue`, as in unfolded.features.Observation.
  void price_streams(const Beams& beams) {
    for (Index b = 0; b < network.blocks(); ++b)
      for (Index d = 0; d < network.n; ++d)
        shares[b * network.n + d] = clamp(column_inner(desired[b], filters[b], d), 0, 1);
    clear(interference_costs, network.blocks() * network.n);
    network.each_ap([&](Index ap, Workspace&) {
      sized(network.n, [&](auto n) {
        for (Index s = beams.first_live[ap]; s < beams.first_live[ap + 1]; ++s) {
          const Real power = network.of_stream(beams.powers, beams.live[s]);
          network.of_stream(interference_costs, beams.live[s]) = cost_of(s, ap, power, n);
        }
      });
    });
  }

  template <class Size>
  INLINE Real cost_of(Index s, Index ap, Real power, Size n) const {
    const Index strips = network.strips;
    Vector all = {};
    for (Index g = 0; g < strips; ++g) {
      const Small price = Small{prices.data, n}[g];
      Vector interference_cost =
          network.has_errors ? network.errors[ap * strips + g] * power * price_traces[g] : Vector{};
      for (Index a = 0; a < n; ++a) {
        const Pack received = leaked.load(s, a * strips + g);
        Pack cross = {};
        for (Index b = 0; b < a; ++b)
          cross = add_product(cross, price(a, b), leaked.load(s, b * strips + g));
        interference_cost += price(a, a).re * norm(received) + 2 * inner(received, cross);
      }
      costs_by_ue[s * strips + g] = max(interference_cost, Vector{});
      all += interference_cost;
    }
    return sum(all);
  }

  // core.iteration.ap_benefits of one AP. Less the interference cost of its streams, that is the
  // KKT multiplier.
  Real ap_benefits(Index ap, const Beams& beams) const {
    Real benefit = 0;
    for (Index s = beams.first_live[ap]; s < beams.first_live[ap + 1]; ++s) {
      const Index row = beams.live[s];
      benefit += lane(network.weights, network.links[network.link_of[row]].ue) *
                 network.of_stream(shares, row);
    }
    return benefit;
  }

  // core.multiplier.estimated_multiplier. Needs `price_streams`.
  void estimated_multiplier(const Beams& beams, Real* multipliers) const {
    Real senders = 0;
    for (Index ap = 0; ap < network.aps; ++ap) {
      multipliers[ap] = ap_benefits(ap, beams);
      senders += multipliers[ap] > 0;
    }
    const Real mean_price = total_price() / max<Real>(senders, 1);
    for (Index ap = 0; ap < network.aps; ++ap) {
      const Real benefit = multipliers[ap];
      const Real kkt_estimate = max<Real>(benefit - beams.sum_over(ap, interference_costs), 0);
      multipliers[ap] = kkt_estimate + MULTIPLIER_FLOOR * min(benefit, mean_price);
    }
  }
};
