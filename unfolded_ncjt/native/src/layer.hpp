// One layer of the model: unfolded.layer.
#pragma once
#include "controller.hpp"
#include "streams.hpp"

// native.jobs.LayerSpec. The two offsets point into the model's `parameters`.
struct LayerSpec {
  Index selects, layer_offset, controller_offset;
  double discount_exponents[2];
};

// unfolded.layer.Iterate, with the conditions that the layers get for this start.
struct Iterate {
  Beams beams, previous;
  RealMatrix memory;
  bool has_previous;
  Real conditions[CONDITIONS];
};

// unfolded.layer.Layer
struct Layer {
  Network& network;
  Reception& reception;
  Scorer& scorer;
  Updater& updater;
  Observer observer;
  GraphController controller;
  Beams updated;
  Vector *gains, *gained_powers;              // per stream
  Vector *weights, *strides, *noise_factors;  // per strip

  Layer(Network& network, Reception& reception, Scorer& scorer, Updater& updater, Index width,
        const Real* scales, Arena& arena)
      : network(network),
        reception(reception),
        scorer(scorer),
        updater(updater),
        observer(network, reception, scorer, scales, arena),
        controller(network, reception, observer, width, arena),
        updated(Beams::in(network, arena)) {
    Vector** const values[] = {&gains, &gained_powers, &weights, &strides, &noise_factors};
    for (Vector** each : values) *each = network.new_stream_values(arena);
  }

  // unfolded.layer.Layer.forward. `reception` must have received the iterate's beams.
  void forward(const LayerSpec& spec, const Real* parameters, bool exact, const Vector* link_gains,
               Iterate& iterate) {
    Beams& beams = iterate.beams;
    scorer.updated_ue_multipliers();
    scorer.marginal_weights();
    reception.mmse_receivers(network.weights);
    reception.price_streams(beams);
    reception.estimated_multiplier(beams, updater.multipliers);
    observer.graph_features(beams, iterate.has_previous ? &iterate.previous : nullptr,
                            updater.multipliers, link_gains, iterate.conditions);
    const Weights learned(parameters + spec.layer_offset, parameters + spec.controller_offset,
                          controller.width);
    controller.forward(learned, beams, iterate.memory, iterate.has_previous);
    apply_gains(beams, exact);
    reception.scaled(beams, gains, noise_factors);
    reception.mmse_receivers(weights);

    updater.has_discount = spec.discount_exponents[0] != 0 || spec.discount_exponents[1] != 0;
    if (updater.has_discount)
      interference_discount(beams, Real(spec.discount_exponents[0]),
                            Real(spec.discount_exponents[1]));
    if (exact || spec.selects) updater.linear_term(weights);
    if (exact && network.is_shared) {
      updater.priced_update(weights, 0, strides, scorer.objective != SUM, beams, updated);
    } else if (exact) {
      updater.exact_update(beams, &updated);
    } else {
      updater.prepare_long_stride(beams);
      updater.long_stride(weights, strides, scorer.objective != SUM, beams, updated);
    }
    extrapolate(iterate);
    if (spec.selects) select_streams(updater, updated, !exact);
    updated.fit_budget(exact ? 1 : FULL_ABOVE_UPDATE);
    swap(iterate.previous, beams);
    swap(beams, updated);
    iterate.has_previous = !spec.selects;
  }

  // core.iteration.balancing_update, in place.
  void balancing_update(Beams& beams) {
    reception.receive(beams);
    scorer.marginal_weights();
    reception.mmse_receivers(network.weights);
    updater.priced_update(network.weights, FULL_POWER_STRIDE, strides, scorer.objective != SUM,
                          beams, updated);
    swap(beams, updated);
  }

  // Puts e^output of each live stream in `gains`.
  void exponentiate(Output output, const Beams& beams) {
    const Index count = network.blocks() * network.n;
    clear(gains, count);
    for (Index s = 0; s < beams.count(); ++s)
      network.of_stream(gains, beams.live[s]) = lane(controller.outputs[s], output);
    for (Index s = 0; s < count; ++s) gains[s] = exponential(gains[s]);
  }

  // Scales the beams by unfolded.layer.Layer._gains, and applies the steps of APs and UEs.
  void apply_gains(Beams& beams, bool exact) {
    exponentiate(GAIN, beams);
    for (Index s = 0; s < network.blocks() * network.n; ++s)
      gained_powers[s] = beams.powers[s] * gains[s] * gains[s];
    for (Index group = 0; group < network.groups; ++group) {
      Vector* steps = controller.ap_steps[group];
      for (Index v = BACKOFF / LANES; v <= MULTIPLIER / LANES; ++v)
        steps[v] = exponential(steps[v]);
      const Real full_above = lane(steps, BACKOFF) * (exact ? 1 : FULL_ABOVE_GAINS);
      const Real budget = 1 / root(max(beams.sum_over(group, gained_powers), full_above));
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

  // unfolded.layer.interference_discount
  void interference_discount(const Beams& beams, Real of_unresolved, Real of_power) const {
    const Index strips = network.strips;
    network.team.each(network.groups, network.own, [&](Index group, Workspace& space) {
      const Range streams = beams.streams_of(group);
      Vector* discount = updater.discount + group * strips;
      Vector* powers = (Vector*)space.priced.data;
      sized(network.n, [&](auto n) {
        for (Index g = 0; g < strips; ++g) {
          Vector resolved = {}, power = {};
          for (Index s = streams.from; s < streams.to; ++s)
            add_stream(s, g, n, space.scratch.data, resolved, power);
          discount[g] = LEAST_UNRESOLVED + max(1 - resolved / (power + RATIO_FLOOR), Vector{});
          powers[g] = power;
        }
      });
      // In short loops of their own, the series of several strips overlap.
      for (Index g = 0; g < strips; ++g) discount[g] = of_unresolved * logarithm(discount[g]);
      for (Index g = 0; g < strips; ++g) discount[g] += of_power * logarithm(1 + powers[g]);
      for (Index g = 0; g < strips; ++g) discount[g] = exponential(discount[g]);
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

  // Applies over-relaxation, momentum and the last gain to `updated`.
  void extrapolate(const Iterate& iterate) {
    const Beams& beams = iterate.beams;
    exponentiate(BOOST, beams);
    for (Index tx = 0; tx < network.transmitters; ++tx)
      for (Index s = beams.first_live[tx]; s < beams.first_live[tx + 1]; ++s) {
        const Index row = beams.live[s];
        const Vector* steps = controller.outputs[s];
        if (!network.is_shared) updated.add_move(row, updated, beams, lane(steps, RELAXATION) / 2);
        if (iterate.has_previous)
          updated.add_move(row, beams, iterate.previous, lane(steps, MOMENTUM) / 2);
        updated.rows.scale(row, network.vectors(tx), network.of_stream(gains, row));
      }
  }
};
