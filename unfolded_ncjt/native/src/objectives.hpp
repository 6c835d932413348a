// What is maximised, and the weights that follow from it: core.objectives.
#pragma once
#include "reception.hpp"

enum Objective : Index { SUM, PROPORTIONAL, MAX_MIN };

struct Utility {
  Network& network;
  const Reception& reception;
  const Index objective;
  Vector *given, *initial_ue_multipliers, *ue_multipliers;  // by group

  Utility(Network& network, const Reception& reception, Index objective, Arena& arena)
      : network(network), reception(reception), objective(objective) {
    given = arena.take<Vector>(network.groups);
    initial_ue_multipliers = arena.take<Vector>(network.groups);
    ue_multipliers = arena.take<Vector>(network.groups);
  }

  // Call once the network has its weights.
  void reset() {
    copy(given, network.weights, network.groups);
    copy(ue_multipliers, given, network.groups);
    normalise();
    copy(initial_ue_multipliers, ue_multipliers, network.groups);
  }

  Vector rate(Index g) const { return max(reception.rates[g], splat(RESOLUTION)); }

  // ln(R_k / weight), and the mean of that under the emphasis.
  Vector level(Index g) const { return logarithm(rate(g) / (given[g] > 0 ? given[g] : splat(1))); }

  Real mean_level() const {
    Vector weighted = {};
    for (Index g = 0; g < network.groups; ++g) weighted += ue_multipliers[g] * level(g);
    return sum(weighted);
  }

  Real value() const {
    Vector total = {};
    for (Index g = 0; g < network.groups; ++g)
      total +=
          objective == SUM ? given[g] * reception.rates[g] : ue_multipliers[g] * logarithm(rate(g));
    return sum(total);
  }

  Real score() const {
    if (objective == SUM) return value();
    Real least = -1;
    for (Index k = 0; k < network.ues; ++k) {
      if (!(lane(given, k) > 0)) continue;
      const Real level = lane(reception.rates, k) / lane(given, k);
      least = least < 0 ? level : min(level, least);
    }
    if (least < 0) return 0;
    return objective == MAX_MIN ? least : exponential(value());
  }

  // core.objectives.updated_ue_multipliers
  void update_multipliers() {
    if (objective != MAX_MIN) return;
    const Real mean = mean_level();
    for (Index g = 0; g < network.groups; ++g) {
      const Vector length = 1 + STEP_GROWTH_PER_NAT * reception.rates[g] / network.limits[g];
      const Vector factor =
          exponential(clamp(UE_MULTIPLIER_STEP * (mean - level(g)) * length, -1, 1));
      ue_multipliers[g] =
          given[g] > 0 ? max(ue_multipliers[g] * factor, splat(LEAST_UE_MULTIPLIER)) : Vector{};
    }
    normalise();
  }

  // Gives the network the marginal weights at the rates last heard.
  void set_marginal_weights() {
    if (objective == SUM) return;
    for (Index g = 0; g < network.groups; ++g) network.weights[g] = ue_multipliers[g] / rate(g);
    Real largest = TINY;
    for (Index k = 0; k < network.ues; ++k) largest = max(largest, lane(network.weights, k));
    for (Index g = 0; g < network.groups; ++g) network.weights[g] /= largest;
  }

  void normalise() {
    Vector all = {};
    for (Index g = 0; g < network.groups; ++g) all += ue_multipliers[g];
    const Real total = max(sum(all), TINY);
    for (Index g = 0; g < network.groups; ++g) ue_multipliers[g] /= total;
  }
};
