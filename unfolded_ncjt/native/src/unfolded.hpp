// A model's layers by a schedule, from one start or several: unfolded.unrolling.
#pragma once
#include "layer.hpp"
#include "starts.hpp"

// unfolded.schedule.Step
struct Step {
  Index layer, starts, is_answer, reactivates;
};

// Mirrored by native.jobs.Model. `steps` has one more than `depth`, which tells of the end.
struct Model {
  Index width, exact, depth;
  const Step* steps;
  const LayerSpec* layers;
  const Real *parameters, *scales;
  const double* traits;  // four for each start
  double left_out;
  Shaping shaping;
};

struct Candidate {
  Carry carry;
  Beams incumbent;
  Vector* ue_multipliers;
  Index number;
  Real score;  // of the beams held, or where there are none of the carry's
  bool has_incumbent;
};

struct Unfolded {
  const Model& model;
  Network& network;
  Reception& reception;
  Utility& utility;
  const Vector* link_gains;
  Layer layer;
  Beams start;
  Candidate* candidates;
  Real* best_scores;  // the handicapped score behind each entry of the history

  Unfolded(const Model& model, Network& network, Reception& reception, Utility& utility,
           Updater& updater, const Vector* link_gains, Arena& arena)
      : model(model),
        network(network),
        reception(reception),
        utility(utility),
        link_gains(link_gains),
        layer(network, reception, utility, updater, model.width, model.scales, arena),
        start(Beams::in(network, arena)) {
    const Index starts = model.steps ? model.steps[0].starts : 0;
    candidates = arena.take<Candidate>(starts);
    best_scores = arena.take<Real>(model.depth + 1);
    for (Index r = 0; r < starts; ++r) {
      Candidate candidate = {};
      Beams* const kept[] = {&candidate.carry.beams, &candidate.carry.previous,
                             &candidate.incumbent};
      for (Beams* each : kept) *each = Beams::in(network, arena);
      candidate.carry.memory = RealMatrix::in(arena, network.most_rows(), model.width);
      candidate.ue_multipliers = arena.take<Vector>(network.groups);
      if (candidates) candidates[r] = candidate;
    }
  }

  // Returns the winner's beams, which are the last that the UEs have heard.
  const Beams& run_schedule(const Beams& plain, double* history) {
    Index count = model.steps[0].starts;
    for (Index r = 0; r < count; ++r) initialise(candidates[r], r, plain);
    for (Index t = 0; t <= model.depth; ++t) best_scores[t] = -1;
    bool fresh = false;
    for (Index first = 0, end = 0; first < model.depth; first = end) {
      while (end < model.depth && model.steps[end].starts == count) ++end;
      for (Index r = 0; r < count; ++r) fresh = run(r, {first, end}, plain, history) && count == 1;
      count = keep_best_candidates(count, end < model.depth ? model.steps[end].starts : 1);
    }
    if (fresh) return candidates[0].carry.beams;
    reception.receive(candidates[0].incumbent);
    return candidates[0].incumbent;
  }

  void initialise(Candidate& candidate, Index number, const Beams& plain) {
    const double* traits = model.traits + 4 * number;
    const Real conditions[] = {Real(utility.objective == MAX_MIN), Real(model.left_out),
                               Real(traits[2]), Real(traits[3])};
    copy(candidate.carry.conditions, conditions, CONDITIONS);
    copy(candidate.ue_multipliers, utility.initial_ue_multipliers, network.groups);
    candidate.number = number;
    candidate.has_incumbent = candidate.carry.has_previous = false;
    vary(plain, number, candidate.carry.beams);
  }

  // unfolded.starts.varied
  void vary(const Beams& plain, Index number, Beams& beams) const {
    beams.assign(plain);
    if (number == 0) return;
    auto amplitude = [=](double gain, double depth) {
      const double phase =
          (FREQUENCY + double(number) * root(2.0)) * __builtin_log(gain + RATIO_FLOOR) +
          double(number);
      return exponential(Real(-__builtin_fabs(depth) * (1 + __builtin_sin(phase)) / 2));
    };
    auto gain_of = [&](Index l) {
      return lane(link_gains + network.links[l].block, network.links[l].lane);
    };
    beams.full_power([&](Index row) {
      return amplitude(gain_of(network.link_of[row]), model.traits[4 * number + 1]);
    });
    for (Index ap = 0; ap < network.aps; ++ap) {
      double gain = 0;
      for (Index l = network.first_link[ap]; l < network.first_link[ap + 1]; ++l)
        gain += gain_of(l);
      beams.scale(
          ap, [factor = amplitude(gain, model.traits[4 * number])](Index, Real) { return factor; });
    }
  }

  // Takes the runner in that place through some steps. Returns whether its last beams are its best.
  bool run(Index place, Range steps, const Beams& plain, double* history) {
    Candidate& candidate = candidates[place];
    Carry& carry = candidate.carry;
    copy(utility.ue_multipliers, candidate.ue_multipliers, network.groups);
    for (Index t = steps.from;; ++t) {
      const Step& step = model.steps[t];
      reception.receive(carry.beams);
      const bool improved = update_incumbent(candidate, step.is_answer);
      if (const Real ranked = tie_broken(place);
          !(ranked <= best_scores[t]) && (t > steps.from || t == 0)) {
        best_scores[t] = ranked;
        history[t] = candidate.score;
      }
      if (t == steps.to || network.team.is_stopped()) {
        copy(candidate.ue_multipliers, utility.ue_multipliers, network.groups);
        return improved || !candidate.has_incumbent;
      }
      if (step.reactivates && candidate.has_incumbent) reactivate(candidate, plain);
      layer.forward(model.layers[step.layer], model.parameters, model.exact, link_gains, carry);
    }
  }

  // Returns whether the carry's beams are now the ones held.
  bool update_incumbent(Candidate& candidate, bool is_answer) const {
    const Real score = utility.score();
    const bool wins =
        !candidate.has_incumbent || (is_answer && score > candidate.score * (1 + TIE_MARGIN));
    if (wins) candidate.score = score;
    if (!wins || !is_answer) return false;
    candidate.incumbent.assign(candidate.carry.beams);
    candidate.has_incumbent = true;
    return true;
  }

  // unfolded.starts.reactivated
  void reactivate(Candidate& candidate, const Beams& plain) {
    Beams& beams = candidate.carry.beams;
    vary(plain, candidate.number, start);
    beams.assign(candidate.incumbent);
    for (Index row = 0; row < network.rows(); ++row) {
      if (!(network.of_stream(beams.powers, row) < OFF)) continue;
      for (Index v = 0; v < network.vectors(network.links[network.link_of[row]].ap); ++v)
        beams.rows.store(row, v, start.rows.load(row, v) * REACTIVATION_AMPLITUDE);
    }
    beams.fit_budget();
    candidate.carry.has_previous = false;
    reception.receive(beams);
  }

  Real tie_broken(Index place) const {
    return candidates[place].score * (1 - TIE_MARGIN * Real(place));
  }

  // Moves the best to the front, in their order of starting.
  Index keep_best_candidates(Index count, Index kept) {
    Real ranked_scores[MAX_STARTS];
    for (Index r = 0; r < count; ++r) ranked_scores[r] = max<Real>(0, tie_broken(r));
    Index filled = 0;
    for (Index r = 0; r < count; ++r) {
      Index ahead = 0;
      for (Index other = 0; other < count; ++other)
        ahead += other < r ? ranked_scores[other] >= ranked_scores[r]
                           : ranked_scores[other] > ranked_scores[r];
      if (ahead < kept) swap(candidates[filled++], candidates[r]);
    }
    return kept;
  }
};
