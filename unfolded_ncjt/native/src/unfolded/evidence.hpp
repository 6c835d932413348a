// What an answer itself says about how much is left to gain: unfolded.evidence.
#pragma once
#include "../iteration/stages.hpp"

// unfolded.evidence.power_gap, in one sample. It uses the `stream_charges` as scratch.
inline Real power_gap(const Sample& s, const Beams& beams, const Vector* powers) {
  const Network& network = s.network;
  const Reception& reception = s.reception;
  const Index count = network.blocks() * network.n;
  Vector* multipliers = reception.stream_charges;
  clear(multipliers, count);
  Real unused = 0;
  for (Index group = 0; group < network.groups; ++group) {
    const Real power = reception.of_groups[group].power;
    const Real multiplier = max<Real>(reception.kkt_multiplier(group), 0) / (power + RATIO_FLOOR);
    unused += multiplier * max<Real>(1 - power, 0);
    for (Index s = beams.streams_of(group).from; s < beams.streams_of(group).to; ++s)
      network.of_stream(multipliers, beams.live[s]) = multiplier;
  }
  Vector gains = {};
  for (Index s = 0; s < count; ++s) {
    const Vector weight = network.weights[s / network.n / network.depth],
                 share = reception.shares[s];
    const Vector paid = reception.interference_costs[s] + multipliers[s] * powers[s];
    const Vector ratio = (paid + RATIO_FLOOR) / (weight * share + RATIO_FLOOR);
    const Vector most = share * max(1 / (powers[s] + RATIO_FLOOR) - 1, Vector{});
    const Vector change = min(max(1 / ratio - 1, -LARGEST_CUT * share), most);
    gains += weight * (logarithm(1 + change) - ratio * change);
  }
  return sum(gains) + unused;
}

// unfolded.evidence.evidence_of the beams last received, into each sample's row. `powers` has room
// for a number for each stream of each sample.
inline void evidence_of(Samples& samples, const Beams* beams, Vector* const* powers, double* out) {
  auto of_streams = [](const Sample& s, Vector* values) {
    return Values(values, s.network.blocks() * s.network.n);
  };
  samples.each([=](Sample& s) {
    copy(s.scorer.ue_multipliers, s.scorer.initial_ue_multipliers, s.network.strips);
    copy(powers[s.number], beams[s.number].powers, s.network.blocks() * s.network.n);
  });
  update_receivers(samples);
  weigh_streams(samples, beams);
  samples.over_draws([=](Sample& s) { return of_streams(s, powers[s.number]); });
  samples.over_stream([=](Sample& s) { return of_streams(s, s.reception.shares); });
  samples.over_stream([=](Sample& s) { return of_streams(s, s.reception.interference_costs); });
  samples.finish();
  double benefit = 0, cost = 0, gap = 0, wsr = 0, streams = 0, faded = 0;
  for (Index f = 0; f < samples.total; ++f) {
    const Sample& s = samples[f];
    for (Index group = 0; group < s.network.groups; ++group) {
      benefit += s.reception.of_groups[group].benefit;
      cost += s.reception.of_groups[group].interference_cost;
    }
    cost -= s.reception.cost_of_errors();
    gap += power_gap(s, beams[f], powers[f]);
    Vector benefits = {}, squares = {};
    for (Index place = 0; place < s.network.blocks() * s.network.n; ++place) {
      const Vector share = s.reception.shares[place];
      const Vector own = s.network.weights[place / s.network.n / s.network.depth] * share;
      benefits += own;
      squares += own * own;
      faded += sum(powers[f][place] > 0 && share < FADED ? splat(1) : Vector{});
    }
    streams += sum(benefits) * sum(benefits) / (sum(squares) + TINY);
    for (Index g = 0; g < s.network.strips; ++g)
      wsr += sum(s.network.weights[g] * s.reception.rates[g]);
  }
  const double evidence[] = {cost / (benefit + TINY), gap / (wsr + TINY),
                             streams / double(samples.total), faded / double(samples.total)};
  for (Index f = 0; f < samples.total; ++f) copy(out + 4 * samples.row(f), evidence, 4);
}
