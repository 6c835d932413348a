// What is maximised, and the weights that follow from it: network.objectives.
#pragma once
#include "../iteration/reception.hpp"

// network.objectives.Objective
enum Objective : Index { SUM, PROPORTIONAL, MAX_MIN, EXPANDED };

// Scores the rates in `reception` by an objective. It keeps the objective's own weights and the UE
// multipliers m, since the network's weights become the marginal ones.
struct Scorer {
  Network& network;
  const Reception& reception;
  const Index objective;
  Vector *objective_weights, *initial_ue_multipliers, *ue_multipliers;  // by strip
  Vector *anchors, *curvatures;  // the rates and the curvatures of an expansion

  Scorer(Network& network, const Reception& reception, Index objective, Arena& arena)
      : network(network), reception(reception), objective(objective) {
    objective_weights = arena.take<Vector>(network.strips);
    initial_ue_multipliers = arena.take<Vector>(network.strips);
    ue_multipliers = arena.take<Vector>(network.strips);
    anchors = arena.take<Vector>(network.strips);
    curvatures = arena.take<Vector>(network.strips);
  }

  // Call once the network has its weights.
  void reset() {
    copy(objective_weights, network.weights, network.strips);
    copy(ue_multipliers, objective_weights, network.strips);
    normalise();
    copy(initial_ue_multipliers, ue_multipliers, network.strips);
  }

  Vector rate(Index g) const { return max(reception.rates[g], splat(RESOLUTION)); }

  // ln(R_k / weight), and the mean of that under the UE multipliers.
  Vector level(Index g) const {
    return logarithm(rate(g) / (objective_weights[g] > 0 ? objective_weights[g] : splat(1)));
  }

  Real mean_level() const {
    Vector weighted = {};
    for (Index g = 0; g < network.strips; ++g) weighted += ue_multipliers[g] * level(g);
    return sum(weighted);
  }

  // The share of its weight that each UE of an expansion has at its rate.
  Vector decay(Index g) const {
    return exponential(curvatures[g] * (anchors[g] - reception.rates[g]));
  }

  // iteration.stages.utility_at
  Real utility_at() const {
    Vector total = {};
    if (objective == EXPANDED) {
      for (Index g = 0; g < network.strips; ++g)
        total += objective_weights[g] * (anchors[g] + (1 - decay(g)) / curvatures[g]);
      return sum(total) - *reception.charged;
    }
    for (Index g = 0; g < network.strips; ++g)
      total += objective == SUM ? objective_weights[g] * reception.rates[g]
                                : ue_multipliers[g] * logarithm(rate(g));
    return sum(total);
  }

  // network.objectives.score
  Real score() const {
    if (objective == SUM || objective == EXPANDED) return utility_at();
    Real least = -1;
    for (Index k = 0; k < network.ues; ++k) {
      if (!(lane(objective_weights, k) > 0)) continue;
      const Real level = lane(reception.rates, k) / lane(objective_weights, k);
      least = least < 0 ? level : min(level, least);
    }
    if (least < 0) return 0;
    return objective == MAX_MIN ? least : exponential(utility_at());
  }

  // network.objectives.updated_ue_multipliers. With `last_steps`, which it renews, it is
  // optimistic.
  void updated_ue_multipliers(Real* last_steps = nullptr) {
    if (objective != MAX_MIN) return;
    const Real mean = mean_level();
    for (Index g = 0; g < network.strips; ++g) {
      const Vector length = 1 + STEP_GROWTH_PER_NAT * reception.rates[g] / network.ue_antennas[g];
      Vector step = clamp(UE_MULTIPLIER_STEP * (mean - level(g)) * length, -1, 1);
      for (Index k = g * LANES; last_steps && k < min((g + 1) * LANES, network.ues); ++k) {
        const Real change =
            step[k % LANES] * last_steps[k] > 0 ? step[k % LANES] - last_steps[k] : 0;
        last_steps[k] = step[k % LANES];
        step[k % LANES] += OPTIMISM * change;
      }
      const Vector factor = exponential(step);
      ue_multipliers[g] = objective_weights[g] > 0
                              ? max(ue_multipliers[g] * factor, splat(LEAST_UE_MULTIPLIER))
                              : Vector{};
    }
    normalise();
  }

  // network.objectives.marginal_weights at the rates last received, into the network's weights.
  void marginal_weights() {
    for (Index g = 0; objective == EXPANDED && g < network.strips; ++g)
      network.weights[g] = objective_weights[g] * decay(g);
    if (objective == SUM || objective == EXPANDED) return;
    for (Index g = 0; g < network.strips; ++g) network.weights[g] = ue_multipliers[g] / rate(g);
    Real largest = TINY;
    for (Index k = 0; k < network.ues; ++k) largest = max(largest, lane(network.weights, k));
    for (Index g = 0; g < network.strips; ++g) network.weights[g] /= largest;
  }

  void normalise() {
    Vector all = {};
    for (Index g = 0; g < network.strips; ++g) all += ue_multipliers[g];
    const Real total = max(sum(all), TINY);
    for (Index g = 0; g < network.strips; ++g) ue_multipliers[g] /= total;
  }
};
