// A few classic iterations of one reduced network: solvers.steps and iteration.acceleration.
#pragma once
#include "stages.hpp"
#include "../network/loading.hpp"

// iteration.step.UpdateRule
enum UpdateRule : Index {
  PLAIN,
  ACCELERATED,
  SELECTING,
  ALIGNING,
  SCREENING,
  FULL_POWER_SCREENING
};

// Arrays are contiguous and have a row for each sample.
struct AdvanceJob {
  Sizes sizes;
  NetworkArrays network;
  Index rule, count, objective;
  const Scalar *beams, *previous;
  Scalar *new_beams, *new_previous;
  Real *levels, *growths, *accepted_counts, *ue_steps, *history;
  Real* progress;        // the last score, where the history is that of the incumbent
  Real* ue_multipliers;  // in and out, for a fair objective
  Scalar* best_beams;    // in and out: the incumbent, or null if none is kept
  Real* best_scores;
  Real* measured;  // if not null, no iteration runs, and `benefit_and_cost` fills it
};

struct ClassicSolver {
  const AdvanceJob& job;
  Samples samples;
  Beams *beams, *updated, *previous, *trial, *incumbent;
  Index first = 0;  // the network's first row

  ClassicSolver(const AdvanceJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job), samples(job.sizes, job.network.budgets, job.objective, team, own, arena) {
    Beams** const all[] = {&beams, &updated, &previous, &trial, &incumbent};
    for (Beams** each : all) *each = samples.new_beams(arena);
  }

  void solve(Index index) {
    samples.begin(index);
    first = samples.row(0);
    const bool inexact = job.objective != SUM || !samples.has_own_budgets();
    const bool guarded = job.rule == ACCELERATED || (job.rule == PLAIN && inexact);
    samples.each([this](Sample& s) { load(s); });
    if (samples.is_stopped()) return;
    if (!job.previous && !job.measured) feasible(samples, beams);
    receive(samples, beams);
    if (job.measured) return benefit_and_cost();
    if (guarded && !job.previous) assign(samples, previous, beams);
    if (job.best_beams && samples.is_shared() && !job.previous) {
      assign(samples, incumbent, beams);
      job.best_scores[first] = samples.finish().scorer.score();
    }
    for (Index step = 0; step < job.count && !samples.is_stopped(); ++step) {
      iterate(guarded, step == 0);
      job.history[first * job.count + step] = recorded();
    }
    samples.each([this, guarded](Sample& s) { save(s, guarded); });
    samples.finish();
  }

  void load(Sample& s) const {
    const Index row = samples.row(s), ues = s.network.ues;
    job.network.load(row, job.beams, s);
    if (job.ue_multipliers)
      copy((Real*)s.scorer.ue_multipliers, job.ue_multipliers + row * ues, ues);
    beams[s.number].load(job.beams, row);
    if (job.previous) previous[s.number].load(job.previous, row);
    if (job.best_beams) incumbent[s.number].load(job.best_beams, row);
  }

  void save(Sample& s, bool guarded) const {
    const Index row = samples.row(s), ues = s.network.ues;
    if (job.ue_multipliers)
      copy(job.ue_multipliers + row * ues, (Real*)s.scorer.ue_multipliers, ues);
    if (s.network.is_shared) s.budgets.save(row);
    beams[s.number].save(job.new_beams, row);
    if (guarded) previous[s.number].save(job.new_previous, row);
    if (job.best_beams) incumbent[s.number].save(job.best_beams, row);
    if (row == first) return;
    copy(job.history + row * job.count, job.history + first * job.count, job.count);
    Real* const of_network[] = {job.levels, job.growths, job.accepted_counts, job.progress,
                                job.best_scores};
    for (Real* values : of_network)
      if (values) values[row] = values[first];
  }

  void iterate(bool guarded, bool is_first) {
    if (guarded)
      samples.each([this](Sample& s) {
        Real* last_steps = job.ue_steps + samples.row(s) * s.network.ues;
        s.scorer.updated_ue_multipliers(s.network.is_shared ? last_steps : nullptr);
      });
    bool is_received = false;
    if (guarded)
      is_received =
          accelerated_iteration(job.levels[first], job.growths[first], job.accepted_counts[first]);
    else if (job.rule >= SCREENING)
      screening_iteration(!is_first);
    else
      exact_iteration(is_first);
    if (samples.is_shared())
      repriced(samples, beams, guarded || job.rule >= SCREENING ? previous : nullptr,
               job.best_beams ? incumbent : nullptr, PRICE_STEP);
    if (samples.is_shared() || !is_received) receive(samples, beams);
  }

  // Updates any incumbent, and returns the entry of the history.
  Real recorded() {
    const Real score = samples.finish().scorer.score();
    if (!job.best_beams) return score;
    job.progress[first] = score;
    if (score > job.best_scores[first]) {
      job.best_scores[first] = score;
      assign(samples, incumbent, beams);
    }
    return job.best_scores[first];
  }

  // iteration.step.benefit_and_cost, as one row of numbers for each sample.
  void benefit_and_cost() {
    update_receivers(samples);
    weigh_streams(samples, beams);
    samples.each([this](Sample& s) {
      const Reception& reception = s.reception;
      const Index ues = s.network.ues;
      Real* row = job.measured + samples.row(s) * (3 + 2 * ues);
      clear(row, 3);
      for (Index group = 0; group < s.network.groups; ++group) {
        row[0] += reception.of_groups[group].benefit;
        row[1] += reception.of_groups[group].interference_cost;
      }
      row[2] = reception.cost_of_errors();
      copy(row + 3, (Real*)reception.rates, ues);
      copy(row + 3 + ues, (Real*)reception.error_leakage, ues);
    });
    samples.finish();
  }

  // For a network of one sample with budgets of its own. The search starts from the KKT estimates
  // if `estimate`, and otherwise from the last multipliers.
  void exact_update(bool estimate, Beams* out) {
    if (estimate) weigh_streams(samples, beams);
    samples.each([this, estimate, out](Sample& s) {
      for (Index tx = 0; estimate && tx < s.network.transmitters; ++tx)
        s.updater.multipliers[tx] = s.reception.kkt_multiplier(tx);
      s.updater.linear_term();
      s.updater.exact_update(*beams, out);
    });
  }

  // iteration.step.exact_iteration
  void exact_iteration(bool is_first) {
    update_receivers(samples);
    if (samples.has_own_budgets()) {
      exact_update(is_first, updated);
    } else {
      priced_update(samples, 0, beams, updated);
      samples.each([](Sample& s) { s.updater.linear_term(); });
    }
    if (job.rule != PLAIN) select_streams(samples, updated, job.rule == ALIGNING);
    fit_budget(samples, updated);
    exchange(samples, beams, updated);
  }

  // iteration.step.screening_iteration
  void screening_iteration(bool has_previous) {
    const bool full_power = job.rule == FULL_POWER_SCREENING;
    update_receivers(samples);
    weigh_streams(samples, beams);
    samples.each([=](Sample& s) {
      s.reception.estimated_multiplier(s.updater.multipliers);
      s.updater.set_strides(full_power ? FULL_POWER_STRIDE : SCREENING_STRIDE);
    });
    long_stride(samples, beams, updated);
    fit_budget(samples, updated, full_power ? FULL_ABOVE_UPDATE : 1);
    assign(samples, beams, updated);
    if (has_previous) {
      add_move(samples, beams, updated, previous, SCREENING_MOMENTUM);
      fit_budget(samples, beams);
    }
    exchange(samples, previous, updated);
  }

  // iteration.acceleration.accelerated_iteration. The arguments are the counters of
  // iteration.acceleration.StepControl. Returns whether the step was kept, and so has been
  // received.
  bool accelerated_iteration(Real& level, Real& growth, Real& accepted) {
    const Real share = level > 0 ? 1 - exponential(level * logarithm(DAMPING_PER_LEVEL)) : 0;
    update_receivers(samples);
    if (!samples.has_own_budgets()) {
      priced_update(samples, share, beams, updated);
      if (level < 0) add_move(samples, updated, beams, updated, 1 - exponential(level * LN2));
    } else {
      exact_update(true, level > 0 ? nullptr : updated);
      if (level > 0)
        samples.each([this, share](Sample& s) {
          s.updater.set_strides(share);
          s.updater.finish_stride(job.objective != SUM, *beams, *updated);
        });
      else if (job.objective != SUM)
        add_move(samples, updated, beams, updated, 1 - exponential((level - 1) * LN2));
    }
    const Real before = samples.finish().scorer.utility();
    fit_budget(samples, updated);
    const bool accelerated = job.rule == ACCELERATED;
    const bool has_momentum = accelerated && job.objective != MAX_MIN;
    assign(samples, trial, updated);
    add_move(samples, trial, updated, previous,
             min<Real>(accepted / (accepted + 2), has_momentum ? MAX_MOMENTUM : 0));
    fit_budget(samples, trial);
    receive(samples, trial);
    const Real allowed_loss = job.objective == MAX_MIN ? ALLOWED_LOSS : 0;
    const bool kept = samples.finish().scorer.utility() >= before - allowed_loss;
    const Real next_growth = kept                 ? growth * GROWTH_RECOVERY
                             : level <= LOW_LEVEL ? growth / 10
                                                  : growth;
    const int top =
        job.objective == MAX_MIN && samples.is_shared() ? TOP_LEVEL_OF_TWO_DUALS : TOP_LEVEL;
    Real fallen = accepted > 0 ? level / 2 : 0;
    if ((job.objective != SUM || !samples.has_own_budgets()) && level <= 0)
      fallen = max<Real>(level - (accepted == 0), BOTTOM_LEVEL);
    level = min<Real>(kept ? level + (level < 0 ? 1 : growth) : fallen, accelerated ? top : 0);
    growth = min<Real>(max(next_growth, LEAST_GROWTH), 1);
    accepted = kept ? accepted + 1 : 0;
    assign(samples, previous, kept ? updated : beams);
    if (kept) exchange(samples, beams, trial);
    return kept;
  }
};
