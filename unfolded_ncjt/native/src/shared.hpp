// A model on networks with shared budgets. Torch joins their APs into transmitters beforehand.
#pragma once
#include "loading.hpp"
#include "unfolded.hpp"

// native.jobs.UnrollJob
struct UnrollJob {
  Sizes sizes;
  NetworkArrays network;
  Index objective;
  const Model* model;
  const Scalar* given;  // beams to go on from, or null
  Scalar* beams;
  double *rates, *history;
};

struct UnrollSolver {
  const UnrollJob& job;
  Network network;
  Budgets budgets;
  Reception reception;
  Scorer scorer;
  Updater updater;
  ClosedForms closed_forms;
  Unfolded unfolded;
  Beams beams;

  UnrollSolver(const UnrollJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        network(job.sizes, team, own, arena),
        budgets(job.network.budgets, network, arena),
        reception(network, arena),
        scorer(network, reception, job.objective, arena),
        updater(network, reception, arena),
        closed_forms(network, nullptr, reception, updater, arena),
        unfolded(*job.model, network, budgets, reception, scorer, updater, closed_forms.link_gains,
                 arena),
        beams(Beams::in(network, arena)) {}

  void solve(Index index) {
    job.network.load(index, nullptr, network, budgets);
    if (network.team.is_stopped()) return;
    scorer.reset();
    closed_forms.link_modes();
    if (job.given) {
      beams.load(job.given, index);
    } else {
      closed_forms.choose_streams(ALL_STREAMS, nullptr);
      closed_forms.regularised_zf(job.model->shaping, beams);
    }
    unfolded.run_schedule(beams, job.history + index * (job.model->depth + 1))
        .save(job.beams, index);
    budgets.save(index);
    reception.save_rates(job.rates + index * network.ues);
  }
};
