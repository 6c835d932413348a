// A few steps of a solver's policy on one reduced network: engine.backend.
#pragma once
#include "../iteration/policies.hpp"
#include "../network/loading.hpp"

enum SolverPolicy : Index { EXACT, ACCELERATED, SCREENING, BALANCING };

// Arrays are contiguous and have a row for each sample.
struct AdvanceJob {
  Sizes sizes;
  NetworkArrays network;
  Index policy, count, objective;
  Index selects, aligns, strides, full_power;  // the fields of the policies
  const Scalar *beams, *previous;
  Scalar *new_beams, *new_previous;
  Real *levels, *growths, *accepted_counts, *ue_steps, *history;
  Real *rates, *powers;  // those of the last beams, by UE and by AP; both may be null
  Real* scores;          // the last score, where the history is that of the incumbent
  Real* ue_multipliers;  // in and out, for a fair objective
  Scalar* best_beams;    // in and out: the incumbent, or null if none is kept
  Real* best_scores;
  Real* measured;  // if not null, no iteration runs, and `benefit_and_cost` fills it
};

struct ClassicSolver {
  const AdvanceJob& job;
  Samples samples;
  State state = {};
  Beams *updated, *trial;
  Index first = 0;  // the network's first row

  ClassicSolver(const AdvanceJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job), samples(job.sizes, job.network.budgets, job.objective, team, own, arena) {
    Beams** const all[] = {&state.beams, &updated, &state.previous, &trial, &state.best};
    for (Beams** each : all) *each = samples.new_beams(arena);
  }

  void solve(Index index) {
    samples.begin(index);
    first = samples.row(0);
    samples.each([this](Sample& s) { load(s); });
    if (samples.is_stopped()) return;
    samples.keeps_nulls = job.network.keeps_nulls && job.network.keeps_nulls[first];
    state.has_previous = job.previous;
    state.has_best = job.best_beams;
    state.is_received = false;
    if (!job.previous && !job.measured) feasible(samples, state.beams);
    received(samples, state);
    if (job.measured) return benefit_and_cost();
    if (job.best_beams && !job.previous) recorded();
    const Policy plain = {samples, updated, job.selects != 0, job.aligns != 0,
                          job.full_power ? FULL_ABOVE_UPDATE : 1};
    if (job.policy == EXACT)
      advance(Exact{plain});
    else if (job.policy == BALANCING)
      advance(Balancing(samples, updated));
    else if (job.policy == SCREENING)
      advance(Screening{plain, job.full_power ? FULL_POWER_STRIDE : SCREENING_STRIDE});
    else
      advance(Accelerated{plain, job.strides != 0, trial, job.levels[first], job.growths[first],
                          job.accepted_counts[first], job.ue_steps});
    if (job.powers) ap_powers();
    samples.each([this](Sample& s) { save(s); });
    samples.finish();
  }

  template <class AnyPolicy>
  void advance(AnyPolicy policy) {
    for (Index number = 0; number < job.count && !samples.is_stopped(); ++number) {
      step(samples, state, policy);
      received(samples, state);
      job.history[first * job.count + number] = recorded();
    }
  }

  void load(Sample& s) const {
    const Index row = samples.row(s), ues = s.network.ues;
    job.network.load(row, job.beams, s);
    if (job.ue_multipliers)
      copy((Real*)s.scorer.ue_multipliers, job.ue_multipliers + row * ues, ues);
    state.beams[s.number].load(job.beams, row);
    if (job.previous) state.previous[s.number].load(job.previous, row);
    if (job.best_beams) state.best[s.number].load(job.best_beams, row);
  }

  void save(Sample& s) const {
    const Index row = samples.row(s), ues = s.network.ues;
    if (job.ue_multipliers)
      copy(job.ue_multipliers + row * ues, (Real*)s.scorer.ue_multipliers, ues);
    if (job.rates) copy(job.rates + row * ues, (Real*)s.reception.rates, ues);
    if (s.network.is_shared) s.budgets.save(row);
    state.beams[s.number].save(job.new_beams, row);
    if (job.new_previous) state.previous[s.number].save(job.new_previous, row);
    if (job.best_beams) state.best[s.number].save(job.best_beams, row);
    if (row == first) return;
    copy(job.history + row * job.count, job.history + first * job.count, job.count);
    Real* const of_network[] = {job.levels, job.growths, job.accepted_counts, job.scores,
                                job.best_scores};
    for (Real* values : of_network)
      if (values) values[row] = values[first];
  }

  // network.network.Network.ap_powers
  void ap_powers() {
    const Index aps = job.sizes.aps;
    if (samples.is_shared()) measure_powers(samples, state.beams);
    samples.each([this, aps](Sample& s) {
      const Beams& beams = state.beams[s.number];
      Real* powers = job.powers + samples.row(s) * aps;
      for (Index ap = 0; ap < aps; ++ap)
        powers[ap] = s.network.is_shared ? 0 : beams.sum_over(ap, beams.powers);
      for (Index place = 0; place < s.budgets.size; ++place)
        powers[place / s.budgets.width] += s.budgets.powers[place];
    });
    samples.mean([this, aps](Sample& s) { return Values(job.powers + samples.row(s) * aps, aps); });
  }

  // Updates any incumbent, and returns the entry of the history.
  Real recorded() {
    const Real score = samples.finish().scorer.score();
    if (!job.best_beams) return score;
    job.scores[first] = score;
    if (score > job.best_scores[first]) {
      job.best_scores[first] = score;
      assign(samples, state.best, state.beams);
    }
    return job.best_scores[first];
  }

  // iteration.benefits.benefit_and_cost, as one row of numbers for each sample.
  void benefit_and_cost() {
    update_receivers(samples);
    weigh_streams(samples, state.beams);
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
};
