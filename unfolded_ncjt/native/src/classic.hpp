// A few classic iterations of one reduced network: solvers.steps and core.acceleration.
#pragma once
#include "loading.hpp"
#include "objectives.hpp"
#include "streams.hpp"

// core.iteration.UpdateRule
enum UpdateRule : Index {
  PLAIN,
  ACCELERATED,
  SELECTING,
  ALIGNING,
  SCREENING,
  FULL_POWER_SCREENING
};

// native.jobs.AdvanceJob. Arrays are contiguous and have the batch axis first.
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
  Network network;
  Budgets budgets;
  Reception reception;
  Scorer scorer;
  Updater updater;
  Beams beams, updated, previous, trial, incumbent;
  Vector* strides;

  ClassicSolver(const AdvanceJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        network(job.sizes, team, own, arena),
        budgets(job.network.budgets, network, arena),
        reception(network, arena),
        scorer(network, reception, job.objective, arena),
        updater(network, reception, arena),
        beams(Beams::in(network, arena)),
        updated(Beams::in(network, arena)),
        previous(Beams::in(network, arena)),
        trial(Beams::in(network, arena)),
        incumbent(Beams::in(network, arena)),
        strides(arena.take<Vector>(network.strips)) {}

  void solve(Index index) {
    job.network.load(index, job.beams, network, budgets);
    if (network.team.is_stopped()) return;
    scorer.reset();
    if (job.ue_multipliers)
      copy((Real*)scorer.ue_multipliers, job.ue_multipliers + index * network.ues, network.ues);
    beams.load(job.beams, index);
    if (!job.previous && !job.measured) budgets.feasible(beams);
    reception.receive(beams);
    if (job.measured) return benefit_and_cost(job.measured + index * (network.ues + 2));
    const bool inexact = job.objective != SUM || network.is_shared;
    const bool guarded = job.rule == ACCELERATED || (job.rule == PLAIN && inexact);
    if (guarded && job.previous) previous.load(job.previous, index);
    if (guarded && !job.previous) previous.assign(beams);
    if (job.best_beams) incumbent.load(job.best_beams, index);
    if (job.best_beams && network.is_shared && !job.previous) {
      incumbent.assign(beams);
      job.best_scores[index] = scorer.score();
    }
    for (Index step = 0; step < job.count && !network.team.is_stopped(); ++step) {
      iterate(index, guarded, step == 0);
      job.history[index * job.count + step] = recorded(index);
    }
    if (job.ue_multipliers)
      copy(job.ue_multipliers + index * network.ues, (Real*)scorer.ue_multipliers, network.ues);
    if (network.is_shared) budgets.save(index);
    beams.save(job.new_beams, index);
    if (guarded) previous.save(job.new_previous, index);
    if (job.best_beams) incumbent.save(job.best_beams, index);
  }

  void iterate(Index index, bool guarded, bool is_first) {
    if (guarded)
      scorer.updated_ue_multipliers(network.is_shared ? job.ue_steps + index * network.ues
                                                      : nullptr);
    scorer.marginal_weights();
    reception.mmse_receivers(network.weights);
    bool is_received = false;
    if (guarded)
      is_received =
          accelerated_iteration(job.levels[index], job.growths[index], job.accepted_counts[index]);
    else if (job.rule >= SCREENING)
      screening_iteration(!is_first);
    else
      exact_iteration(is_first);
    if (network.is_shared)
      budgets.repriced(beams, guarded || job.rule >= SCREENING ? &previous : nullptr,
                       job.best_beams ? &incumbent : nullptr, PRICE_STEP);
    if (network.is_shared || !is_received) reception.receive(beams);
  }

  // Updates any incumbent, and returns the entry of the history.
  Real recorded(Index index) {
    const Real score = scorer.score();
    if (!job.best_beams) return score;
    job.progress[index] = score;
    if (score > job.best_scores[index]) {
      job.best_scores[index] = score;
      incumbent.assign(beams);
    }
    return job.best_scores[index];
  }

  // core.iteration.benefit_and_cost, as one row of numbers.
  void benefit_and_cost(Real* row) {
    scorer.marginal_weights();
    reception.mmse_receivers(network.weights);
    reception.price_streams(beams);
    row[0] = row[1] = 0;
    for (Index group = 0; group < network.groups; ++group) {
      row[0] += reception.group_benefits(group, beams, network.weights);
      row[1] += beams.sum_over(group, reception.interference_costs);
    }
    copy(row + 2, (Real*)reception.rates, network.ues);
  }

  // The search starts from the KKT estimates if `estimate`, and otherwise from the last
  // multipliers.
  void exact_update(bool estimate, Beams* out) {
    if (estimate) reception.price_streams(beams);
    for (Index tx = 0; estimate && tx < network.transmitters; ++tx)
      updater.multipliers[tx] = reception.kkt_multiplier(tx, beams, network.weights);
    updater.linear_term(network.weights);
    updater.exact_update(beams, out);
  }

  // core.iteration.exact_iteration
  void exact_iteration(bool first) {
    if (network.is_shared) {
      priced_update(0);
      updater.linear_term(network.weights);
    } else {
      exact_update(first, &updated);
    }
    if (job.rule != PLAIN) select_streams(updater, updated, job.rule == ALIGNING);
    updated.fit_budget();
    swap(beams, updated);
  }

  void priced_update(Real stride) {
    updater.priced_update(network.weights, stride, strides, job.objective != SUM, beams, updated);
  }

  void stride(Real share) {
    for (Index g = 0; g < network.strips; ++g) strides[g] = splat(share);
    updater.long_stride(network.weights, strides, job.objective != SUM, beams, updated);
  }

  // core.iteration.screening_iteration
  void screening_iteration(bool has_previous) {
    const bool full_power = job.rule == FULL_POWER_SCREENING;
    reception.price_streams(beams);
    reception.estimated_multiplier(beams, updater.multipliers);
    updater.prepare_long_stride(beams);
    stride(full_power ? FULL_POWER_STRIDE : SCREENING_STRIDE);
    updated.fit_budget(full_power ? FULL_ABOVE_UPDATE : 1);
    beams.assign(updated);
    if (has_previous) {
      beams.add_move(updated, previous, SCREENING_MOMENTUM);
      beams.fit_budget();
    }
    swap(previous, updated);
  }

  // core.acceleration.accelerated_iteration. The arguments are the counters of
  // core.acceleration.StepControl. Returns whether the step was kept, and so has been received.
  bool accelerated_iteration(Real& level, Real& growth, Real& accepted) {
    const Real before = scorer.utility();
    const Real share = level > 0 ? 1 - exponential(level * logarithm(DAMPING_PER_LEVEL)) : 0;
    if (network.is_shared) {
      priced_update(share);
      if (level < 0) updated.add_move(beams, updated, 1 - exponential(level * LN2));
    } else {
      exact_update(true, level > 0 ? nullptr : &updated);
      if (level > 0)
        stride(share);
      else if (job.objective != SUM)
        updated.add_move(beams, updated, 1 - exponential((level - 1) * LN2));
    }
    updated.fit_budget();
    const bool accelerated = job.rule == ACCELERATED;
    const bool has_momentum = accelerated && job.objective != MAX_MIN;
    trial.assign(updated);
    trial.add_move(updated, previous,
                   min<Real>(accepted / (accepted + 2), has_momentum ? MAX_MOMENTUM : 0));
    trial.fit_budget();
    reception.receive(trial);
    const bool kept = scorer.utility() >= before - (job.objective == MAX_MIN ? ALLOWED_LOSS : 0);
    const Real next_growth = kept                 ? growth * GROWTH_RECOVERY
                             : level <= LOW_LEVEL ? growth / 10
                                                  : growth;
    const int top =
        job.objective == MAX_MIN && network.is_shared ? TOP_LEVEL_OF_TWO_DUALS : TOP_LEVEL;
    Real fallen = accepted > 0 ? level / 2 : 0;
    if ((job.objective != SUM || network.is_shared) && level <= 0)
      fallen = max<Real>(level - (accepted == 0), BOTTOM_LEVEL);
    level = min<Real>(kept ? level + (level < 0 ? 1 : growth) : fallen, accelerated ? top : 0);
    growth = min<Real>(max(next_growth, LEAST_GROWTH), 1);
    accepted = kept ? accepted + 1 : 0;
    previous.assign(kept ? updated : beams);
    if (kept) swap(beams, trial);
    return kept;
  }
};
