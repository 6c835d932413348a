// A model's layers by a schedule, from one start or several: unfolded.unrolling.
#pragma once
#include "evidence.hpp"
#include "layer.hpp"
#include "../iteration/starts.hpp"

// unfolded.schedule.ScheduledLayer
struct ScheduledLayer {
  Index layer, starts, is_answer, reactivates;
};

// `steps` has one entry more than `depth`, which says whether the last beams are
// an answer.
struct Model {
  Index width, exact, guarded, depth;
  const ScheduledLayer* steps;
  const LayerSpec* layers;
  const Real *parameters, *scales;
  const double* start_rows;  // four numbers for each start; see unfolded.starts.start_rows
  double left_out;
  Shaping shaping;
};

constexpr Model NO_MODEL = {};

// One of the starts that are still running.
struct Candidate {
  State state;
  Vector* ue_multipliers;
  Real* budget_prices;  // which its beams include
  Index number;
  Real score;  // of the incumbent, or of the beams while there is none
};

struct Unfolded {
  const Model& model;
  Samples& samples;
  const ClosedForms* closed_forms;  // with the link gains at the `start_prices`
  Vector** link_gains;              // at the present prices
  Real* start_prices;
  Layer layer;
  Beams* start;
  Candidate* candidates;
  Real* best_scores;  // the `tie_broken` score behind each entry of the history
  bool always_answers = false;

  Unfolded(const Model& model, Samples& samples, const ClosedForms* closed_forms, Arena& arena)
      : model(model),
        samples(samples),
        closed_forms(closed_forms),
        link_gains(arena.make(
            samples.total, [&](Index f) { return samples[f].network.new_stream_values(arena); })),
        start_prices(arena.take<Real>(samples[0].budgets.size)),
        layer(samples, model.width, model.scales, model.parameters, model.exact, link_gains, arena),
        start(samples.new_beams(arena)),
        candidates(arena.make(model.steps ? model.steps[0].starts : 0,
                              [&](Index) { return new_candidate(arena); })),
        best_scores(arena.take<Real>(model.depth + 1)) {}

  Candidate new_candidate(Arena& arena) const {
    const Network& network = samples[0].network;
    Candidate candidate = {};
    Beams** const kept[] = {&candidate.state.beams, &candidate.state.previous,
                            &candidate.state.best};
    for (Beams** each : kept) *each = samples.new_beams(arena);
    candidate.state.memory = arena.make(samples.total, [&](Index) {
      return RealMatrix::in(arena, network.most_rows(), model.width);
    });
    candidate.ue_multipliers = arena.take<Vector>(network.strips);
    candidate.budget_prices = arena.take<Real>(samples[0].budgets.size);
    return candidate;
  }

  // unfolded.unrolling.run_schedule. The beams that it returns are the last that were received.
  // The scores go to the samples' rows of `histories`.
  const Beams* run_schedule(const Beams* plain, double* histories) {
    double* history = histories + samples.row(0) * (model.depth + 1);
    Index count = model.steps[0].starts;
    if (samples.is_shared())
      copy(start_prices, samples.finish().budgets.prices, samples[0].budgets.size);
    if (model.guarded) samples.least_score = LEAST_SCORE;
    samples.keeps_nulls = model.guarded && samples.is_shared() && mean_snr() > DEEP_NULLS;
    always_answers = model.guarded && needs_no_selection();
    for (Index r = 0; r < count; ++r) initial_candidates(candidates[r], r, plain);
    for (Index t = 0; t <= model.depth; ++t) best_scores[t] = -1;
    bool last_is_best = false;
    for (Index first = 0, end = 0; first < model.depth; first = end) {
      while (end < model.depth && model.steps[end].starts == count) ++end;
      for (Index r = 0; r < count; ++r)
        last_is_best = run(r, {first, end}, plain, history) && count == 1;
      count = best_candidates(count, end < model.depth ? model.steps[end].starts : 1);
    }
    for (Index f = 1; f < samples.total; ++f)
      copy(histories + samples.row(f) * (model.depth + 1), history, model.depth + 1);
    if (last_is_best) return candidates[0].state.beams;
    set_prices(candidates[0].budget_prices);
    receive(samples, candidates[0].state.best);
    return candidates[0].state.best;
  }

  // iteration.nulls.mean_snr
  Real mean_snr() const {
    const Network& network = samples.finish().network;
    Vector logs = {};
    for (Index f = 0; f < samples.total; ++f)
      for (Index g = 0; g < network.strips; ++g)
        logs += logarithm(1 + gains_of_ues(f, g) / network.ue_antennas[g]);
    return exponential(sum(logs) / Real(network.ues * samples.total));
  }

  Vector gains_of_ues(Index f, Index strip) const {
    const Range blocks = samples[f].network.blocks_of(strip);
    Vector gain = {};
    for (Index b = blocks.from; b < blocks.to; ++b) gain += closed_forms[f].link_gains[b];
    return gain;
  }

  // unfolded.unrolling.needs_no_selection
  bool needs_no_selection() const {
    const Network& network = samples.finish().network;
    for (Index k = 0; k < network.ues; ++k)
      if (lane(network.limits, k) != lane(network.ue_antennas, k)) return false;
    return network.depth <= 1;
  }

  // unfolded.starts.untied, if the model is guarded.
  void untied(Beams* beams) const {
    if (!model.guarded) return;
    const Network& network = samples.finish().network;
    Vector *gains = layer.parts->gains, *places = layer.parts->weights;  // free until a layer runs
    clear(gains, network.strips);
    for (Index f = 0; f < samples.total; ++f)
      for (Index g = 0; g < network.strips; ++g)
        gains[g] += gains_of_ues(f, g) * network.weights[g];
    bool has_ties = false;
    network.set_lanes(places, 1, [&](Index k) {
      Index place = 1;
      for (Index l = 0; l < k; ++l)
        place += __builtin_fabs(lane(gains, k) - lane(gains, l)) < EQUAL_GAINS * lane(gains, l);
      has_ties |= place > 1;
      return place;
    });
    if (!has_ties) return;
    full_power(samples, beams, [=](const Sample& s, Index row) {
      const Real place = lane(places, s.network.links[s.network.link_of[row]].ue);
      return row % s.network.n % 2 ? place * root(place) : 1 / (place * root(place));
    });
    samples.finish();
  }

  void set_prices(const Real* prices) const {
    samples.each([=](Sample& s) { s.budgets.set_prices(prices, nullptr); });
  }

  // unfolded.unrolling.initial_candidates, for one of them.
  void initial_candidates(Candidate& candidate, Index number, const Beams* plain) {
    const double* row = model.start_rows + 4 * number;
    const Real conditions[] = {Real(samples.objective() == MAX_MIN), Real(model.left_out),
                               Real(row[2]), Real(row[3])};
    copy(candidate.state.conditions, conditions, CONDITIONS);
    samples.each([kept = candidate.ue_multipliers](Sample& s) {
      if (s.number == 0) copy(kept, s.scorer.initial_ue_multipliers, s.network.strips);
    });
    candidate.number = number;
    candidate.state.has_best = candidate.state.has_previous = false;
    varied(plain, number, candidate.state.beams);
    if (number > 0) set_prices(start_prices);
    repriced(samples, candidate.state, LAYER_PRICE_STEP, layer.updated);
    keep_prices(candidate);
  }

  // unfolded.unrolling.balanced
  void balanced(State& state) {
    Balancing policy(samples, layer.updated);
    for (int update = 0; samples.is_shared() && update < FINAL_UPDATES; ++update) {
      state.has_previous = false;
      step(samples, state, policy);
    }
  }

  void keep_prices(Candidate& candidate) {
    if (!samples.is_shared()) return;
    samples.each([kept = candidate.budget_prices](Sample& s) {
      if (s.number == 0) copy(kept, s.budgets.prices, s.budgets.size);
    });
  }

  // Fills `link_gains`, as unfolded.features.link_gains defines them.
  void update_link_gains() {
    samples.each([this](Sample& s) {
      const Network& network = s.network;
      Vector* gains = link_gains[s.number];
      if (!network.is_shared)
        return copy(gains, closed_forms[s.number].link_gains, network.blocks());
      clear(gains, network.blocks());
      for (Index l = 0; l < network.link_count; ++l) {
        const Link& link = network.links[l];
        const Matrix rows = network.adjoint(link);
        network.of_link(gains, link) = inner(rows, rows, network.n, network.vectors(link.tx));
      }
    });
    if (samples.is_shared())
      samples.over_stream(
          [this](Sample& s) { return Values(link_gains[s.number], s.network.blocks()); });
  }

  // unfolded.starts.varied
  void varied(const Beams* plain, Index number, Beams* beams) const {
    assign(samples, beams, plain);
    if (number == 0) return;
    auto amplitude = [=](double gain, double depth) {
      const double phase =
          (FREQUENCY + double(number) * root(2.0)) * __builtin_log(gain + RATIO_FLOOR) +
          double(number);
      return exponential(Real(-__builtin_fabs(depth) * (1 + __builtin_sin(phase)) / 2));
    };
    auto gain_of = [this](const Sample& s, Index l) {
      return s.network.of_link(closed_forms[s.number].link_gains, s.network.links[l]);
    };
    const double* depths = model.start_rows + 4 * number;
    full_power(samples, beams, [=](const Sample& s, Index row) {
      return amplitude(gain_of(s, s.network.link_of[row]), depths[1]);
    });
    samples.each([=](Sample& s) {
      for (Index group = 0; group < s.network.groups; ++group) {
        const Range links = s.network.links_of_group(group);
        double gain = 0;
        for (Index l = links.from; l < links.to; ++l) gain += gain_of(s, l);
        beams[s.number].scale(
            group, [factor = amplitude(gain, depths[0])](Index, Real) { return factor; });
      }
    });
  }

  // Takes the candidate at `place` through some steps. Returns whether its last beams are its best.
  bool run(Index place, Range steps, const Beams* plain, double* history) {
    Candidate& candidate = candidates[place];
    State& state = candidate.state;
    const Index strips = samples.finish().network.strips;
    samples.each([kept = candidate.ue_multipliers, strips](Sample& s) {
      copy(s.scorer.ue_multipliers, kept, strips);
    });
    if (model.steps[0].starts > 1) set_prices(candidate.budget_prices);
    for (Index t = steps.from;; ++t) {
      const ScheduledLayer& entry = model.steps[t];
      state.is_received = false;  // the samples may hold another candidate's signals
      received(samples, state);
      const bool improved = with_best(candidate, entry.is_answer || always_answers);
      if (const Real ranked = tie_broken(place);
          !(ranked <= best_scores[t]) && (t > steps.from || t == 0)) {
        best_scores[t] = ranked;
        history[t] = candidate.score;
      }
      if (t == steps.to || samples.is_stopped()) {
        copy(candidate.ue_multipliers, samples.finish().scorer.ue_multipliers, strips);
        return improved || !candidate.state.has_best;
      }
      if (entry.reactivates && candidate.state.has_best) reactivated(candidate, plain);
      update_link_gains();
      layer.forward(model.layers[entry.layer], state);
      if (t + 1 == model.depth) balanced(state);
      keep_prices(candidate);
    }
  }

  // iteration.state.State.with_best. Returns whether the beams became the incumbent.
  bool with_best(Candidate& candidate, bool is_answer) const {
    const Real score = samples.finish().scorer.score();
    const bool wins =
        !candidate.state.has_best || (is_answer && score > candidate.score * (1 + TIE_MARGIN));
    if (wins) candidate.score = score;
    if (!wins || !is_answer) return false;
    assign(samples, candidate.state.best, candidate.state.beams);
    candidate.state.has_best = true;
    return true;
  }

  // unfolded.starts.reactivated
  void reactivated(Candidate& candidate, const Beams* plain) {
    Beams* beams = candidate.state.beams;
    varied(plain, candidate.number, start);
    assign(samples, beams, candidate.state.best);
    samples.over_draws([=](Sample& s) { return beams[s.number].power_values(); });
    samples.each([beams, start = start](Sample& s) {
      const Network& network = s.network;
      for (Index row = 0; row < network.rows(); ++row) {
        if (!(network.of_stream(beams[s.number].powers, row) < OFF)) continue;
        for (Index v = 0; v < network.vectors(network.links[network.link_of[row]].tx); ++v)
          beams[s.number].rows.store(row, v,
                                     start[s.number].rows.load(row, v) * REACTIVATION_AMPLITUDE);
      }
    });
    fit_budget(samples, beams);
    candidate.state.has_previous = false;
    receive(samples, beams);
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
