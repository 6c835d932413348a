// A few classic iterations of one reduced network: solvers.steps and core.acceleration.
#pragma once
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
  Index rule, count, objective;
  const Scalar* channels;
  const Real *weights, *errors;  // the errors may be null
  const Index* limits;
  const bool* serving;
  const Scalar *beams, *previous;
  Scalar *new_beams, *new_previous;
  Real *levels, *growths, *accepted_counts, *history;
  Real* ue_multipliers;  // in and out, for a fair objective
  Scalar* best_beams;    // in and out: the incumbent, or null if none is kept
  Real* best_scores;
  Real* measured;  // if not null, no iteration runs, and `benefit_and_cost` fills it
};

struct ClassicSolver {
  const AdvanceJob& job;
  Network network;
  Reception reception;
  Scorer scorer;
  Updater updater;
  Beams beams, updated, previous, trial;
  Vector* strides;

  ClassicSolver(const AdvanceJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        network(job.sizes, team, own, arena),
        reception(network, arena),
        scorer(network, reception, job.objective, arena),
        updater(network, reception, arena),
        beams(Beams::in(network, arena)),
        updated(Beams::in(network, arena)),
        previous(Beams::in(network, arena)),
        trial(Beams::in(network, arena)),
        strides(arena.take<Vector>(network.strips)) {}

  void solve(Index index) {
    load_network(index);
    if (network.team.is_stopped()) return;
    beams.load(job.beams, index);
    reception.receive(beams);
    if (job.measured) return benefit_and_cost(job.measured + index * (network.ues + 2));
    const bool guarded = job.rule == ACCELERATED || (job.rule == PLAIN && job.objective != SUM);
    if (guarded) previous.load(job.previous, index);
    for (Index step = 0; step < job.count && !network.team.is_stopped(); ++step) {
      if (guarded) scorer.updated_ue_multipliers();
      scorer.marginal_weights();
      reception.mmse_receivers(network.weights);
      if (guarded)
        accelerated_iteration(job.levels[index], job.growths[index], job.accepted_counts[index]);
      else if (job.rule >= SCREENING)
        screening_iteration(step > 0);
      else
        exact_iteration(step == 0);
      const Real score = scorer.score();
      job.history[index * job.count + step] = score;
      if (job.best_beams && score > job.best_scores[index]) {
        job.best_scores[index] = score;
        beams.save(job.best_beams, index);
      }
    }
    if (job.ue_multipliers)
      copy(job.ue_multipliers + index * network.ues, (Real*)scorer.ue_multipliers, network.ues);
    beams.save(job.new_beams, index);
    if (guarded) previous.save(job.new_previous, index);
  }

  void load_network(Index index) {
    const Index aps = network.aps;
    const Index ues = network.ues;
    const Index link_size = network.n * network.max_rank;
    network.each_ap([&](Index ap, Workspace&) {
      load_channels(ap, job.channels + (index * aps + ap) * ues * link_size);
    });
    network.set_lanes(network.weights, 0, [&](Index k) { return job.weights[index * ues + k]; });
    network.set_lanes(network.limits, 1, [&](Index k) { return job.limits[index * ues + k]; });
    scorer.reset();
    if (job.ue_multipliers)
      copy((Real*)scorer.ue_multipliers, job.ue_multipliers + index * ues, ues);
    network.has_errors = job.errors;
    for (Index ap = 0; job.errors && ap < aps; ++ap)
      network.set_lanes(network.errors + ap * network.strips, 0,
                        [&](Index k) { return job.errors[(index * aps + ap) * ues + k]; });
    network.set_links(job.serving + index * aps * ues, [&](Index ue, Index slot) {
      const Scalar* entries = job.beams + ((index * ues + ue) * network.per_ue + slot) * link_size;
      for (Index e = 0; e < link_size; ++e)
        if (entries[e].re != 0 || entries[e].im != 0) return true;
      return false;
    });
  }

  void load_channels(Index ap, const Scalar* entries) {
    const Index rank = network.max_rank;
    bool triangular = rank == network.receivers;
    for (Index k = 0; k < network.ues; ++k)
      for (Index a = 0; a < network.n; ++a, entries += rank) {
        const Index p = a * network.ues + k;
        const Matrix row = network.adjoint(ap).from(p);
        row.store(0, (rank - 1) / LANES, Pack{});
        for (Index r = 0; r < rank; ++r) row.set(0, r, conj(entries[r]));
        for (Index r = p + 1; triangular && r < rank; ++r)
          triangular = entries[r].re == 0 && entries[r].im == 0;
      }
    network.finish_ap(ap, rank, triangular);
  }

  // core.iteration.benefit_and_cost, as one row of numbers.
  void benefit_and_cost(Real* row) {
    scorer.marginal_weights();
    reception.mmse_receivers(network.weights);
    reception.price_streams(beams);
    row[0] = row[1] = 0;
    for (Index ap = 0; ap < network.aps; ++ap) {
      row[0] += reception.ap_benefits(ap, beams);
      row[1] += beams.sum_over(ap, reception.interference_costs);
    }
    copy(row + 2, (Real*)reception.rates, network.ues);
  }

  // The search starts from the KKT estimates if `estimate`, and otherwise from the last
  // multipliers.
  void exact_update(bool estimate, Beams* out) {
    if (estimate) reception.price_streams(beams);
    for (Index ap = 0; estimate && ap < network.aps; ++ap)
      updater.multipliers[ap] =
          reception.ap_benefits(ap, beams) - beams.sum_over(ap, reception.interference_costs);
    updater.linear_term(network.weights);
    updater.exact_update(beams, out);
  }

  // core.iteration.exact_iteration
  void exact_iteration(bool first) {
    exact_update(first, &updated);
    if (job.rule != PLAIN) select_streams(updater, updated, job.rule == ALIGNING);
    updated.fit_budget();
    swap(beams, updated);
    reception.receive(beams);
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
    reception.receive(beams);
  }

  // core.acceleration.accelerated_iteration. The arguments are the counters of
  // core.acceleration.StepControl.
  void accelerated_iteration(Real& level, Real& growth, Real& accepted) {
    const Real before = scorer.utility();
    exact_update(true, level > 0 ? nullptr : &updated);
    if (level > 0)
      stride(1 - exponential(level * logarithm(DAMPING_PER_LEVEL)));
    else if (job.objective != SUM)
      updated.add_move(beams, updated, 1 - exponential((level - 1) * LN2));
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
    Real fallen = accepted > 0 ? level / 2 : 0;
    if (job.objective != SUM && level <= 0)
      fallen = max<Real>(level - (accepted == 0), BOTTOM_LEVEL);
    level =
        min<Real>(kept ? level + (level < 0 ? 1 : growth) : fallen, accelerated ? TOP_LEVEL : 0);
    growth = min<Real>(max(next_growth, LEAST_GROWTH), 1);
    accepted = kept ? accepted + 1 : 0;
    previous.assign(kept ? updated : beams);
    if (kept)
      swap(beams, trial);
    else
      reception.receive(beams);
  }
};
