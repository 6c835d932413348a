// The jobs that begin or end at a user's own arrays. All methods share this set-up.
#pragma once
#include "../scoring/linear_receivers.hpp"
#include "../unfolded/unrolling.hpp"

// native.jobs.Task
enum Task : Index { UNFOLD, CLOSED_FORM, SET_UP, LIFT };

// native.problem.Start
struct Start {
  Index formula, stream_rule;
};

struct ProblemJob {
  Sizes sizes;
  ProblemArrays problem;
  BudgetArrays budgets;  // their groups and limits alone
  Index task, objective, checks_precision, turns_streams, start_count;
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
  double* evidence;         // may be null
  Scalar *reduced, *beams;  // [B, I, K, N, R], and [starts, B, K, L, R, N]
};

// Only a model's run from its own start takes shared budgets, or streams that span samples.
struct ProblemSolver {
  const ProblemJob& job;
  Samples samples;
  Reduction* reductions;
  ClosedForms* closed_forms;
  Unfolded unfolded;
  Beams *beams, *turned;
  Index first = 0;  // the network's first row

  ProblemSolver(const ProblemJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        samples(job.sizes, job.budgets, job.objective, team, own, arena),
        reductions(arena.make(samples.total,
                              [&](Index f) {
                                return Reduction(job.problem, samples[f].network,
                                                 samples[f].budgets, job.sizes.antennas, arena);
                              })),
        closed_forms(
            arena.make(samples.total,
                       [&](Index f) { return ClosedForms(samples[f], reductions + f, arena); })),
        unfolded(job.model ? *job.model : NO_MODEL, samples, closed_forms, arena),
        beams(samples.new_beams(arena)),
        turned(job.turns_streams && job.task != UNFOLD ? samples.new_beams(arena) : beams) {}

  // Declines a network whose inverse is singular or, with `checks_precision`, whose SNR is beyond
  // single precision.
  void solve(Index index) {
    samples.begin(index);
    first = samples.row(0);
    samples.each([this](Sample& s) { set_up(s); });
    if (samples.is_stopped() || (samples.total == 1 && job.declined[first])) return;
    if (samples.is_shared()) with_shared_budgets();
    if (job.task != LIFT) link_modes(samples, closed_forms);
    if (job.task == UNFOLD) {
      start(job.starts[0], job.model->shaping);
      if (job.given)
        samples.each([this](Sample& s) {
          best_streams(beams[s.number]);
          beams[s.number].update_powers();
        });
      if (is_declined()) return;
      if (!job.given) unfolded.untied(beams);
      const Beams* answer = unfolded.run_schedule(beams, job.history);
      if (job.evidence) evidence_of(samples, answer, unfolded.link_gains, job.evidence);
      if (!job.turns_streams) return finish(answer);
      decoupled(samples, answer, beams);
      samples.each([this](Sample& s) { beams[s.number].update_powers(); });
      return finish(beams);
    }
    if constexpr (!SINGLE) without_model();
  }

  // problem.reduction.with_shared_budgets, once the transmitters have their channels.
  void with_shared_budgets() {
    samples.each([this](Sample& s) { s.budgets.begin(samples.row(s)); });
    unfolded.update_link_gains();
    samples.each([this](Sample& s) { s.budgets.measure_matched(unfolded.link_gains[s.number]); });
    samples.mean([](Sample& s) { return Values(s.budgets.powers, s.budgets.size); });
    samples.each([](Sample& s) { s.budgets.set_first_prices(); });
  }

  // These tasks take one sample of each network.
  void without_model() {
    if (job.task == LIFT) beams->load(job.beams, first);
    for (Index s = 0; s < job.start_count; ++s) {
      start(job.starts[s], NEUTRAL);
      receive(samples, beams);
      job.history[first * job.start_count + s] = samples[0].scorer.score();
      if (job.task == SET_UP) beams->save(job.beams, s * job.sizes.networks + first);
    }
    if (job.task == LIFT) receive(samples, beams);
    if (job.turns_streams) {
      decoupled(samples, beams, turned);
      samples.finish();
      keep_single_streams(*beams, *turned);
    }
    if (job.task == SET_UP)
      save_reduced(samples[0].network);
    else
      finish(turned);
  }

  // One of several samples goes on though it is declined, so that the others need not wait for it.
  void set_up(Sample& s) const {
    Reduction& reduction = reductions[s.number];
    reduction.normalise(samples.row(s));
    job.declined[reduction.index] = job.checks_precision && !reduction.suits_single_precision();
    if (samples.total == 1 && job.declined[first]) return;
    reduction.reduce();
    s.scorer.reset();
  }

  // Declines all samples if one is.
  bool is_declined() {
    samples.finish();
    bool declined = false;
    for (Index f = 0; f < samples.total; ++f) declined |= job.declined[samples.row(f)];
    for (Index f = 0; f < samples.total; ++f) job.declined[samples.row(f)] = declined;
    return declined || samples.is_stopped();
  }

  void start(Start how, const Shaping& shaping) {
    if (how.formula == GIVEN) {
      samples.each([this](Sample& s) {
        const Reduction& reduction = reductions[s.number];
        job.problem.single ? reduction.project<float>(job.given, beams[s.number])
                           : reduction.project<double>(job.given, beams[s.number]);
      });
      return fit_budget(samples, beams);
    }
    if (how.formula == REGULARISED_ZF)
      return regularised_zf(samples, closed_forms, shaping, how.stream_rule, job.asked_streams,
                            beams);
    if constexpr (!SINGLE) {
      ClosedForms& forms = *closed_forms;
      const bool is_local = how.formula >= LOCAL_RZF;
      forms.choose_streams(how.stream_rule, job.asked_streams);
      if (is_local)
        forms.local_mmse(how.formula == LOCAL_MMSE, job.uplink_power, job.power_exponent, *beams);
      else
        forms.match(*beams);
      unit_columns(samples, beams);
      if (how.formula == LOCAL_EZF && !forms.local_ezf(*beams)) job.declined[first] = true;
      full_power(samples, beams, [&](const Sample& s, Index row) {
        return is_local ? s.network.of_link(forms.of_aps, s.network.links[s.network.link_of[row]])
                        : 1;
      });
    }
  }

  void finish(const Beams* answer) {
    samples.each([this, answer](Sample& s) {
      const Reduction& reduction = reductions[s.number];
      job.problem.single ? reduction.lift<float>(answer[s.number], job.precoders, job.streams)
                         : reduction.lift<double>(answer[s.number], job.precoders, job.streams);
    });
    save_rates(samples, job.rates);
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
