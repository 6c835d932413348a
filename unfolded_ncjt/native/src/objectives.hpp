// What is maximised, and the weights that follow from it: core.objectives.
#pragma once
#include "reception.hpp"

enum Objective : Index { SUM, PROPORTIONAL, MAX_MIN };

struct Goal {
  Network& network;
  const Reception& heard;
  const Index objective;
  Vector *given, *emphasis;  // α and m, by group

  Goal(Network& network, const Reception& heard, Index objective, Arena& arena)
      : network(network), heard(heard), objective(objective) {
    given = arena.take<Vector>(network.groups);
    emphasis = arena.take<Vector>(network.groups);
  }

  // Call once the network has its weights. Without a `carried` emphasis, it is the first one.
  void begin(const double* carried = nullptr) {
    copy(given, network.weights, network.groups);
    copy(emphasis, given, network.groups);
    if (carried) copy((double*)emphasis, carried, network.ues);
    else normalise();
  }

  Vector rate(Index g) const { return max(heard.rates[g], splat(RESOLUTION)); }

  double merit() const {
    if (objective == SUM) return heard.wsr();
    Vector total = {};
    for (Index g = 0; g < network.groups; ++g) total += emphasis[g] * logarithm(rate(g));
    return sum(total);
  }

  double score() const {
    if (objective == SUM) return heard.wsr();
    double least = -1;
    for (Index k = 0; k < network.ues; ++k) {
      const double weight = ((double*)given)[k];
      if (!(weight > 0)) continue;
      const double level = ((double*)heard.rates)[k] / weight;
      least = least < 0 ? level : min(level, least);
    }
    if (least < 0) return 0;
    return objective == MAX_MIN ? least : exponential(splat(merit()))[0];
  }

  // core.objectives.shifted_emphasis
  void shift() {
    if (objective != MAX_MIN) return;
    auto level = [&](Index g) { return logarithm(rate(g) / (given[g] > 0 ? given[g] : splat(1))); };
    Vector weighted = {};
    for (Index g = 0; g < network.groups; ++g) weighted += emphasis[g] * level(g);
    const double mean = sum(weighted);
    for (Index g = 0; g < network.groups; ++g) {
      const Vector reach = 1 + HIGH_RATE_REACH * heard.rates[g] / network.limits[g];
      const Vector step = EMPHASIS_STEP * (mean - level(g)) * reach;
      const Vector factor = exponential(min(max(step, splat(-1)), splat(1)));
      emphasis[g] = given[g] > 0 ? max(emphasis[g] * factor, splat(LEAST_EMPHASIS)) : Vector{};
    }
    normalise();
  }

  // Gives the network the marginal weights at the rates last heard.
  void reweigh() {
    if (objective == SUM) return;
    for (Index g = 0; g < network.groups; ++g) network.weights[g] = emphasis[g] / rate(g);
    double largest = TINY;
    for (Index k = 0; k < network.ues; ++k) largest = max(largest, ((double*)network.weights)[k]);
    for (Index g = 0; g < network.groups; ++g) network.weights[g] /= largest;
  }

  void normalise() {
    Vector all = {};
    for (Index g = 0; g < network.groups; ++g) all += emphasis[g];
    const double total = max(sum(all), TINY);
    for (Index g = 0; g < network.groups; ++g) emphasis[g] /= total;
  }
};
