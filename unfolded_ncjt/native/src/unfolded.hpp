// The whole unfolded model on one network, from channels to precoders.
#pragma once
#include "controller.hpp"
#include "objectives.hpp"
#include "update.hpp"

// Mirrored by native.calls.UnfoldJob. Channels and precoders are floats if `single`, else doubles.
struct UnfoldJob {
  Index networks;
  Sizes sizes;
  Model model;
  Index single, objective;
  const void* channels;
  const double *noise_powers, *max_powers, *weights, *errors;  // the errors may be null
  const bool* serving;
  const Index* limits;
  void* precoders;
  Index* streams;
  double *rates, *history;
};

struct Unfolded {
  const UnfoldJob& job;
  const Model& model;
  Network network;
  Reception heard;
  Goal goal;
  Updater updater;
  Controller controller;
  Beams beams, updated, previous;
  Matrix bases, lifted, step;
  Vector *link_gains, *gains, *gained_powers, *weights, *strides;

  Unfolded(const UnfoldJob& job, Arena& arena)
      : job(job), model(job.model),
        network({job.sizes.aps, job.sizes.ues, job.sizes.n, min(job.sizes.antennas, job.sizes.ues * job.sizes.n)}, arena),
        heard(network, arena), goal(network, heard, job.objective, arena),
        updater(network, arena), controller(network, model, arena), beams(network, arena),
        updated(network, arena), previous(network, arena) {
    bases = Matrix::in(arena, network.aps * (network.max_rank + 1), job.sizes.antennas);
    lifted = Matrix::in(arena, network.receivers, job.sizes.antennas);
    step = Matrix::in(arena, 1, network.max_rank);
    controller.link_gains = link_gains = arena.take<Vector>(network.groups * network.aps);
    gains = network.new_stream_values(arena);
    gained_powers = network.new_stream_values(arena);
    weights = arena.take<Vector>(network.groups);
    strides = arena.take<Vector>(network.groups);
  }

  void solve(Index index) {
    const Index ues = network.ues;
    job.single ? reduce<float>(index) : reduce<double>(index);
    double weight_scale = 0;
    for (Index k = 0; k < ues; ++k) weight_scale = max(weight_scale, job.weights[index * ues + k]);
    if (!(weight_scale > TINY)) weight_scale = 1;
    network.set_ues(job.weights + index * ues, weight_scale, job.limits);
    goal.begin();
    if (job.errors)
      network.set_errors([&](Index ap, Index ue) {
        const Index sender = index * network.aps + ap;
        const double error = job.errors[sender * ues + ue];
        return error * job.max_powers[sender] / job.noise_powers[index * ues + ue];
      });
    network.set_links([&](Index ap, Index ue) { return job.serving[(index * network.aps + ap) * ues + ue]; });

    double* history = job.history + index * (model.layers + 1);
    const double* parameters = model.parameters;
    start();
    for (Index depth = 0;; ++depth) {
      heard.listen(beams);
      history[depth] = goal.score();
      if (depth == model.layers || network.stopped()) break;
      parameters = layer(parameters, depth > 0 && depth != model.select_after, depth + 1 == model.select_after);
    }
    for (Index k = 0; k < ues; ++k) job.rates[index * ues + k] = ((double*)heard.rates)[k] / LN2;
    job.single ? lift<float>(index) : lift<double>(index);
  }

  Matrix basis(Index ap) const { return bases.from(ap * (network.max_rank + 1)); }

  // core.network.reduce, by Gram–Schmidt. A second pass restores orthogonality after cancellation.
  template <class Real> void reduce(Index index) {
    const Index antennas = job.sizes.antennas, vectors = vectors_for(antennas);
    const Real* entries = (const Real*)job.channels + 2 * index * network.aps * network.receivers * antennas;
    for (Index ap = 0; ap < network.aps; ++ap) {
      Index rank = 0;
      network.adjoint(ap).zero(network.receivers);
      for (Index row = 0; row < network.receivers; ++row, entries += 2 * antennas) {
        const double scale = root(job.max_powers[index * network.aps + ap]) / root(job.noise_powers[index * network.ues + row / network.n]);
        const Matrix rest = basis(ap).from(rank), coordinates = network.adjoint(ap).from(row);
        rest.store(0, vectors - 1, Pack{});
        double *__restrict re = rest.row(0), *__restrict im = re + rest.width;
        for (Index m = 0; m < antennas; ++m) {
          re[m] = scale * entries[2 * m];
          im[m] = -scale * entries[2 * m + 1];
        }
        const double whole = inner(rest, rest, 1, vectors);
        double left = whole;
        for (int pass = 0; pass < 2 && (pass == 0 || left < 0.1 * whole); ++pass) {
          project_out(basis(ap), rank, vectors, coordinates, step);
          left = inner(rest, rest, 1, vectors);
        }
        if (rank == network.max_rank || !(left > 1e-28 * whole + 1e-300)) continue;
        rest.scale(0, vectors, 1 / root(left));
        coordinates.set(0, rank++, {root(left), 0});
      }
      network.finish_ap(ap, rank);
    }
  }

  // core.network.Reduction.lift
  template <class Real> void lift(Index index) {
    const Index n = network.n, antennas = job.sizes.antennas, links = network.aps * network.ues;
    Complex<Real>* precoders = (Complex<Real>*)job.precoders + index * links * antennas * n;
    Index* streams = job.streams + index * links;
    clear(precoders, links * antennas * n);
    clear(streams, links);
    for (Index ap = 0; ap < network.aps; ++ap) {
      const Index *live = beams.live + beams.first_live[ap], count = beams.first_live[ap + 1] - beams.first_live[ap];
      const Matrix rows = beams.rows, out = lifted;
      const double amplitude = root(job.max_powers[index * network.aps + ap]);
      product({0, count}, {0, vectors_for(antennas)}, {0, network.ranks[ap]}, [=](Index s, Index r) { return rows.at(live[s], r); },
              basis(ap), [=](Index s, Index v, Pack value) { out.store(s, v, value * amplitude); });
      for (Index s = 0; s < count; ++s) {
        const Index link = ap * network.ues + network.links[live[s] / n].ue;
        Complex<Real>* column = precoders + link * antennas * n + live[s] % n;
        for (Index m = 0; m < antennas; ++m) column[m * n] = {Real(out.at(s, m).re), Real(out.at(s, m).im)};
        Index m = 0;
        while (m < antennas && column[m * n].re == 0 && column[m * n].im == 0) ++m;
        streams[link] += m < antennas;
      }
    }
  }

  // core.starts.regularised_zf
  void start() {
    const Small grams = updater.grams, modes = heard.targets;
    grams.zero(network.blocks());
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      const Matrix rows = network.adjoint(link.ap, link.ue);
      network.overlaps(rows, rows, grams[link.block], link.lane, network.vectors(link.ap));
    }
    Vector *care = weights, all_care = {};
    for (Index g = 0; g < network.groups; ++g) {
      Vector snr = {};
      for (Index b = g * network.depth; b < (g + 1) * network.depth; ++b) {
        snr += (link_gains[b] = grams[b].trace()) / network.limits[g];
        principal_axes(grams[b], modes[b]);
        modes[b].fill([&](Index a, Index d) {
          return choose(grams[b](d, d).re > RANK_TOLERANCE * grams[b](0, 0).re, modes[b](a, d), Pack{});
        });
      }
      care[g] = snr > 0 ? network.weights[g] / root(1 + snr) : Vector{};
      all_care += care[g] * network.limits[g];
      heard.prices[g].fill([&](Index r, Index c) {
        const Vector present = network.limits[g] > double(r) ? care[g] : Vector{};
        return Pack{r == c ? present : Vector{}, {}};
      });
    }
    updater.form_linear(modes, care);
    swap(beams.rows, updater.linear);
    beams.take_stock();
    unit_columns();
    double senders = 0;
    for (Index ap = 0; ap < network.aps; ++ap) {
      bool sends = false;
      for (Index l = network.first_link[ap]; l < network.first_link[ap + 1]; ++l)
        sends |= link_gains[network.links[l].block][network.links[l].lane] > 0;
      senders += sends;
    }
    for (Index ap = 0; ap < network.aps; ++ap) {
      if (beams.first_live[ap] == beams.first_live[ap + 1]) continue;
      const double through_errors = network.ranks[ap] * network.error_cost(ap, heard.prices);
      const double size = updater.form_quadratic(ap, heard.prices) - through_errors;
      const double ridge = model.loading * (sum(all_care) / senders + 1e-3 * size);
      Factor factor = updater.factor(ap);
      factor.compute(updater.quadratics, network.ranks[ap], ridge > TINY ? ridge : 1);
      updater.on_live_rows(ap, beams, beams.rows, beams.rows,
                           [&](Index vectors) { factor.solve(updater.right, updater.solution, vectors); });
    }
    beams.take_stock();
    unit_columns();
    for (Index ap = 0; ap < network.aps; ++ap) {
      const double gain = 1 / root(max(beams.sum_over(ap, beams.powers), TINY));
      beams.scale(ap, [=](Index, Index, double) { return gain; });
    }
  }

  void unit_columns() {
    for (Index ap = 0; ap < network.aps; ++ap)
      beams.scale(ap, [](Index, Index, double power) { return power > TINY ? 1 / root(power) : 0; });
  }

  // unfolded.layer.Layer.forward
  const double* layer(const double* parameters, bool has_previous, bool selects) {
    goal.shift();
    goal.reweigh();
    heard.update_receivers(network.weights);
    heard.price_streams(beams);
    parameters = controller.run(parameters, heard, beams);
    const Sheet outputs = controller.outputs, of_ues = controller.of_ues, of_aps = controller.of_aps;
    for (Index s = 0; s < network.blocks() * network.n; ++s) {
      gains[s] = exponential(outputs[GAIN][s]);
      gained_powers[s] = beams.powers[s] * gains[s] * gains[s];
    }
    for (Index v = 0; v < of_aps.count; ++v) {
      of_aps[BACKOFF][v] = exponential(of_aps[BACKOFF][v]) * (model.exact ? 1 : model.full_above_gains);
      of_aps[MULTIPLIER][v] = exponential(of_aps[MULTIPLIER][v]);
    }
    for (Index ap = 0; ap < network.aps; ++ap) {
      const double budget = 1 / root(max(beams.sum_over(ap, gained_powers), ((double*)of_aps[BACKOFF])[ap]));
      beams.scale(ap, [&](Index l, Index d, double) { return network.of_stream(gains, l, d) *= budget; });
      updater.multipliers[ap] = controller.multipliers[ap] * (model.exact ? 1 : ((double*)of_aps[MULTIPLIER])[ap]);
    }
    for (Index g = 0; g < network.groups; ++g) {
      weights[g] = network.weights[g] * exponential(of_ues[WEIGHT][g]);
      strides[g] = model.longest_stride / (1 + exponential(-model.stride_logit - 2 * of_ues[STRIDE][g]));
    }
    heard.rescale(beams, gains);
    heard.update_receivers(weights);

    if (model.exact || selects) updater.form_linear(heard.targets, weights);
    if (model.exact) {
      updater.exact(heard, beams, updated, false);
    } else {
      updater.factor_estimated(heard, beams);
      updater.long_stride(heard, weights, strides, job.objective != SUM, beams, updated);
    }
    auto half_of = [&](Output o) { return [this, outputs, o](Index l, Index d) { return network.of_stream(outputs[o], l, d) / 2; }; };
    updated.add_move(updated, beams, half_of(RELAXATION));
    if (has_previous) updated.add_move(beams, previous, half_of(MOMENTUM));
    if (selects) updater.select(updated, !model.exact);
    swap(previous.rows, beams.rows);
    swap(beams.rows, updated.rows);
    beams.fit_budget(model.exact ? 1 : FULL_ABOVE_UPDATE);
    return parameters;
  }
};
