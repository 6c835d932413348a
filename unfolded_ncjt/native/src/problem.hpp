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

struct ProblemSolver {
  static constexpr Model NO_MODEL = {};
  static constexpr BudgetArrays NOT_SHARED = {};
  const ProblemJob& job;
  Network network;
  Reduction reduction;
  Budgets budgets;
  Reception reception;
  Scorer scorer;
  Updater updater;
  ClosedForms closed_forms;
  Unfolded unfolded;
  Beams beams;

  ProblemSolver(const ProblemJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        network(job.sizes, team, own, arena),
        reduction(job.problem, network, job.sizes.antennas, arena),
        budgets(NOT_SHARED, network, arena),
        reception(network, arena),
        scorer(network, reception, job.objective, arena),
        updater(network, reception, arena),
        closed_forms(network, &reduction, reception, updater, arena),
        unfolded(job.model ? *job.model : NO_MODEL, network, budgets, reception, scorer, updater,
                 closed_forms.link_gains, arena),
        beams(Beams::in(network, arena)) {}

  // Declines a network whose inverse is singular or, with `checks_precision`, whose SNR is beyond
  // single precision.
  void solve(Index index) {
    reduction.normalise(index);
    job.declined[index] = job.checks_precision && !reduction.suits_single_precision();
    if (job.declined[index]) return;
    reduction.reduce();
    if (network.team.is_stopped()) return;
    scorer.reset();
    if (job.task != LIFT) closed_forms.link_modes();
    if (job.task == UNFOLD) {
      start(job.starts[0], job.model->shaping);
      if (job.given) {
        best_streams(beams);
        beams.update_powers();
      }
      return finish(index,
                    unfolded.run_schedule(beams, job.history + index * (job.model->depth + 1)));
    }
    if constexpr (!SINGLE) {
      if (job.task == LIFT) beams.load(job.beams, index);
      for (Index s = 0; s < job.start_count; ++s) {
        start(job.starts[s], NEUTRAL);
        reception.receive(beams);
        job.history[index * job.start_count + s] = scorer.score();
        if (job.task == SET_UP) beams.save(job.beams, s * job.sizes.networks + index);
      }
      if (job.task == LIFT) reception.receive(beams);
      if (job.task == SET_UP)
        save_reduced(index);
      else
        finish(index, beams);
    }
  }

  void start(Start how, const Shaping& shaping) {
    if (how.formula == GIVEN)
      return job.problem.single ? reduction.project<float>(job.given, beams)
                                : reduction.project<double>(job.given, beams);
    closed_forms.choose_streams(how.stream_rule, job.asked_streams);
    if (how.formula == REGULARISED_ZF) return closed_forms.regularised_zf(shaping, beams);
    if constexpr (!SINGLE) {
      if (how.formula >= LOCAL_RZF)
        return closed_forms.local_mmse(how.formula == LOCAL_MMSE, job.uplink_power,
                                       job.power_exponent, beams);
      closed_forms.eigenbeams(beams);
      if (how.formula == LOCAL_EZF && !closed_forms.local_ezf(beams))
        job.declined[reduction.index] = true;
      beams.full_power([](Index) { return Real(1); });
    }
  }

  void finish(Index index, const Beams& answer) {
    reception.save_rates(job.rates + index * network.ues);
    if (job.problem.single)
      reduction.lift<float>(answer, job.precoders, job.streams);
    else
      reduction.lift<double>(answer, job.precoders, job.streams);
  }

  void save_reduced(Index index) const {
    Scalar* entries =
        job.reduced + index * network.transmitters * network.receivers * network.max_rank;
    for (Index ap = 0; ap < network.transmitters; ++ap)
      for (Index k = 0; k < network.ues; ++k)
        for (Index a = 0; a < network.n; ++a) {
          const Matrix row = network.adjoint(ap).from(a * network.ues + k);
          for (Index r = 0; r < network.max_rank; ++r) *entries++ = conj(row.at(0, r));
        }
  }
};
