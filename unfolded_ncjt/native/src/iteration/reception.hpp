// What the UEs receive, and their MMSE receivers: iteration.reception.
#pragma once
#include "../network/beams.hpp"

// What the streams of a group add up to, and the sum of tr A_k over all UEs.
struct GroupSums {
  Real benefit, interference_cost, power, total_penalty;
};

// iteration.reception.Reception, together with its signals and receivers.
struct Reception {
  const Network& network;
  Matrix leaked;  // a row per live stream, as every UE but its own receives it
  Small desired, filters, whitened, targets;  // per block: S, U, N^-1 S and UW
  Small interference, total, penalties;       // per strip; the first two are Cholesky factors
  Square<Precise> precise;
  Vector *sample_rates, *rates, *noise_factors;  // per strip; `rates` are means over the samples
  Vector *error_leakage, *interference_power, *penalty_traces;  // per strip
  const Vector* weights = nullptr;  // those that the penalties were formed with
  GroupSums* of_groups;
  Vector *shares, *interference_costs;  // per stream
  Vector* costs_by_ue;                  // `strips` for each live stream
  Vector* errors_along;    // likewise, the error along each stream where the budgets are shared
  Vector* stream_charges;  // per stream, what the objective charges for its power
  Real* charged;           // their sum, as a mean over the samples
  Index streams = 0;

  Reception(const Network& network, Arena& arena) : network(network) {
    const Index n = network.n;
    const Index strips = network.strips;
    leaked = Matrix::in(arena, network.most_rows(), n * strips * LANES);
    Small* const of_blocks[] = {&desired, &filters, &whitened, &targets};
    for (Small* each : of_blocks) *each = network.new_blocks(arena);
    Small* const of_strips[] = {&interference, &total, &penalties};
    for (Small* each : of_strips) *each = Small::in(arena, strips, n);
    precise = Square<Precise>::in(arena, 2, n);
    Vector** const of_ues[] = {&sample_rates,       &rates,         &noise_factors, &error_leakage,
                               &interference_power, &penalty_traces};
    for (Vector** each : of_ues) *each = arena.take<Vector>(strips);
    of_groups = arena.take<GroupSums>(network.groups);
    shares = network.new_stream_values(arena);
    interference_costs = network.new_stream_values(arena);
    stream_charges = network.new_stream_values(arena);
    charged = arena.take<Real>(1);
    costs_by_ue = arena.take<Vector>(network.most_rows() * strips);
    errors_along = arena.take<Vector>(network.is_shared * network.most_rows() * strips);
  }

  // What reaches a strip of UEs through the errors, for each unit of a live stream's power.
  INLINE Vector error_of(Index s, Index tx, Index g) const {
    return network.is_shared ? errors_along[s * network.strips + g]
                             : network.errors[tx * network.strips + g];
  }

  // iteration.reception.propagate. Under hardening, `subtract_means` completes it.
  void propagate(const Beams& beams) {
    desired.zero(network.blocks());
    streams = beams.count();
    network.each_transmitter([&](Index tx, Workspace&) { propagate(tx, beams); });
    *charged = 0;
    for (Index s = 0; network.power_costs && s < streams; ++s) {
      const Index row = beams.live[s];
      const Real cost = network.charged(network.links[network.link_of[row]].tx,
                                        [&](Index r) { return norm(beams.rows.at(row, r)); });
      *charged += network.of_stream(stream_charges, row) =
          network.is_shared ? cost : cost * network.of_stream(beams.powers, row);
    }
  }

  // Leaves in `leaked` how each stream deviates at its own UE from the mean in `desired`.
  void subtract_means(const Beams& beams) const {
    const Index n = network.n;
    for (Index s = 0; s < streams; ++s) {
      const Link& link = network.links[network.link_of[beams.live[s]]];
      for (Index a = 0; a < n; ++a) {
        const Index column = a * network.strips * LANES + link.ue;
        const Scalar own = leaked.at(s, column);
        const Scalar mean = lane_of(desired[link.block](a, beams.live[s] % n), link.lane);
        leaked.set(s, column, {own.re - mean.re, own.im - mean.im});
      }
    }
  }

  void propagate(Index tx, const Beams& beams) {
    const Index n = network.n;
    const Index strips = network.strips;
    const Index rank = network.ranks[tx];
    const Range live = {beams.first_live[tx], beams.first_live[tx + 1]};
    auto beam = [rows = beams.rows, list = beams.live](Index s, Index r) {
      return rows.at(list[s], r);
    };
    for (Index a = 0; a < n; ++a) {
      const Index reached = network.triangular[tx] ? min(rank, (a + 1) * network.ues) : rank;
      const Range vectors = {a * strips, (a + 1) * strips};
      if (live.to - live.from == 1)
        product<AS_IS, 1>(live, vectors, {0, reached}, beam, network.transposed(tx), into(leaked));
      else
        product(network.team, live, vectors, {0, reached}, beam, network.transposed(tx),
                into(leaked));
    }
    for (Index s = live.from; s < live.to; ++s) {
      const Index row = beams.live[s];
      const Index l = network.link_of[row];
      const Link& link = network.links[l];
      for (Index a = 0; a < n; ++a) {
        const Index column = a * strips * LANES + link.ue;
        set_lane(desired[link.block](a, row - l * n), link.lane, leaked.at(s, column));
        if (!network.hardening) leaked.set(s, column, {});
      }
      if (network.is_shared && network.has_errors) weigh_errors(s, tx, beams);
    }
  }

  void weigh_errors(Index s, Index tx, const Beams& beams) const {
    const Index row = beams.live[s];
    const Real inverse = 1 / max(network.of_stream(beams.powers, row), LEAST_NORMAL);
    network.weighted_error(
        tx, [=, rows = beams.rows](Index r) { return norm(rows.at(row, r)) * inverse; },
        errors_along + s * network.strips);
  }

  // iteration.reception.Signals.scaled
  void scaled(const Beams& beams, Vector* gains) {
    const Index n = network.n;
    network.each_transmitter([&](Index tx, Workspace&) {
      for (Index s = beams.first_live[tx]; s < beams.first_live[tx + 1]; ++s)
        leaked.scale(s, n * network.strips, network.of_stream(gains, beams.live[s]));
    });
    for (Index b = 0; b < network.blocks(); ++b)
      desired[b].fill([&](Index a, Index d) { return desired[b](a, d) * gains[b * n + d]; });
  }

  // Fills `error_leakage`, and both covariances without the noise.
  void sum_covariances(const Beams& beams) {
    const Index strips = network.strips;
    clear(error_leakage, strips);
    for (Index tx = 0; network.has_errors && tx < network.transmitters; ++tx) {
      for (Index s = beams.first_live[tx]; s < beams.first_live[tx + 1]; ++s) {
        const Real power = network.of_stream(beams.powers, beams.live[s]);
        for (Index g = 0; g < strips; ++g) error_leakage[g] += error_of(s, tx, g) * power;
      }
    }
    network.each_strip([&](Index g, Workspace&) { covariances(g, interference[g], total[g]); });
  }

  // Adds the noise, times the `noise_factors` if it `assumes_noise`, and finds the rates.
  void factor_covariances(bool assumes_noise) {
    for (Index g = 0; g < network.strips; ++g) {
      const Vector factor = assumes_noise ? noise_factors[g] : splat(1);
      const Vector noise = max(NOISE_FLOOR * total[g].trace(), factor) + factor * error_leakage[g];
      interference_power[g] = interference[g].trace() + noise * Real(network.n);
      rates[g] = sample_rates[g] = rate(interference[g], total[g], noise);
      if (network.is_linear) rates[g] = sample_rates[g] = linear_rate(g);
    }
  }

  // iteration.reception.Reception.stream_errors, for one stream of a block. Needs its `filters`.
  Vector stream_errors(Index b, Index d) const {
    return clamp(1 - column_inner(desired[b], filters[b], d), RESOLUTION, 1);
  }

  Vector linear_rate(Index g) const {
    Vector result = {};
    for (Index b = network.blocks_of(g).from; b < network.blocks_of(g).to; ++b) {
      solve_factored(total[g], desired[b], filters[b]);
      for (Index d = 0; d < network.n; ++d) result -= logarithm(stream_errors(b, d));
    }
    return result;
  }

  // Strong interference swamps the noise in single precision, so a result is scored in double.
  void precise_rates() {
    for (Index g = 0; g < network.strips; ++g) {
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
    if (network.n == 1) {
      Complex<Lanes> squares = {};
      for (Index s = 0; s < streams; ++s) {
        const Complex<Lanes> entry = converted<Lanes>(leaked.load(s, g));
        squares = {squares.re + entry.re * entry.re, squares.im + entry.im * entry.im};
      }
      noisy(0, 0) = all(0, 0) = {squares.re + squares.im, Lanes{}};
      for (Index b = blocks.from; b < blocks.to; ++b)
        all(0, 0).re += norm(converted<Lanes>(desired[b](0, 0)));
      return;
    }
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

  // iteration.receivers.mmse_receivers. Fills `filters`, `whitened`, `targets` (without the weight)
  // and `penalties`.
  void mmse_receivers(const Vector* given) {
    weights = given;
    network.each_strip([&](Index g, Workspace& space) {
      const Small mixing = space.scratch;
      const Small penalty = penalties[g];
      const Range blocks = network.blocks_of(g);
      mixing.zero();
      penalty.zero();
      for (Index b = blocks.from; b < blocks.to; ++b) {
        solve_factored(total[g], desired[b], filters[b]);
        solve_factored(interference[g], desired[b], whitened[b]);
        accumulate<CONJUGATED>(mixing, filters[b], desired[b]);
      }
      for (Index b = blocks.from; b < blocks.to; ++b) {
        copy(targets[b].data, filters[b].data, network.n * network.n);
        if (!network.is_linear) accumulate(targets[b], mixing, whitened[b]);
        for (Index d = 0; network.is_linear && d < network.n; ++d) {
          const Vector weight = 1 / stream_errors(b, d);
          for (Index a = 0; a < network.n; ++a) targets[b](a, d) = filters[b](a, d) * weight;
        }
        accumulate<CONJUGATED>(penalty, targets[b], filters[b]);
      }
      make_hermitian(penalty);
      penalty.fill([&](Index r, Index c) { return penalty(r, c) * weights[g]; });
      penalty_traces[g] = penalty.trace();
    });
  }

  Real total_penalty() const {
    Vector traces = {};
    for (Index g = 0; g < network.strips; ++g) traces += penalty_traces[g];
    return sum(traces);
  }

  // The part of the streams' interference cost that is due to estimation errors.
  Real cost_of_errors() const {
    Vector costs = {};
    for (Index g = 0; g < network.strips; ++g) costs += error_leakage[g] * penalty_traces[g];
    return sum(costs);
  }

  // Fills `shares`, `interference_costs` and `costs_by_ue`, as in unfolded.features.Observation,
  // and this sample's part of `of_groups`.
  void weigh_streams(const Beams& beams) {
    for (Index b = 0; b < network.blocks(); ++b)
      for (Index d = 0; d < network.n; ++d)
        shares[b * network.n + d] = clamp(column_inner(desired[b], filters[b], d), 0, 1);
    clear(interference_costs, network.blocks() * network.n);
    network.each_transmitter([&](Index tx, Workspace&) {
      sized(network.n, [&](auto n) {
        for (Index s = beams.first_live[tx]; s < beams.first_live[tx + 1]; ++s) {
          const Real power = network.of_stream(beams.powers, beams.live[s]);
          network.of_stream(interference_costs, beams.live[s]) =
              cost_of(s, tx, power, n) +
              (network.power_costs ? network.of_stream(stream_charges, beams.live[s]) : 0);
        }
      });
    });
    for (Index b = 0; network.is_linear && b < network.blocks(); ++b)
      for (Index d = 0; d < network.n; ++d)
        interference_costs[b * network.n + d] += cost_at_own_ue(b, d);
    const Real penalty = total_penalty();
    for (Index group = 0; group < network.groups; ++group)
      of_groups[group] = {group_benefits(group, beams), beams.sum_over(group, interference_costs),
                          beams.sum_over(group, beams.powers), penalty};
  }

  // A linear UE's streams also interfere with each other: s^H A s, less the stream's own term.
  Vector cost_at_own_ue(Index b, Index d) const {
    const Index g = b / network.depth;
    const Vector share = shares[b * network.n + d];
    Vector cost = -weights[g] * share * share / stream_errors(b, d);
    for (Index r = 0; r < network.n; ++r)
      for (Index c = 0; c < network.n; ++c)
        cost += inner(desired[b](r, d), add_product(Pack{}, penalties[g](r, c), desired[b](c, d)));
    return cost;
  }

  template <class Size>
  INLINE Real cost_of(Index s, Index tx, Real power, Size n) const {
    const Index strips = network.strips;
    Vector all = {};
    for (Index g = 0; g < strips; ++g) {
      const Small penalty = Small{penalties.data, n}[g];
      Vector interference_cost =
          network.has_errors ? error_of(s, tx, g) * power * penalty_traces[g] : Vector{};
      for (Index a = 0; a < n; ++a) {
        const Pack received = leaked.load(s, a * strips + g);
        Pack cross = {};
        for (Index b = 0; b < a; ++b)
          cross = add_product(cross, penalty(a, b), leaked.load(s, b * strips + g));
        interference_cost += penalty(a, a).re * norm(received) + 2 * inner(received, cross);
      }
      costs_by_ue[s * strips + g] = max(interference_cost, Vector{});
      all += interference_cost;
    }
    return sum(all);
  }

  // iteration.benefits.group_benefits of one group. Less the interference cost of its streams, that
  // is the KKT multiplier.
  Real group_benefits(Index group, const Beams& beams) const {
    const Range streams = beams.streams_of(group);
    Real benefit = 0;
    for (Index s = streams.from; s < streams.to; ++s) {
      const Index row = beams.live[s];
      benefit +=
          lane(weights, network.links[network.link_of[row]].ue) * network.of_stream(shares, row);
    }
    return benefit;
  }

  // iteration.multipliers.kkt_multiplier of one group. Needs `weigh_streams`.
  Real kkt_multiplier(Index group) const {
    return of_groups[group].benefit - of_groups[group].interference_cost;
  }

  // iteration.multipliers.estimated_multiplier, for each transmitter. Needs `weigh_streams`.
  void estimated_multiplier(Real* multipliers) const {
    Real senders = 0;
    for (Index group = 0; group < network.groups; ++group) senders += of_groups[group].benefit > 0;
    for (Index group = 0; group < network.groups; ++group) {
      const Real mean_penalty = of_groups[group].total_penalty / max<Real>(senders, 1);
      const Real floor = MULTIPLIER_FLOOR * min(of_groups[group].benefit, mean_penalty);
      network.set_group(multipliers, group, max<Real>(kkt_multiplier(group), 0) + floor);
    }
  }
};
