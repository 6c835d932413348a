// The input of a controller. The features are numbered in the order of unfolded.features.SCALES
// and unfolded.features.GRAPH_SCALES, and the conditions follow them. Where budgets are shared,
// those of unfolded.general_features come last.
#pragma once
#include "../network/samples.hpp"

constexpr Index RATIOS = 26, CONDITIONS = 4, GRAPH_FEATURES = RATIOS + CONDITIONS;
constexpr Index GENERAL_RATIOS = 5, FLAGS = 4, FEATURES = GRAPH_FEATURES + GENERAL_RATIOS + FLAGS;

struct Observer {
  const Network& network;
  const Reception& reception;
  const Scorer& scorer;
  const Budgets& budgets;
  const Index count;   // of the features that this network has
  const Real* scales;  // each ratio's floor, slope and offset
  Vector* features;    // FEATURES for each (block, stream)
  Vector *powers, *snrs, *noises, *ue_parts, *ap_parts, *moves;              // per stream
  Vector *ap_benefit, *ap_powers, *sample_powers, *estimates, *link_errors;  // per block

  Vector *sample_benefits, *loaded, *at_first_prices;  // per block, and twice per stream

  Observer(const Sample& sample, const Real* scales, Arena& arena)
      : network(sample.network),
        reception(sample.reception),
        scorer(sample.scorer),
        budgets(sample.budgets),
        count(network.is_shared || network.has_samples ? FEATURES : GRAPH_FEATURES),
        scales(scales) {
    features = arena.take<Vector>(network.strips * network.per_ue * network.n * count);
    Vector** const values[] = {&powers,        &snrs,           &noises,      &ue_parts,
                               &ap_parts,      &moves,          &ap_benefit,  &ap_powers,
                               &sample_powers, &estimates,      &link_errors, &sample_benefits,
                               &loaded,        &at_first_prices};
    for (Vector** each : values) *each = network.new_stream_values(arena);
  }

  // Where a stream's features begin among the lanes. They are LANES apart.
  Index first_feature(Index row) const {
    const Index place = network.place_of[row];
    return place / LANES * count * LANES + place % LANES;
  }

  // Fills `powers`, `snrs` and `noises`.
  void measure(const Beams& beams) const {
    const Index n = network.n;
    copy(powers, beams.powers, network.blocks() * n);
    for (Index b = 0; b < network.blocks(); ++b)
      for (Index d = 0; d < n; ++d) {
        snrs[b * n + d] = column_inner(reception.desired[b], reception.whitened[b], d);
        noises[b * n + d] = column_inner(reception.filters[b], reception.filters[b], d);
      }
  }

  // unfolded.features.graph_features. `previous` may be null.
  void graph_features(const Beams& beams, const Beams* previous, const Real* multipliers,
                      const Vector* link_gains, const Real* conditions) {
    clear(moves, network.blocks() * network.n);
    Vector* const of_links[] = {ap_benefit, ap_powers, sample_powers, estimates, link_errors};
    for (Vector* values : of_links) clear(values, network.blocks());
    for (Index group = 0; group < network.groups; ++group) {
      const Real power = beams.sum_over(group, powers);
      const Range links = network.links_of_group(group);
      for (Index l = links.from; l < links.to; ++l) {
        const Link& link = network.links[l];
        network.of_link(ap_benefit, link) = reception.of_groups[group].benefit;
        network.of_link(ap_powers, link) = reception.of_groups[group].power;
        network.of_link(sample_powers, link) = power;
        network.of_link(estimates, link) = multipliers[link.tx];
        if (network.has_errors)
          network.of_link(link_errors, link) =
              lane(network.errors + link.tx * network.strips, link.ue);
      }
    }
    for (Index tx = 0; tx < network.transmitters; ++tx) {
      for (Index s = beams.first_live[tx]; previous && s < beams.first_live[tx + 1]; ++s) {
        Vector move = {};
        for (Index v = 0; v < network.vectors(tx); ++v)
          move += norm(beams.rows.load(beams.live[s], v) - previous->rows.load(beams.live[s], v));
        network.of_stream(moves, beams.live[s]) = sum(move);
      }
    }
    if (count == FEATURES) measure_general(beams);
    const Real mean_level = scorer.objective == SUM ? 0 : scorer.mean_level();
    network.each_strip(
        [&](Index g, Workspace&) { strip_features(g, beams, link_gains, mean_level, conditions); });
  }

  // Needs the `powers` of any shared budgets.
  void measure_general(const Beams& beams) {
    clear(sample_benefits, network.blocks());
    for (Index group = 0; group < network.groups; ++group) {
      const Real benefit = reception.group_benefits(group, beams);
      const Range links = network.links_of_group(group);
      for (Index l = links.from; l < links.to; ++l)
        network.of_link(sample_benefits, network.links[l]) = benefit;
    }
    if (!network.is_shared) return;
    budgets.find_loads();
    weigh_directions(beams, budgets.gains, loaded);
    weigh_directions(beams, budgets.next, at_first_prices);
  }

  // Adds up each stream's power in each direction, times that direction's entry of `values`.
  void weigh_directions(const Beams& beams, const Real* values, Vector* out) const {
    clear(out, network.blocks() * network.n);
    for (Index tx = 0; tx < network.transmitters; ++tx) {
      const Vector* factors = budgets.gather(tx, values, *network.own);
      for (Index s = beams.first_live[tx]; s < beams.first_live[tx + 1]; ++s) {
        Vector total = {};
        for (Index v = 0; v < network.vectors(tx); ++v)
          total += norm(beams.rows.load(beams.live[s], v)) * factors[v];
        network.of_stream(out, beams.live[s]) = sum(total);
      }
    }
  }

  void strip_features(Index g, const Beams& beams, const Vector* link_gains, Real mean_level,
                      const Real* conditions) {
    const Index n = network.n;
    const Range blocks = network.blocks_of(g);
    const Vector antennas = network.ue_antennas[g];
    const Vector weight = network.weights[g];
    const Vector interference = (reception.interference_power[g] - Real(n) + antennas) / antennas;
    const bool fair = scorer.objective != SUM;
    Vector all_shares = {}, current[FEATURES];
    auto set = [&](Index f, Vector ratio) __attribute__((noinline)) {
      const Real* scale = scales + 3 * (f < RATIOS ? f : f - CONDITIONS);
      current[f] = (scale[1] * logarithm<SHORT>(clamp(ratio, 0, Real(1e6)) + scale[0]) + scale[2]) *
                   Real(1.0 / 3);
    };
    for (Index s = blocks.from * n; s < blocks.to * n; ++s) all_shares += reception.shares[s];
    for (Index c = 0; c < CONDITIONS; ++c) current[RATIOS + c] = splat(conditions[c]);
    auto relative = [](Vector own, Vector mean) {
      return (own + SAMPLE_FLOOR) / (mean + SAMPLE_FLOOR);
    };
    const bool is_general = count == FEATURES;
    const bool traits[FLAGS] = {network.is_shared, network.has_samples, network.has_subbands,
                                network.hardening};
    for (Index t = 0; is_general && t < FLAGS; ++t)
      current[FEATURES - FLAGS + t] = splat(traits[t]);
    if (is_general) set(32, relative(reception.sample_rates[g], reception.rates[g]));
    set(9, interference);
    set(10, weight);
    set(11, reception.sample_rates[g] / antennas);
    set(12, all_shares / antennas);
    set(19, interference / WIDER);
    set(23, reception.error_leakage[g]);
    set(24, fair ? exponential(min(scorer.level(g) - mean_level, splat(2))) : splat(1));
    set(25, fair ? scorer.ue_multipliers[g] / (scorer.initial_ue_multipliers[g] + RATIO_FLOOR)
                 : splat(1));
    for (Index b = blocks.from; b < blocks.to; ++b) {
      const Vector ap_benefits = ap_benefit[b] + RATIO_FLOOR;
      const Vector gain = link_gains[b] / antennas;
      set(8, gain);
      set(13, estimates[b] / ap_benefits);
      set(14, ap_powers[b]);
      set(15, ap_benefits);
      set(18, gain / WIDER);
      set(22, link_errors[b] / (gain + RATIO_FLOOR));
      if (is_general) {
        set(30, relative(sample_powers[b], ap_powers[b]));
        set(31, relative(sample_benefits[b], ap_benefit[b]));
      }
      for (Index d = 0, s = b * n; d < n; ++d, ++s) {
        const Vector power = powers[s];
        const Vector share = reception.shares[s];
        const Vector interference_cost = reception.interference_costs[s];
        const Vector benefit = weight * share + RATIO_FLOOR;
        const Vector snr = snrs[s];
        set(0, power);
        set(1, snr);
        set(2, share);
        set(3, 1 - share);
        set(4, (interference_cost + estimates[b] * power) / benefit);
        set(5, interference_cost / benefit);
        set(6, noises[s] / (share + RATIO_FLOOR));
        set(7, weight * share / ap_benefits);
        set(16, power * WIDER);
        set(17, snr / WIDER);
        set(20, column_inner(reception.desired[b], reception.desired[b], d) /
                    (power * link_gains[b] + RATIO_FLOOR));
        set(21, moves[s] / (power + RATIO_FLOOR));
        if (is_general) {
          set(33, network.is_shared ? loaded[s] / (beams.powers[s] + RATIO_FLOOR) : ap_powers[b]);
          set(34,
              network.is_shared ? beams.powers[s] / (at_first_prices[s] + RATIO_FLOOR) : splat(1));
        }
        ue_parts[s] = share / (all_shares + RATIO_FLOOR);
        ap_parts[s] = power / (sample_powers[b] + RATIO_FLOOR);
        for (Index f = 0; f < count; ++f) features[s * count + f] = current[f];
      }
    }
  }
};
