// The policies of the solvers: iteration.policies and iteration.acceleration.
#pragma once
#include "step.hpp"

// iteration.policies.Exact
struct Exact : Policy {
  bool has_guess = false;

  void beams(State& state) {
    if (samples.has_own_budgets()) {
      exact_update(samples, !has_guess, state.beams, updated);
    } else {
      priced_update(samples, 0, state.beams, updated);
      samples.each([](Sample& s) { s.updater.linear_term(); });
    }
    has_guess = true;
  }
};

// iteration.policies.Screening
struct Screening : Policy {
  Real stride;

  void beams(State& state) {
    weigh_streams(samples, state.beams);
    samples.each([stride = stride](Sample& s) {
      s.reception.estimated_multiplier(s.updater.multipliers);
      s.updater.set_strides(stride);
    });
    long_stride(samples, state.beams, updated);
  }

  void accept(State& state) {
    assign(samples, state.beams, updated);
    if (state.has_previous) {
      add_move(samples, state.beams, updated, state.previous, SCREENING_MOMENTUM);
      fit_budget(samples, state.beams);
    }
    exchange(samples, state.previous, updated);
    state.has_previous = true;
  }
};

// iteration.policies.Balancing
struct Balancing : Policy {
  Balancing(Samples& samples, Beams* updated) : Policy{samples, updated} {
    full_above = 0;
    price_step = 1;
  }

  void beams(State& state) { priced_update(samples, FULL_POWER_STRIDE, state.beams, updated); }
};

// iteration.acceleration.Accelerated, with its pace in the job's own arrays.
struct Accelerated : Policy {
  bool strides;
  Beams* trial;
  Real &level, &growth, &accepted;
  Real* ue_steps;  // [rows, K]

  void propose(State& state) {
    if (!state.has_previous) assign(samples, state.previous, state.beams);
    state.has_previous = true;
    samples.each([&samples = samples, ue_steps = ue_steps](Sample& s) {
      Real* last_steps = ue_steps + samples.row(s) * s.network.ues;
      s.scorer.updated_ue_multipliers(s.network.is_shared ? last_steps : nullptr);
    });
  }

  void beams(State& state) {
    const Real share = level > 0 ? 1 - exponential(level * logarithm(DAMPING_PER_LEVEL)) : 0;
    const bool fair = samples.objective() != SUM;
    Beams* beams = state.beams;
    if (!samples.has_own_budgets()) {
      priced_update(samples, share, beams, updated);
      if (level < 0) add_move(samples, updated, beams, updated, 1 - exponential(level * LN2));
      return;
    }
    exact_update(samples, true, beams, level > 0 ? nullptr : updated);
    if (level > 0)
      samples.each([=, updated = updated](Sample& s) {
        s.updater.set_strides(share);
        s.updater.finish_stride(fair, *beams, *updated);
      });
    if (level > 0)
      stride_by_stream(samples, updated);
    else if (fair)
      add_move(samples, updated, beams, updated, 1 - exponential((level - 1) * LN2));
  }

  void accept(State& state) {
    const bool max_min = samples.objective() == MAX_MIN;
    const Real least = samples.finish().scorer.utility_at() - (max_min ? ALLOWED_LOSS : 0);
    assign(samples, trial, updated);
    add_move(samples, trial, updated, state.previous,
             min<Real>(accepted / (accepted + 2), strides && !max_min ? MAX_MOMENTUM : 0));
    fit_budget(samples, trial);
    receive(samples, trial);
    const bool kept = samples.finish().scorer.utility_at() >= least;
    after(kept, max_min && samples.is_shared() ? TOP_LEVEL_OF_TWO_DUALS : TOP_LEVEL);
    assign(samples, state.previous, kept ? updated : state.beams);
    if (kept) exchange(samples, state.beams, trial);
    state.is_received = kept;
  }

  // iteration.acceleration.Pace.after
  void after(bool kept, int top) {
    const Real next_growth = kept                 ? growth * GROWTH_RECOVERY
                             : level <= LOW_LEVEL ? growth / 10
                                                  : growth;
    Real fallen = accepted > 0 ? level / 2 : 0;
    if ((samples.objective() != SUM || !samples.has_own_budgets()) && level <= 0)
      fallen = max<Real>(level - (accepted == 0), BOTTOM_LEVEL);
    level = min<Real>(kept ? level + (level < 0 ? 1 : growth) : fallen, strides ? top : 0);
    growth = min<Real>(max(next_growth, LEAST_GROWTH), 1);
    accepted = kept ? accepted + 1 : 0;
  }
};
