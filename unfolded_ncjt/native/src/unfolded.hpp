// A model's layers by a schedule, from one start or several: unfolded.unrolling.
#pragma once
#include "budgets.hpp"
#include "layer.hpp"
#include "starts.hpp"

// unfolded.schedule.Step
struct Step {
  Index layer, starts, is_answer, reactivates;
};

// native.jobs.Model. `steps` has one entry more than `depth`, which says whether the last beams are
// an answer.
struct Model {
  Index width, exact, depth;
  const Step* steps;
  const LayerSpec* layers;
  const Real *parameters, *scales;
  const double* start_rows;  // four numbers for each start; see unfolded.starts.start_rows
  double left_out;
  Shaping shaping;
};

// One of unfolded.unrolling.Candidates.
struct Candidate {
  Iterate iterate;
  Beams incumbent;
  Vector* ue_multipliers;
  Real* budget_prices;  // which its iterate and its incumbent include
  Index number;
  Real score;  // of the incumbent, or of the iterate while there is none
  bool has_incumbent;
};

struct Unfolded {
  const Model& model;
  Network& network;
  Budgets& budgets;
  Reception& reception;
  Scorer& scorer;
  const Vector* link_gains;  // at the `start_prices`
  Vector* priced_gains;      // at the present ones
  Real* start_prices;
  Layer layer;
  Beams start;
  Candidate* candidates;
  Real* best_scores;  // the `tie_broken` score behind each entry of the history

  Unfolded(const Model& model, Network& network, Budgets& budgets, Reception& reception,
           Scorer& scorer, Updater& updater, const Vector* link_gains, Arena& arena)
      : model(model),
        network(network),
        budgets(budgets),
        reception(reception),
        scorer(scorer),
        link_gains(link_gains),
        priced_gains(network.new_stream_values(arena)),
        start_prices(arena.take<Real>(budgets.size)),
        layer(network, reception, scorer, updater, model.width, model.scales, arena),
        start(Beams::in(network, arena)) {
    const Index starts = model.steps ? model.steps[0].starts : 0;
    candidates = arena.take<Candidate>(starts);
    best_scores = arena.take<Real>(model.depth + 1);
    for (Index r = 0; r < starts; ++r) {
      Candidate candidate = {};
      Beams* const kept[] = {&candidate.iterate.beams, &candidate.iterate.previous,
                             &candidate.incumbent};
      for (Beams* each : kept) *each = Beams::in(network, arena);
      candidate.iterate.memory = RealMatrix::in(arena, network.most_rows(), model.width);
      candidate.ue_multipliers = arena.take<Vector>(network.strips);
      candidate.budget_prices = arena.take<Real>(budgets.size);
      if (candidates) candidates[r] = candidate;
    }
  }

  // unfolded.unrolling.run_schedule. The beams that it returns are the last that `reception` has
  // received.
  const Beams& run_schedule(const Beams& plain, double* history) {
    Index count = model.steps[0].starts;
    copy(start_prices, budgets.prices, budgets.size);
    for (Index r = 0; r < count; ++r) initial(candidates[r], r, plain);
    for (Index t = 0; t <= model.depth; ++t) best_scores[t] = -1;
    bool last_is_best = false;
    for (Index first = 0, end = 0; first < model.depth; first = end) {
      while (end < model.depth && model.steps[end].starts == count) ++end;
      for (Index r = 0; r < count; ++r)
        last_is_best = run(r, {first, end}, plain, history) && count == 1;
      count = best_candidates(count, end < model.depth ? model.steps[end].starts : 1);
    }
    if (last_is_best) return candidates[0].iterate.beams;
    budgets.set_prices(candidates[0].budget_prices, nullptr);
    reception.receive(candidates[0].incumbent);
    return candidates[0].incumbent;
  }

  // unfolded.unrolling.Candidates.initial, for one candidate.
  void initial(Candidate& candidate, Index number, const Beams& plain) {
    const double* row = model.start_rows + 4 * number;
    const Real conditions[] = {Real(scorer.objective == MAX_MIN), Real(model.left_out),
                               Real(row[2]), Real(row[3])};
    copy(candidate.iterate.conditions, conditions, CONDITIONS);
    copy(candidate.ue_multipliers, scorer.initial_ue_multipliers, network.strips);
    candidate.number = number;
    candidate.has_incumbent = candidate.iterate.has_previous = false;
    varied(plain, number, candidate.iterate.beams);
    if (number > 0) budgets.set_prices(start_prices, nullptr);
    after_layer(candidate, false);
  }

  // unfolded.unrolling.after_layer
  void after_layer(Candidate& candidate, bool is_last) {
    if (!network.is_shared) return;
    Iterate& iterate = candidate.iterate;
    Beams* incumbent = candidate.has_incumbent ? &candidate.incumbent : nullptr;
    budgets.repriced(iterate.beams, iterate.has_previous ? &iterate.previous : nullptr, incumbent,
                     LAYER_PRICE_STEP);
    for (int update = 0; is_last && update < FINAL_UPDATES; ++update) {
      layer.balancing_update(iterate.beams);
      budgets.repriced(iterate.beams, nullptr, incumbent, 1);
    }
    copy(candidate.budget_prices, budgets.prices, budgets.size);
  }

  const Vector* present_gains() {
    if (!network.is_shared) return link_gains;
    clear(priced_gains, network.blocks());
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      const Matrix rows = network.adjoint(link);
      network.of_link(priced_gains, link) = inner(rows, rows, network.n, network.vectors(link.tx));
    }
    return priced_gains;
  }

  // unfolded.starts.varied
  void varied(const Beams& plain, Index number, Beams& beams) const {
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
      return amplitude(gain_of(network.link_of[row]), model.start_rows[4 * number + 1]);
    });
    for (Index group = 0; group < network.groups; ++group) {
      const Range links = network.links_of_group(group);
      double gain = 0;
      for (Index l = links.from; l < links.to; ++l) gain += gain_of(l);
      beams.scale(group, [factor = amplitude(gain, model.start_rows[4 * number])](Index, Real) {
        return factor;
      });
    }
  }

  // Takes the candidate at `place` through some steps. Returns whether its last beams are its best.
  bool run(Index place, Range steps, const Beams& plain, double* history) {
    Candidate& candidate = candidates[place];
    Iterate& iterate = candidate.iterate;
    copy(scorer.ue_multipliers, candidate.ue_multipliers, network.strips);
    if (model.steps[0].starts > 1) budgets.set_prices(candidate.budget_prices, nullptr);
    for (Index t = steps.from;; ++t) {
      const Step& step = model.steps[t];
      reception.receive(iterate.beams);
      const bool improved = with_incumbent(candidate, step.is_answer);
      if (const Real ranked = tie_broken(place);
          !(ranked <= best_scores[t]) && (t > steps.from || t == 0)) {
        best_scores[t] = ranked;
        history[t] = candidate.score;
      }
      if (t == steps.to || network.team.is_stopped()) {
        copy(candidate.ue_multipliers, scorer.ue_multipliers, network.strips);
        return improved || !candidate.has_incumbent;
      }
      if (step.reactivates && candidate.has_incumbent) reactivated(candidate, plain);
      layer.forward(model.layers[step.layer], model.parameters, model.exact, present_gains(),
                    iterate);
      after_layer(candidate, t + 1 == model.depth);
    }
  }

  // unfolded.unrolling.Candidates.with_incumbent. Returns whether the iterate became the incumbent.
  bool with_incumbent(Candidate& candidate, bool is_answer) const {
    const Real score = scorer.score();
    const bool wins =
        !candidate.has_incumbent || (is_answer && score > candidate.score * (1 + TIE_MARGIN));
    if (wins) candidate.score = score;
    if (!wins || !is_answer) return false;
    candidate.incumbent.assign(candidate.iterate.beams);
    candidate.has_incumbent = true;
    return true;
  }

  // unfolded.starts.reactivated
  void reactivated(Candidate& candidate, const Beams& plain) {
    Beams& beams = candidate.iterate.beams;
    varied(plain, candidate.number, start);
    beams.assign(candidate.incumbent);
    for (Index row = 0; row < network.rows(); ++row) {
      if (!(network.of_stream(beams.powers, row) < OFF)) continue;
      for (Index v = 0; v < network.vectors(network.links[network.link_of[row]].tx); ++v)
        beams.rows.store(row, v, start.rows.load(row, v) * REACTIVATION_AMPLITUDE);
    }
    beams.fit_budget();
    candidate.iterate.has_previous = false;
    reception.receive(beams);
  }

  Real tie_broken(Index place) const {
    return candidates[place].score * (1 - TIE_MARGIN * Real(place));
  }

  // unfolded.unrolling.best_candidates. Moves them to the front, in their order of starting.
  Index best_candidates(Index count, Index kept) {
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
