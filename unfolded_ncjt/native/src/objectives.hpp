// What is maximised, and the weights that follow from it: core.objectives.
#pragma once
#include "reception.hpp"

enum Objective : Index { SUM, PROPORTIONAL, MAX_MIN };

struct Goal {
  Network& network;
  const Reception& reception;
  const Index objective;
  Vector *given, *first_emphasis, *emphasis;  // by group

  Goal(Network& network, const Reception& reception, Index objective, Arena& arena)
      : network(network), reception(reception), objective(objective) {
    given = arena.take<Vector>(network.groups);
    first_emphasis = arena.take<Vector>(network.groups);
    emphasis = arena.take<Vector>(network.groups);
  }

  // Call once the network has its weights.
  void begin() {
    copy(given, network.weights, network.groups);
    copy(emphasis, given, network.groups);
    normalise();
    copy(first_emphasis, emphasis, network.groups);
  }

  Vector rate(Index g) const { return max(reception.rates[g], splat(RESOLUTION)); }

  // ln(R_k / weight), and the mean of that under the emphasis.
  Vector level(Index g) const { return logarithm(rate(g) / (given[g] > 0 ? given[g] : splat(1))); }

  Real mean_level() const {
    Vector weighted = {};
    for (Index g = 0; g < network.groups; ++g) weighted += emphasis[g] * level(g);
    return sum(weighted);
  }

  Real merit() const {
    Vector total = {};
    for (Index g = 0; g < network.groups; ++g)
      total += objective == SUM ? given[g] * reception.rates[g] : emphasis[g] * logarithm(rate(g));
    return sum(total);
  }

  Real score() const {
    if (objective == SUM) return merit();
    Real least = -1;
    for (Index k = 0; k < network.ues; ++k) {
      if (!(lane(given, k) > 0)) continue;
      const Real level = lane(reception.rates, k) / lane(given, k);
      least = least < 0 ? level : min(level, least);
    }
    if (least < 0) return 0;
    return objective == MAX_MIN ? least : exponential(merit());
  }

  // core.objectives.shifted_emphasis
  void shift() {
    if (objective != MAX_MIN) return;
    const Real mean = mean_level();
    for (Index g = 0; g < network.groups; ++g) {
      const Vector reach = 1 + HIGH_RATE_REACH * reception.rates[g] / network.limits[g];
      const Vector factor = exponential(clamp(EMPHASIS_STEP * (mean - level(g)) * reach, -1, 1));
      emphasis[g] = given[g] > 0 ? max(emphasis[g] * factor, splat(LEAST_EMPHASIS)) : Vector{};
    }
    normalise();
  }

  // Gives the network the marginal weights at the rates last heard.
  void reweigh() {
    if (objective == SUM) return;
    for (Index g = 0; g < network.groups; ++g) network.weights[g] = emphasis[g] / rate(g);
    Real largest = TINY;
    for (Index k = 0; k < network.ues; ++k) largest = max(largest, lane(network.weights, k));
    for (Index g = 0; g < network.groups; ++g) network.weights[g] /= largest;
  }

  void normalise() {
    Vector all = {};
    for (Index g = 0; g < network.groups; ++g) all += emphasis[g];
    const Real total = max(sum(all), TINY);
    for (Index g = 0; g < network.groups; ++g) emphasis[g] /= total;
  }
};
