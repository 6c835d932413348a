// A model on networks that torch has reduced, because their budgets are shared or their streams
// span several samples.
#pragma once
#include "loading.hpp"
#include "unfolded.hpp"

// native.jobs.UnrollJob
struct UnrollJob {
  Sizes sizes;
  NetworkArrays network;
  Index objective;
  const Model* model;
  const Scalar* given;  // beams to begin with; null for the plain start of each sample
  Scalar* beams;
  double *rates, *history;
};

struct UnrollSolver {
  const UnrollJob& job;
  Samples samples;
  ClosedForms* closed_forms;
  Unfolded unfolded;
  Beams* beams;

  UnrollSolver(const UnrollJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        samples(job.sizes, job.network.budgets, job.objective, team, own, arena),
        closed_forms(arena.make(samples.total,
                                [&](Index f) { return ClosedForms(samples[f], nullptr, arena); })),
        unfolded(*job.model, samples, closed_forms, arena),
        beams(samples.new_beams(arena)) {}

  void solve(Index index) {
    const Index first = index * samples.total;
    samples.each([this, first](Sample& s) { job.network.load(first + s.number, nullptr, s); });
    samples.each([this, first](Sample& s) {
      start(first + s.number, closed_forms[s.number], beams[s.number]);
    });
    if (samples.is_stopped()) return;
    const Beams* answer =
        unfolded.run_schedule(beams, job.history + first * (job.model->depth + 1));
    samples.each([this, first, answer](Sample& s) {
      answer[s.number].save(job.beams, first + s.number);
      if (s.network.is_shared) s.budgets.save(first + s.number);
    });
    save_rates(samples, job.rates + first * job.sizes.ues);
    samples.finish();
  }

  void start(Index row, ClosedForms& forms, Beams& out) const {
    forms.link_modes();
    if (job.given) return out.load(job.given, row);
    forms.choose_streams(ALL_STREAMS, nullptr);
    forms.regularised_zf(job.model->shaping, out);
  }
};
