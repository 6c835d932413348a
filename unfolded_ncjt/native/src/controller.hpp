// The learned part of a layer: unfolded.features and unfolded.controller.
#pragma once
#include "reception.hpp"

constexpr Index FEATURES = 16;
enum Output : Index { GAIN, RELAXATION, MOMENTUM, WEIGHT, STRIDE, BACKOFF, MULTIPLIER, OUTPUTS };

// Mirrored by native.calls.Model. `parameters` holds each layer's scalars and, if `width` is not
// zero, its controller's tensors in the order in which Controller::run reads them.
struct Model {
  Index layers, select_after, exact, width;
  const double* parameters;
  double loading, faint, output_bound, stride_logit, longest_stride, full_above_gains;
};

// Vectors in rows of `count`: a row per feature or unit, and a column per (block, stream).
struct Sheet {
  Vector* data;
  Index count;

  INLINE Vector* operator[](Index row) const { return data + row * count; }
};

// out = weights · in, for row-major weights [outputs, inputs].
inline void apply(const double* weights, Index outputs, Index inputs, Sheet in, Sheet out) {
  for (Index row = 0; row < outputs; row += TILE_ROWS)
    for (Index column = 0; column < in.count; column += 4) {
      Vector totals[TILE_ROWS][4] = {};
      for (Index p = 0; p < inputs; ++p)
#pragma GCC unroll 4
        for (int i = 0; i < TILE_ROWS; ++i)
#pragma GCC unroll 4
          for (int j = 0; j < 4; ++j)
            totals[i][j] += weights[min(row + i, outputs - 1) * inputs + p] * in[p][min(column + j, in.count - 1)];
#pragma GCC unroll 4
      for (int i = 0; i < TILE_ROWS; ++i)
#pragma GCC unroll 4
        for (int j = 0; j < 4; ++j) out[min(row + i, outputs - 1)][min(column + j, in.count - 1)] = totals[i][j];
    }
}

struct Controller {
  const Network& network;
  const Model& model;
  const Index ap_vectors;
  Sheet features, hidden, mixed, outputs;            // per stream
  Sheet of_ues, from_ues, of_aps, from_aps, of_links;  // per group, per vector of APs, per block
  Vector *ue_shares, *ap_shares;                     // each stream's weight in the two means
  double* multipliers;                               // the estimates, before the learned factor

  Controller(const Network& network, const Model& model, Arena& arena)
      : network(network), model(model), ap_vectors(vectors_for(network.aps)) {
    const Index blocks = network.groups * network.aps, streams = blocks * network.n;
    const Index rows = max<Index>(model.width, OUTPUTS);
    auto sheet = [&](Index height, Index count) { return Sheet{arena.take<Vector>(height * count), count}; };
    features = sheet(FEATURES, streams);
    hidden = sheet(rows, streams);
    mixed = sheet(rows, streams);
    outputs = sheet(OUTPUTS, streams);
    of_ues = sheet(rows, network.groups);
    from_ues = sheet(rows, network.groups);
    of_aps = sheet(rows, ap_vectors);
    from_aps = sheet(rows, ap_vectors);
    of_links = sheet(rows, blocks);
    ue_shares = network.new_stream_values(arena);
    ap_shares = network.new_stream_values(arena);
    multipliers = arena.take<double>(network.aps);
  }

  // Leaves the steps in `outputs`, `of_ues` and `of_aps`. Returns the next layer's parameters.
  const double* run(const double* parameters, const Reception& heard, const Beams& beams) {
    const Index n = network.n, width = model.width, streams = network.blocks() * n;
    auto next = [&](Index count) { return (parameters += count) - count; };
    features.count = hidden.count = mixed.count = outputs.count = streams;
    of_links.count = network.blocks();
    observe(heard, beams);
    const double* scalars = next(OUTPUTS);
    clear(outputs.data, OUTPUTS * streams);
    if (width > 0) {
      apply(next(width * FEATURES), width, FEATURES, features, hidden);
      const double* bias = next(width);
      for (Index unit = 0; unit < width; ++unit)
        for (Index s = 0; s < streams; ++s) hidden[unit][s] = max(hidden[unit][s] + bias[unit], Vector{});
      apply(next(width * width), width, width, hidden, mixed);
      bias = next(width);
      pool(hidden, width);
      apply(next(width * width), width, width, of_ues, from_ues);
      apply(next(width * width), width, width, of_aps, from_aps);
      spread(from_aps, width);
      for (Index unit = 0; unit < width; ++unit)
        each_block([&](Index g, Index b) {
          const Vector shared = bias[unit] + from_ues[unit][g] + of_links[unit][b];
          for (Index s = b * n; s < (b + 1) * n; ++s) hidden[unit][s] += max(mixed[unit][s] + shared, Vector{});
        });
      apply(next(OUTPUTS * width), OUTPUTS, width, hidden, outputs);
    }
    const double bound = model.output_bound;
    for (Index o = 0; o < OUTPUTS; ++o)
      for (Index s = 0; s < streams; ++s)
        outputs[o][s] = bound - 2 * bound / (exponential((outputs[o][s] + scalars[o]) * (2 / bound)) + 1);
    pool(outputs, OUTPUTS);
    return parameters;
  }

  template <class Visit> INLINE void each_block(Visit visit) const {
    for (Index g = 0; g < network.groups; ++g)
      for (Index b = g * network.depth; b < (g + 1) * network.depth; ++b) visit(g, b);
  }

  // mean_over_ue into `of_ues`, and mean_over_ap into `of_aps`.
  void pool(Sheet values, Index rows) {
    clear(of_ues.data, rows * network.groups);
    clear(of_aps.data, rows * ap_vectors);
    for (Index row = 0; row < rows; ++row)
      each_block([&](Index g, Index b) {
        Vector for_ue = {}, for_ap = {};
        for (Index s = b * network.n; s < (b + 1) * network.n; ++s) {
          for_ue += values[row][s] * ue_shares[s];
          for_ap += values[row][s] * ap_shares[s];
        }
        of_ues[row][g] += for_ue;
        of_links[row][b] = for_ap;
      });
    for (Index l = 0; l < network.link_count; ++l) {
      const Link link = network.links[l];
      for (Index row = 0; row < rows; ++row) ((double*)of_aps[row])[link.ap] += of_links[row][link.block][link.lane];
    }
  }

  // Gives each link its AP's values, in `of_links`.
  void spread(Sheet per_ap, Index rows) {
    for (Index entry = 0; entry < rows * of_links.count; ++entry) of_links.data[entry] = splat(1);
    for (Index l = 0; l < network.link_count; ++l) {
      const Link link = network.links[l];
      for (Index row = 0; row < rows; ++row) of_links[row][link.block][link.lane] = ((double*)per_ap[row])[link.ap];
    }
  }

  static INLINE Vector bounded_log(Vector x, double floor) { return logarithm(min(max(x, Vector{}), splat(1e6)) + floor); }

  // Fills `multipliers`, the shares and `features`.
  void observe(const Reception& heard, const Beams& beams) {
    enum : Index { EARNED, POWER, ESTIMATE };
    const Index n = network.n;
    heard.estimate_multipliers(beams, multipliers);
    for (Index ap = 0; ap < network.aps; ++ap) {
      ((double*)of_aps[EARNED])[ap] = heard.earned(ap);
      ((double*)of_aps[POWER])[ap] = beams.sum_over(ap, beams.powers);
      ((double*)of_aps[ESTIMATE])[ap] = multipliers[ap];
    }
    spread(of_aps, 3);
    for (Index g = 0; g < network.groups; ++g) {
      const Vector antennas = network.limits[g], weight = network.weights[g];
      Vector all_shares = {};
      for (Index s = g * network.depth * n; s < (g + 1) * network.depth * n; ++s) all_shares += heard.shares[s];
      const Vector ue_features[] = {
          bounded_log((heard.interference_power[g] - double(n) + antennas) / antennas, 1e-6) - 2,
          2 * bounded_log(weight, 1e-2),
          bounded_log(heard.rates[g] / antennas, 1e-3),
          2 * bounded_log(all_shares / antennas, 1e-2),
      };
      for (Index b = g * network.depth; b < (g + 1) * network.depth; ++b) {
        const Vector earned = of_links[EARNED][b] + model.faint, multiplier = of_links[ESTIMATE][b];
        const Vector link_features[] = {
            bounded_log(link_gains[b] / antennas, 1e-6) - 4,
            bounded_log(multiplier / earned, 1e-6) + 1,
            bounded_log(of_links[POWER][b], 1e-4),
            bounded_log(earned, 1e-4),
        };
        for (Index d = 0, s = b * n; d < n; ++d, ++s) {
          const Vector power = beams.powers[s], share = heard.shares[s], harm = heard.harms[s];
          const Vector benefit = weight * share + model.faint;
          ue_shares[s] = share / (all_shares + model.faint);
          ap_shares[s] = power / (of_links[POWER][b] + model.faint);
          if (model.width == 0) continue;
          const Vector every[FEATURES] = {
              bounded_log(power, 1e-6) + 3,
              bounded_log(heard.column_inner(heard.own[b], heard.targets[b], d), 1e-6),
              bounded_log(share, 1e-6) + 1,
              bounded_log(1 - share, 1e-6) + 1,
              2 * bounded_log((harm + multiplier * power) / benefit, 1e-2),
              bounded_log(harm / benefit, 1e-3),
              bounded_log(heard.column_inner(heard.filters[b], heard.filters[b], d) / (share + model.faint), 1e-6),
              bounded_log(weight * share / earned, 1e-6) + 2,
              link_features[0], ue_features[0], ue_features[1], ue_features[2], ue_features[3],
              link_features[1], link_features[2], link_features[3],
          };
          for (Index f = 0; f < FEATURES; ++f) features[f][s] = every[f] * (1.0 / 3);
        }
      }
    }
  }

  const Vector* link_gains = nullptr;  // ‖F_ik‖² per block, set by the start
};
