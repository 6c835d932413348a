// One layer of the model: unfolded.layer.
#pragma once
#include "controller.hpp"
#include "../iteration/policies.hpp"

// The two offsets point into the model's `parameters`.
struct LayerSpec {
  Index selects, layer_offset, controller_offset;
  double discount_exponents[2];
};

// The part of a layer that each sample does by itself.
struct SampleLayer {
  Network& network;
  Reception& reception;
  Updater& updater;
  Observer observer;
  GraphController controller;
  Vector *gains, *gained_powers;  // per stream
  Vector* weights;                // per strip
  Vector* leaked_powers;          // `strips` for each group

  SampleLayer(Sample& sample, Index width, const Real* scales, Arena& arena)
      : network(sample.network),
        reception(sample.reception),
        updater(sample.updater),
        observer(sample, scales, arena),
        controller(network, reception, observer, width, arena) {
    Vector** const values[] = {&gains, &gained_powers, &weights};
    for (Vector** each : values) *each = network.new_stream_values(arena);
    leaked_powers = arena.take<Vector>(network.groups * network.strips);
  }

  // Puts e^output of each live stream in `gains`.
  void exponentiate(Output output, const Beams& beams) {
    const Index count = network.blocks() * network.n;
    clear(gains, count);
    for (Index s = 0; s < beams.count(); ++s)
      network.of_stream(gains, beams.live[s]) = lane(controller.outputs[s], output);
    for (Index s = 0; s < count; ++s) gains[s] = exponential(gains[s]);
  }

  // Pools the outputs, and puts in the beams' `totals` what each group would send with its gains.
  void find_gains(Beams& beams) {
    controller.pool(controller.outputs, beams, controller.ue_steps, controller.ap_steps);
    exponentiate(GAIN, beams);
    for (Index s = 0; s < network.blocks() * network.n; ++s)
      gained_powers[s] = beams.powers[s] * gains[s] * gains[s];
    for (Index group = 0; group < network.groups; ++group)
      beams.totals[group] = beams.sum_over(group, gained_powers);
  }

  // Scales the beams by unfolded.layer.Layer._gains, and applies the steps of APs and UEs.
  void apply_gains(Beams& beams, bool exact) {
    Vector *strides = updater.strides, *noise_factors = reception.noise_factors;
    for (Index group = 0; group < network.groups; ++group) {
      Vector* steps = controller.ap_steps[group];
      for (Index v = BACKOFF / LANES; v <= MULTIPLIER / LANES; ++v)
        steps[v] = exponential(steps[v]);
      const Real full_above = lane(steps, BACKOFF) * (exact ? 1 : FULL_ABOVE_GAINS);
      const Real budget = 1 / root(max(beams.totals[group], full_above));
      beams.scale(group, [&](Index row, Real) { return network.of_stream(gains, row) *= budget; });
    }
    for (Index tx = 0; !exact && tx < network.transmitters; ++tx)
      updater.multipliers[tx] *= lane(controller.ap_steps[network.group_of[tx]], MULTIPLIER);
    auto of_ues = [&](Vector* values, Output output) {
      network.set_lanes(values, 0, [&](Index ue) { return lane(controller.ue_steps[ue], output); });
    };
    of_ues(weights, WEIGHT);
    of_ues(strides, STRIDE);
    of_ues(noise_factors, NOISE);
    for (Index g = 0; g < network.strips; ++g) {
      weights[g] = network.weights[g] * exponential(weights[g]);
      strides[g] = LONGEST_STRIDE * sigmoid(STRIDE_LOGIT + 2 * strides[g]);
      noise_factors[g] = exponential(2 * noise_factors[g]);
    }
  }

  // Adds up the power that each group leaks to each UE, and in `discount` the part it resolves.
  void sum_leakage(const Beams& beams) const {
    const Index strips = network.strips;
    network.each(network.groups, [&](Index group, Workspace& space) {
      const Range streams = beams.streams_of(group);
      sized(network.n, [&](auto n) {
        for (Index g = 0; g < strips; ++g) {
          Vector resolved = {}, power = {};
          for (Index s = streams.from; s < streams.to; ++s)
            add_stream(s, g, n, space.scratch.data, resolved, power);
          updater.discount[group * strips + g] = resolved;
          leaked_powers[group * strips + g] = power;
        }
      });
    });
  }

  // unfolded.layer.interference_discount, from `sum_leakage`.
  void interference_discount(Real of_unresolved, Real of_power) const {
    constexpr Index RUN = 64;
    const Index all = network.groups * network.strips;
    network.each((all + RUN - 1) / RUN, [&](Index run, Workspace&) {
      Vector* __restrict discount = updater.discount + run * RUN;
      const Vector* __restrict powers = leaked_powers + run * RUN;
      const Index count = min(RUN, all - run * RUN);
      // In short loops of their own, the series of several vectors overlap.
      for (Index v = 0; v < count; ++v)
        discount[v] = LEAST_UNRESOLVED + max(1 - discount[v] / (powers[v] + RATIO_FLOOR), Vector{});
      for (Index v = 0; v < count; ++v) discount[v] = of_unresolved * logarithm<SHORT>(discount[v]);
      for (Index v = 0; v < count; ++v) discount[v] += of_power * logarithm<SHORT>(1 + powers[v]);
      for (Index v = 0; v < count; ++v) discount[v] = exponential<SHORT>(discount[v]);
    });
  }

  template <class Size>
  INLINE void add_stream(Index s, Index g, Size n, Pack* __restrict whitened, Vector& resolved,
                         Vector& power) const {
    const Small lower = Small{reception.total.data, n}[g];
    Vector leverage = {}, energy = {};
    for (Index a = 0; a < n; ++a) {
      Pack rest = reception.leaked.load(s, a * network.strips + g);
      energy += norm(rest);
      for (Index p = 0; p < a; ++p) rest = subtract_product(rest, lower(a, p), whitened[p]);
      whitened[a] = rest * lower(a, a).im;
      leverage += norm(whitened[a]);
    }
    resolved += min(leverage, splat(1)) * energy;
    power += energy;
  }

  // Applies over-relaxation, momentum and the last gain to `updated`. `previous` may be null.
  void extrapolate(const Beams& beams, const Beams* previous, Beams& updated) {
    exponentiate(BOOST, beams);
    for (Index tx = 0; tx < network.transmitters; ++tx)
      for (Index s = beams.first_live[tx]; s < beams.first_live[tx + 1]; ++s) {
        const Index row = beams.live[s];
        const Vector* steps = controller.outputs[s];
        if (!network.is_shared) updated.add_move(row, updated, beams, lane(steps, RELAXATION) / 2);
        if (previous) updated.add_move(row, beams, *previous, lane(steps, MOMENTUM) / 2);
        updated.rows.scale(row, network.vectors(tx), network.of_stream(gains, row));
      }
  }
};

// unfolded.layer.Layer
struct Layer : Policy {
  SampleLayer* parts;
  const Real* parameters;
  const bool exact;
  Vector* const* link_gains;
  const LayerSpec* spec = nullptr;  // of the layer that is running

  Layer(Samples& samples, Index width, const Real* scales, const Real* parameters, bool exact,
        Vector* const* link_gains, Arena& arena)
      : Policy{samples, samples.new_beams(arena),      false,
               !exact,  exact ? 1 : FULL_ABOVE_UPDATE, LAYER_PRICE_STEP},
        parts(arena.make(samples.total,
                         [&](Index f) { return SampleLayer(samples[f], width, scales, arena); })),
        parameters(parameters),
        exact(exact),
        link_gains(link_gains) {}

  // unfolded.layer.Layer.forward
  void forward(const LayerSpec& layer, State& state) {
    spec = &layer;
    selects = layer.selects;
    step(samples, state, *this);
  }

  // unfolded.layer.Layer.propose
  void propose(State& state) {
    samples.each([](Sample& s) { s.scorer.updated_ue_multipliers(); });
    update_receivers(samples);
    observe(state.beams);
    samples.each([this, spec = spec, state](Sample& s) { control(s, *spec, state); });
    rescale(state.beams);
  }

  void receivers(State&) {
    samples.each([this](Sample& s) { s.reception.mmse_receivers(parts[s.number].weights); });
  }

  void beams(State& state) {
    update(state.beams);
    Beams *old = state.beams, *previous = state.has_previous ? state.previous : nullptr;
    samples.each([this, old, previous](Sample& s) {
      const Index f = s.number;
      parts[f].extrapolate(old[f], previous ? previous + f : nullptr, updated[f]);
    });
  }

  // unfolded.layer.Layer.accept
  void accept(State& state) {
    exchange(samples, state.previous, state.beams);
    exchange(samples, state.beams, updated);
    state.has_previous = !selects;
  }

  // unfolded.features.observe
  void observe(const Beams* beams) {
    samples.each([this, beams](Sample& s) { parts[s.number].observer.measure(beams[s.number]); });
    weigh_streams(samples, beams);
    if (samples.is_shared()) measure_powers(samples, beams);
    auto of_streams = [](const Sample& s, Vector* values) {
      return Values(values, s.network.blocks() * s.network.n);
    };
    samples.over_draws([&](Sample& s) { return of_streams(s, parts[s.number].observer.powers); });
    samples.over_stream([&](Sample& s) { return of_streams(s, parts[s.number].observer.snrs); });
    samples.over_stream([&](Sample& s) { return of_streams(s, parts[s.number].observer.noises); });
    samples.over_stream([&](Sample& s) { return of_streams(s, s.reception.shares); });
    samples.over_stream([&](Sample& s) { return of_streams(s, s.reception.interference_costs); });
    samples.over_stream(
        [](Sample& s) { return Values(s.reception.penalty_traces, s.network.strips); });
    samples.over_stream([](Sample& s) {
      return Values(s.reception.costs_by_ue, s.reception.streams * s.network.strips);
    });
  }

  // Runs the controller on one sample.
  void control(Sample& s, const LayerSpec& spec, const State& state) const {
    const Index f = s.number;
    SampleLayer& part = parts[f];
    s.reception.estimated_multiplier(s.updater.multipliers);
    part.observer.graph_features(state.beams[f], state.has_previous ? state.previous + f : nullptr,
                                 s.updater.multipliers, link_gains[f], state.conditions);
    const Weights learned(parameters + spec.layer_offset, parameters + spec.controller_offset,
                          part.controller.width);
    part.controller.forward(learned, state.beams[f], state.memory[f], state.has_previous);
  }

  // Applies the controller's gains, and the noise that it has the receivers assume.
  void rescale(Beams* beams) {
    constexpr Index VECTORS = PADDING / LANES;
    samples.over_stream([this, beams](Sample& s) {
      return Values(parts[s.number].controller.outputs.data, beams[s.number].count() * VECTORS);
    });
    samples.each([this, beams](Sample& s) { parts[s.number].find_gains(beams[s.number]); });
    samples.mean([beams](Sample& s) { return Values(beams[s.number].totals, s.network.groups); });
    samples.mean([this](Sample& s) {
      return Values(parts[s.number].controller.ap_steps.data, s.network.groups * VECTORS);
    });
    samples.each([this, beams](Sample& s) {
      parts[s.number].apply_gains(beams[s.number], exact);
      s.reception.scaled(beams[s.number], parts[s.number].gains);
    });
    reception_of(samples, beams, true);
    if (samples.objective() != SUM) mean_rates(samples);
  }

  // Fills `updated`.
  void update(const Beams* beams) {
    const Real of_unresolved = Real(spec->discount_exponents[0]);
    const Real of_power = Real(spec->discount_exponents[1]);
    const bool discounts = of_unresolved != 0 || of_power != 0;
    samples.each([=](Sample& s) { s.updater.has_discount = discounts; });
    if (discounts) {
      auto by_group = [](Sample& s, Vector* sums) {
        return Values(sums, s.network.groups * s.network.strips);
      };
      samples.each([this, beams](Sample& s) { parts[s.number].sum_leakage(beams[s.number]); });
      samples.over_draws([&](Sample& s) { return by_group(s, s.updater.discount); });
      samples.over_draws([&](Sample& s) { return by_group(s, parts[s.number].leaked_powers); });
      samples.each([this, of_unresolved, of_power](Sample& s) {
        parts[s.number].interference_discount(of_unresolved, of_power);
      });
    }
    if (exact || selects) samples.each([](Sample& s) { s.updater.linear_term(); });
    if (!exact)
      long_stride(samples, beams, updated);
    else if (samples.has_own_budgets())
      samples.each([this, beams](Sample& s) { s.updater.exact_update(*beams, updated); });
    else
      priced_update(samples, 0, beams, updated);
  }
};
