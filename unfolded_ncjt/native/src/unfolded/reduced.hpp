// A model on networks that torch has reduced, because their budgets are shared or their streams
// span several samples.
#pragma once
#include "../network/loading.hpp"
#include "../scoring/linear_receivers.hpp"
#include "unrolling.hpp"

struct UnrollJob {
  Sizes sizes;
  NetworkArrays network;
  Index objective;
  const Model* model;  // null for no more than `regularised_zf`
  Scalar* beams;
  const Scalar* given;  // beams to begin with, or null for the model's start
  double *rates, *history;
  double* evidence;  // may be null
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
        unfolded(job.model ? *job.model : NO_MODEL, samples, closed_forms, arena),
        beams(samples.new_beams(arena)) {}

  void solve(Index index) {
    samples.begin(index);
    samples.each([this](Sample& s) { job.network.load(samples.row(s), nullptr, s); });
    link_modes(samples, closed_forms);
    if (job.given)
      samples.each([this](Sample& s) { beams[s.number].load(job.given, samples.row(s)); });
    else
      regularised_zf(samples, closed_forms, job.model ? job.model->shaping : NEUTRAL, ALL_STREAMS,
                     nullptr, beams);
    if (samples.is_stopped()) return;
    const Beams* answer = beams;
    if (job.model) {
      if (!job.given) unfolded.untied(beams);
      answer = unfolded.run_schedule(beams, job.history);
      if (job.evidence) evidence_of(samples, answer, unfolded.link_gains, job.evidence);
      if (job.sizes.groups < job.sizes.aps && job.sizes.n > 1) {
        decoupled(samples, answer, beams);
        answer = beams;
      }
      save_rates(samples, job.rates);
    }
    samples.each([this, answer](Sample& s) {
      answer[s.number].save(job.beams, samples.row(s));
      if (s.network.is_shared) s.budgets.save(samples.row(s));
    });
    samples.finish();
  }
};
