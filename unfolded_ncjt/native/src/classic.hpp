// A few classic iterations of one network: solvers.steps and core.acceleration.
#pragma once
#include "objectives.hpp"
#include "update.hpp"

enum Rule : Index { PLAIN, ACCELERATED, SELECTING, ALIGNING, SCOUTING, FILLING };

// Mirrored by native.calls.AdvanceJob. Arrays are contiguous and have the batch axis first.
struct AdvanceJob {
  Index networks;
  Sizes sizes;
  Index per_ue, rule, count, objective;
  const Scalar* channels;
  const double *weights, *errors;  // the errors may be null
  const Index *limits, *slots;
  const Scalar *beams, *previous;
  Scalar *new_beams, *new_previous;
  double *levels, *growths, *streaks, *history;
  double* emphasis;  // in and out, for a fair objective
  Scalar* best_beams;  // in and out where the best beams so far are held, and otherwise null
  double* best_scores;
};

struct Classic {
  const AdvanceJob& job;
  Network network;
  Reception heard;
  Goal goal;
  Updater updater;
  Beams beams, updated, previous, trial;
  Vector* strides;
  const Index* slots = nullptr;  // core.links.Links.slot of the network in hand

  Classic(const AdvanceJob& job, Arena& arena)
      : job(job), network(job.sizes, arena), heard(network, arena),
        goal(network, heard, job.objective, arena), updater(network, arena), beams(network, arena),
        updated(network, arena), previous(network, arena), trial(network, arena), strides(arena.take<Vector>(network.groups)) {}

  void solve(Index index) {
    const Index link_size = network.n * network.max_rank;
    const Index offset = index * network.ues * job.per_ue * link_size;
    slots = job.slots + index * network.aps * network.ues;
    load_channels(job.channels + index * network.aps * network.ues * link_size);
    network.set_ues(job.weights + index * network.ues, 1, job.limits + index * network.ues);
    double* emphasis = job.emphasis ? job.emphasis + index * network.ues : nullptr;
    goal.begin(emphasis);
    if (job.errors) {
      const double* errors = job.errors + index * network.aps * network.ues;
      network.set_errors([&](Index ap, Index ue) { return errors[ap * network.ues + ue]; });
    }
    network.set_links([&](Index ap, Index ue) {
      if (slots[ap * network.ues + ue] < 0) return false;
      const Scalar* entries = job.beams + offset + first_entry(ap, ue);
      for (Index e = 0; e < link_size; ++e)
        if (entries[e].re != 0 || entries[e].im != 0) return true;
      return false;
    });
    load(job.beams + offset, beams);
    const bool guarded = job.rule == ACCELERATED || (job.rule == PLAIN && job.objective != SUM);
    if (guarded) load(job.previous + offset, previous);
    heard.listen(beams);
    for (Index step = 0; step < job.count && !network.stopped(); ++step) {
      if (guarded) goal.shift();
      goal.reweigh();
      if (guarded) accelerated_iteration(job.levels[index], job.growths[index], job.streaks[index]);
      else if (job.rule >= SCOUTING) scouting_iteration(step > 0);
      else exact_iteration(step == 0);
      job.history[index * job.count + step] = goal.score();
      if (job.best_beams && goal.score() > job.best_scores[index]) {
        job.best_scores[index] = goal.score();
        save(beams, job.best_beams + offset);
      }
    }
    if (emphasis) copy(emphasis, (double*)goal.emphasis, network.ues);
    save(beams, job.new_beams + offset);
    if (guarded) save(previous, job.new_previous + offset);
  }

  // The search starts from the KKT estimates if `estimate`, and otherwise from the last multipliers.
  void exact_update(bool estimate, bool refactor) {
    heard.update_receivers(network.weights);
    if (estimate) {
      heard.price_streams(beams);
      for (Index ap = 0; ap < network.aps; ++ap) updater.multipliers[ap] = heard.earned(ap) - beams.sum_over(ap, heard.harms);
    }
    updater.form_linear(heard.targets, network.weights);
    updater.exact(heard, beams, updated, refactor);
  }

  void exact_iteration(bool first) {
    exact_update(first, false);
    if (job.rule != PLAIN) updater.select(updated, job.rule == ALIGNING);
    updated.fit_budget();
    beams.assign(updated);
    heard.listen(beams);
  }

  // core.iteration.scouting_iteration
  void scouting_iteration(bool has_previous) {
    const bool fills = job.rule == FILLING;
    heard.update_receivers(network.weights);
    heard.price_streams(beams);
    heard.estimate_multipliers(beams, updater.multipliers);
    updater.factor_estimated(heard, beams);
    const Vector stride = splat(fills ? FILLING_STRIDE : SCOUTING_STRIDE);
    for (Index g = 0; g < network.groups; ++g) strides[g] = stride;
    updater.long_stride(heard, network.weights, strides, job.objective != SUM, beams, updated);
    updated.fit_budget(fills ? FULL_ABOVE_UPDATE : 1);
    beams.assign(updated);
    if (has_previous) {
      beams.add_move(updated, previous, [](Index, Index) { return SCOUTING_MOMENTUM; });
      beams.fit_budget();
    }
    previous.assign(updated);
    heard.listen(beams);
  }

  void accelerated_iteration(double& level, double& growth, double& streak) {
    const double before = goal.merit();
    exact_update(true, level > 0);
    if (level > 0) {
      const Vector stride = 1 - exponential(level * logarithm(splat(BRAKE_PER_LEVEL)));
      for (Index g = 0; g < network.groups; ++g) strides[g] = stride;
      updater.long_stride(heard, network.weights, strides, job.objective != SUM, beams, updated);
    } else if (job.objective != SUM) {
      const double back = 1 - exponential(splat((level - 1) * LN2))[0];
      updated.add_move(beams, updated, [=](Index, Index) { return back; });
    }
    updated.fit_budget();
    const bool bold = job.rule == ACCELERATED, coasts = bold && job.objective != MAX_MIN;
    const double momentum = min(streak / (streak + 2.0), coasts ? MAX_MOMENTUM : 0);
    trial.assign(updated);
    trial.add_move(updated, previous, [=](Index, Index) { return momentum; });
    trial.fit_budget();
    heard.listen(trial);
    const bool kept = goal.merit() >= before - (job.objective == MAX_MIN ? LENIENCE : 0);
    const double next_growth = kept ? growth * GROWTH_RECOVERY : level <= LOW_LEVEL ? growth / 10 : growth;
    double fallen = streak > 0 ? level / 2 : 0;
    if (job.objective != SUM && level <= 0) fallen = max(level - (streak == 0), double(BOTTOM_LEVEL));
    level = min<double>(kept ? level + (level < 0 ? 1 : growth) : fallen, bold ? TOP_LEVEL : 0);
    growth = min(max(next_growth, LEAST_GROWTH), 1.0);
    streak = kept ? streak + 1 : 0;
    previous.assign(kept ? updated : beams);
    if (kept) beams.assign(trial);
    else heard.listen(beams);
  }

  void load_channels(const Scalar* entries) {
    const Index rank = network.max_rank;
    for (Index ap = 0; ap < network.aps; ++ap) {
      const Matrix rows = network.adjoint(ap);
      rows.zero(network.receivers);
      for (Index row = 0; row < network.receivers; ++row, entries += rank)
        for (Index r = 0; r < rank; ++r) rows.set(row, r, conj(entries[r]));
      network.finish_ap(ap, rank);
    }
  }

  Index first_entry(Index ap, Index ue) const {
    return (ue * job.per_ue + slots[ap * network.ues + ue]) * network.max_rank * network.n;
  }

  // Calls visit(row, r, position) for each entry of the links' beams in an [K, L, R, N] array.
  template <class Visit> INLINE void each_entry(Visit visit) {
    for (Index l = 0; l < network.link_count; ++l) {
      Index position = first_entry(network.links[l].ap, network.links[l].ue);
      for (Index r = 0; r < network.max_rank; ++r)
        for (Index d = 0; d < network.n; ++d) visit(l * network.n + d, r, position++);
    }
  }

  void load(const Scalar* entries, Beams& into) {
    into.rows.zero(network.rows());
    each_entry([&](Index row, Index r, Index position) { into.rows.set(row, r, entries[position]); });
    into.take_stock();
  }

  void save(const Beams& from, Scalar* entries) {
    clear(entries, network.ues * job.per_ue * network.n * network.max_rank);
    each_entry([&](Index row, Index r, Index position) { entries[position] = from.rows.at(row, r); });
  }
};
