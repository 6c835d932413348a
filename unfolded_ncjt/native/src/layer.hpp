// One layer of the model: unfolded.layer.
#pragma once
#include "controller.hpp"
#include "streams.hpp"

// Mirrored by native.jobs.LayerSpec. The two places are in the model's `parameters`.
struct LayerSpec {
  Index selects, own_place, shared_place;
  double heeding[2];
};

// unfolded.layer.Carry, and the conditions of its start.
struct Carry {
  Beams beams, previous;
  RealMatrix memory;
  bool has_previous;
  Real conditions[CONDITIONS];
};

struct Layer {
  Network& network;
  Reception& reception;
  Utility& utility;
  Updater& updater;
  Observer seen;
  Controller controller;
  Beams updated;
  Vector *gains, *gained_powers;        // per stream
  Vector *weights, *strides, *assumed;  // per group

  Layer(Network& network, Reception& reception, Utility& utility, Updater& updater, Index width,
        const Real* scales, Arena& arena)
      : network(network),
        reception(reception),
        utility(utility),
        updater(updater),
        seen(network, reception, utility, scales, arena),
        controller(network, reception, seen, width, arena),
        updated(Beams::in(network, arena)) {
    Vector** const values[] = {&gains, &gained_powers, &weights, &strides, &assumed};
    for (Vector** each : values) *each = network.new_stream_values(arena);
  }

  // Needs what the UEs hear of the carry's beams.
  void forward(const LayerSpec& spec, const Real* parameters, bool exact, const Vector* link_gains,
               Carry& carry) {
    Beams& beams = carry.beams;
    utility.update_multipliers();
    utility.set_marginal_weights();
    reception.update_receivers(network.weights);
    reception.price_streams(beams);
    reception.estimate_multipliers(beams, updater.multipliers);
    seen.observe(beams, carry.has_previous ? &carry.previous : nullptr, updater.multipliers,
                 link_gains, carry.conditions);
    const Weights learned(parameters + spec.own_place, parameters + spec.shared_place,
                          controller.width);
    controller.run(learned, beams, carry.memory, carry.has_previous);
    apply_gains(beams, exact);
    reception.rescale(beams, gains, assumed);
    reception.update_receivers(weights);

    updater.has_discount = spec.heeding[0] != 0 || spec.heeding[1] != 0;
    if (updater.has_discount) form_discount(beams, Real(spec.heeding[0]), Real(spec.heeding[1]));
    if (exact || spec.selects) updater.form_linear(weights);
    if (exact) {
      updater.exact(beams, &updated);
    } else {
      updater.estimated(beams);
      updater.long_stride(weights, strides, utility.objective != SUM, beams, updated);
    }
    go_further(carry);
    if (spec.selects) select_streams(updater, updated, !exact);
    updated.fit_budget(exact ? 1 : FULL_ABOVE_UPDATE);
    swap(carry.previous, beams);
    swap(beams, updated);
    carry.has_previous = !spec.selects;
  }

  // Each live stream's e^output, in `gains`.
  void exponentiate(Output output, const Beams& beams) {
    const Index count = network.blocks() * network.n;
    clear(gains, count);
    for (Index s = 0; s < beams.count(); ++s)
      network.of_stream(gains, beams.live[s]) = lane(controller.outputs[s], output);
    for (Index s = 0; s < count; ++s) gains[s] = exponential(gains[s]);
  }

  // Also takes the steps of APs and UEs.
  void apply_gains(Beams& beams, bool exact) {
    exponentiate(GAIN, beams);
    for (Index s = 0; s < network.blocks() * network.n; ++s)
      gained_powers[s] = beams.powers[s] * gains[s] * gains[s];
    for (Index ap = 0; ap < network.aps; ++ap) {
      Vector* steps = controller.ap_steps[ap];
      for (Index v = BACKOFF / LANES; v <= MULTIPLIER / LANES; ++v)
        steps[v] = exponential(steps[v]);
      const Real full_above = lane(steps, BACKOFF) * (exact ? 1 : FULL_ABOVE_GAINS);
      const Real budget = 1 / root(max(beams.sum_over(ap, gained_powers), full_above));
      beams.scale(ap, [&](Index row, Real) { return network.of_stream(gains, row) *= budget; });
      if (!exact) updater.multipliers[ap] *= lane(steps, MULTIPLIER);
    }
    auto of_ues = [&](Vector* values, Output output) {
      network.set_lanes(values, 0, [&](Index ue) { return lane(controller.ue_steps[ue], output); });
    };
    of_ues(weights, WEIGHT);
    of_ues(strides, STRIDE);
    of_ues(assumed, NOISE);
    for (Index g = 0; g < network.groups; ++g) {
      weights[g] = network.weights[g] * exponential(weights[g]);
      strides[g] = LONGEST_STRIDE * sigmoid(STRIDE_LOGIT + 2 * strides[g]);
      assumed[g] = exponential(2 * assumed[g]);
    }
  }

  // unfolded.layer.interference_discount
  void form_discount(const Beams& beams, Real of_unresolved, Real of_power) const {
    const Index groups = network.groups;
    network.each_ap([&](Index ap, Workspace& space) {
      Vector* discount = updater.discount + ap * groups;
      Vector* powers = (Vector*)space.priced.data;
      sized(network.n, [&](auto n) {
        for (Index g = 0; g < groups; ++g) {
          Vector resolved = {}, power = {};
          for (Index s = beams.first_live[ap]; s < beams.first_live[ap + 1]; ++s)
            add_stream(s, g, n, space.scratch.data, resolved, power);
          discount[g] = LEAST_UNRESOLVED + max(1 - resolved / (power + RATIO_FLOOR), Vector{});
          powers[g] = power;
        }
      });
      // In short loops of their own, the series of several groups overlap.
      for (Index g = 0; g < groups; ++g) discount[g] = of_unresolved * logarithm(discount[g]);
      for (Index g = 0; g < groups; ++g) discount[g] += of_power * logarithm(1 + powers[g]);
      for (Index g = 0; g < groups; ++g) discount[g] = exponential(discount[g]);
    });
  }

  template <class Size>
  INLINE void add_stream(Index s, Index g, Size n, Pack* __restrict whitened, Vector& resolved,
                         Vector& power) const {
    const Small lower = Small{reception.total.data, n}[g];
    Vector leverage = {}, energy = {};
    for (Index a = 0; a < n; ++a) {
      Pack rest = reception.leaked.load(s, a * network.groups + g);
      energy += norm(rest);
      for (Index p = 0; p < a; ++p) rest = subtract_product(rest, lower(a, p), whitened[p]);
      whitened[a] = rest * lower(a, a).im;
      leverage += norm(whitened[a]);
    }
    resolved += min(leverage, splat(1)) * energy;
    power += energy;
  }

  // Over-relaxation, momentum and the boost.
  void go_further(const Carry& carry) {
    const Beams& beams = carry.beams;
    exponentiate(BOOST, beams);
    for (Index ap = 0; ap < network.aps; ++ap)
      for (Index s = beams.first_live[ap]; s < beams.first_live[ap + 1]; ++s) {
        const Index row = beams.live[s];
        const Vector* steps = controller.outputs[s];
        updated.add_move(row, updated, beams, lane(steps, RELAXATION) / 2);
        if (carry.has_previous)
          updated.add_move(row, beams, carry.previous, lane(steps, MOMENTUM) / 2);
        updated.rows.scale(row, network.vectors(ap), network.of_stream(gains, row));
      }
  }
};
