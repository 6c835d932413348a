// The jobs that begin or end at a user's own arrays. All methods share this set-up.
#pragma once
#include "unfolded.hpp"

// native.jobs.Task
enum Task : Index { UNFOLD, CLOSED_FORM, SET_UP, LIFT };

// native.problem.Start
struct Start {
  Index formula, stream_rule;
};

// native.jobs.ProblemJob
struct ProblemJob {
  Sizes sizes;
  ProblemArrays problem;
  Index task, objective, checks_precision, start_count;
  Start starts[3];
  double uplink_power, power_exponent;
  const Index* asked_streams;
  const void* given;  // precoders to start from
  const Model* model;
  bool*
      declined;  // set where the network has to be solved in another way; see native.problem.Answer
  void* precoders;
  Index* streams;
  double *rates, *history;
  Scalar *reduced, *beams;  // [B, I, K, N, R], and [starts, B, K, L, R, N]
};

// The networks may have samples, if no stream spans several.
struct ProblemSolver {
  static constexpr Model NO_MODEL = {};
  static constexpr BudgetArrays NOT_SHARED = {};
  const ProblemJob& job;
  Samples samples;
  Reduction* reductions;
  ClosedForms* closed_forms;
  Unfolded unfolded;
  Beams* beams;
  Index first = 0;  // the network's first row

  ProblemSolver(const ProblemJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        samples(job.sizes, NOT_SHARED, job.objective, team, own, arena),
        reductions(arena.make(samples.total,
                              [&](Index f) {
                                return Reduction(job.problem, samples[f].network,
                                                 job.sizes.antennas, arena);
                              })),
        closed_forms(
            arena.make(samples.total,
                       [&](Index f) { return ClosedForms(samples[f], reductions + f, arena); })),
        unfolded(job.model ? *job.model : NO_MODEL, samples, closed_forms, arena),
        beams(samples.new_beams(arena)) {}

  // Declines a network whose inverse is singular or, with `checks_precision`, whose SNR is beyond
  // single precision.
  void solve(Index index) {
    first = index * samples.total;
    samples.each([this](Sample& s) { set_up(s); });
    samples.finish();
    bool declined = false;
    for (Index f = 0; f < samples.total; ++f) declined |= job.declined[first + f];
    for (Index f = 0; f < samples.total; ++f) job.declined[first + f] = declined;
    if (declined || samples.is_stopped()) return;
    if (job.task == UNFOLD) {
      if (job.given) {
        start(job.starts[0]);
        samples.each([this](Sample& s) {
          best_streams(beams[s.number]);
          beams[s.number].update_powers();
        });
      }
      return finish(unfolded.run_schedule(beams, job.history + first * (job.model->depth + 1)));
    }
    if constexpr (!SINGLE) without_model();
  }

  // These tasks take one sample of each network.
  void without_model() {
    if (job.task == LIFT) beams->load(job.beams, first);
    for (Index s = 0; s < job.start_count; ++s) {
      start(job.starts[s]);
      receive(samples, beams);
      job.history[first * job.start_count + s] = samples[0].scorer.score();
      if (job.task == SET_UP) beams->save(job.beams, s * job.sizes.networks + first);
    }
    if (job.task == LIFT) receive(samples, beams);
    if (job.task == SET_UP)
      save_reduced(samples[0].network);
    else
      finish(beams);
  }

  // A model's own start is formed here too, while the sample is in the cache.
  void set_up(Sample& s) const {
    Reduction& reduction = reductions[s.number];
    ClosedForms& forms = closed_forms[s.number];
    reduction.normalise(first + s.number);
    job.declined[reduction.index] = job.checks_precision && !reduction.suits_single_precision();
    if (job.declined[reduction.index]) return;
    reduction.reduce();
    if (samples.is_stopped()) return;
    s.scorer.reset();
    if (job.task != LIFT) forms.link_modes();
    if (job.task != UNFOLD || job.given) return;
    forms.choose_streams(ALL_STREAMS, nullptr);
    forms.regularised_zf(job.model->shaping, beams[s.number]);
  }

  void start(Start how) {
    if (how.formula == GIVEN) {
      samples.each([this](Sample& s) {
        const Reduction& reduction = reductions[s.number];
        job.problem.single ? reduction.project<float>(job.given, beams[s.number])
                           : reduction.project<double>(job.given, beams[s.number]);
      });
      return fit_budget(samples, beams);
    }
    if constexpr (!SINGLE) {
      ClosedForms& forms = *closed_forms;
      forms.choose_streams(how.stream_rule, job.asked_streams);
      if (how.formula == REGULARISED_ZF) return forms.regularised_zf(NEUTRAL, *beams);
      if (how.formula >= LOCAL_RZF)
        return forms.local_mmse(how.formula == LOCAL_MMSE, job.uplink_power, job.power_exponent,
                                *beams);
      forms.eigenbeams(*beams);
      if (how.formula == LOCAL_EZF && !forms.local_ezf(*beams)) job.declined[first] = true;
      beams->full_power([](Index) { return Real(1); });
    }
  }

  void finish(const Beams* answer) {
    samples.each([this, answer](Sample& s) {
      const Reduction& reduction = reductions[s.number];
      job.problem.single ? reduction.lift<float>(answer[s.number], job.precoders, job.streams)
                         : reduction.lift<double>(answer[s.number], job.precoders, job.streams);
    });
    save_rates(samples, job.rates + first * job.sizes.ues);
    samples.finish();
  }

  void save_reduced(const Network& network) const {
    Scalar* entries =
        job.reduced + first * network.transmitters * network.receivers * network.max_rank;
    for (Index ap = 0; ap < network.transmitters; ++ap)
      for (Index k = 0; k < network.ues; ++k)
        for (Index a = 0; a < network.n; ++a) {
          const Matrix row = network.adjoint(ap).from(a * network.ues + k);
          for (Index r = 0; r < network.max_rank; ++r) *entries++ = conj(row.at(0, r));
        }
  }
};
