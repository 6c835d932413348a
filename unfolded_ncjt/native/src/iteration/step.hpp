// The one step, which every solver and every layer takes under its own policy: iteration.step.
#pragma once
#include "stages.hpp"

struct RealMatrix;

// iteration.state.State
struct State {
  Beams *beams, *previous, *best;
  RealMatrix* memory;  // a graph controller's, which it recalls if the state `has_previous`
  bool has_previous, has_best, is_received;
  Real conditions[4];
};

// iteration.stages.received
inline void received(Samples& samples, State& state) {
  if (!state.is_received) receive(samples, state.beams);
  state.is_received = true;
}

// The score of `beams` whose powers are measured, once they are scaled to their budgets.
inline Real score_within_budgets(Samples& samples, const Beams* beams, Beams* trial,
                                 bool as_whole) {
  assign(samples, trial, beams);
  samples.each([=](Sample& s) {
    s.budgets.limiting_gains();
    if (as_whole) s.budgets.least_gains();
    s.budgets.scaled(trial[s.number]);
  });
  receive(samples, trial);
  return samples.finish().scorer.score();
}

// iteration.stages.repriced. It may write to the `spare` beams.
inline void repriced(Samples& samples, State& state, Real length, Beams* spare) {
  if (!samples.is_shared()) return;
  Beams *beams = state.beams, *previous = state.has_previous ? state.previous : nullptr;
  Beams* best = state.has_best ? state.best : nullptr;
  measure_powers(samples, beams);
  const bool as_whole = samples.keeps_nulls &&
                        score_within_budgets(samples, beams, spare, true) >
                            score_within_budgets(samples, beams, spare, false) * (1 + TIE_MARGIN);
  samples.each([=](Sample& s) {
    s.budgets.move_prices(beams[s.number], previous ? previous + s.number : nullptr,
                          best ? best + s.number : nullptr, length, as_whole);
  });
  state.is_received = false;
}

// iteration.step.Policy, with those of its step sizes that `step` reads. Each policy adds `beams`.
struct Policy {
  Samples& samples;
  Beams* updated;
  bool selects = false, aligns = false;
  Real full_above = 1;  // 0 if the beams are fitted already
  Real price_step = PRICE_STEP;

  void propose(State&) {}
  void receivers(State&) { update_receivers(samples); }
  void accept(State& state) { exchange(samples, state.beams, updated); }
};

// iteration.step.step. A policy's `beams` also finds Q and the multiplier, transmitter by
// transmitter, while each one's factor is in the cache. It leaves its result in `updated`.
template <class AnyPolicy>
void step(Samples& samples, State& state, AnyPolicy& policy) {
  received(samples, state);
  policy.propose(state);
  policy.receivers(state);
  policy.beams(state);
  if (policy.selects) select_streams(samples, policy.updated, policy.aligns);
  if (policy.full_above > 0) fit_budget(samples, policy.updated, policy.full_above);
  state.is_received = false;
  policy.accept(state);
  repriced(samples, state, policy.price_step, policy.updated);
}
