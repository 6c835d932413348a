// The beam update of one transmitter in a subband of several samples, which share its beams.
#pragma once
#include "../network/samples.hpp"

struct Subband {
  Samples& samples;
  const Range rows;
  const Index tx;
  Workspace& space;
  const Network& network = samples[rows.from].network;  // whose links all the samples have
  const Index rank = network.ranks[tx], vectors = network.vectors(tx);
  const Real share = 1 / Real(rows.to - rows.from);

  struct Traces {
    Real signal, whole;  // without and with the cost of power
  };

  // Puts the mean of Q in the workspace's `summed`.
  Traces summed_quadratic() const {
    Traces traces = {};
    space.summed.zero(rank);
    for (Index f = rows.from; f < rows.to; ++f) {
      const Real signal = samples[f].updater.quadratic_without_errors(tx, space);
      traces.signal += share * signal;
      traces.whole += share * (signal + samples[f].updater.add_power_cost(tx, space));
      for (Index m = 0; m < rank; ++m)
        for (Index v = m / LANES; v < vectors; ++v)
          space.summed.store(m, v, space.summed.load(m, v) + space.quadratic.load(m, v) * share);
    }
    return traces;
  }

  // The same, and returns the multiplier to add to it.
  Real mean_quadratic() const {
    const Real size = summed_quadratic().whole;
    Real ridge = 0;
    for (Index f = rows.from; f < rows.to; ++f) {
      Real& multiplier = samples[f].updater.multipliers[tx];
      multiplier = max(multiplier, samples[f].updater.least_multiplier(
                                       size, samples[f].reception.total_penalty()));
      ridge += share * multiplier;
    }
    return ridge;
  }

  // Solves with the workspace's factor for the mean of a link's N rows right(f), and writes the
  // solution to out(f) for every sample f.
  template <class Right, class Out>
  void solve(Right right, Out out) const {
    const Index n = network.n;
    const Matrix first = out(rows.from);
    first.zero(n);
    for (Index f = rows.from; f < rows.to; ++f) {
      const Matrix term = right(f);
      for (Index d = 0; d < n; ++d)
        for (Index v = 0; v < vectors; ++v)
          first.store(d, v, first.load(d, v) + term.load(d, v) * share);
    }
    transpose({first, n}, {space.right, rank});
    space.factor.solve(space.right, space.solution, vectors_for(n));
    transpose({space.solution, rank}, {first, n});
    for (Index f = rows.from + 1; f < rows.to; ++f) copy(out(f).data, first.data, n * first.stride);
  }

  // As `ClosedForms::steered`, for the mean over the samples of ridge(sample, tr Q).
  template <class Ridge>
  void steered(Beams* beams, Ridge ridge) const {
    const Range links = network.links_of(tx);
    if (links.from == links.to) return;
    const Real size = summed_quadratic().signal;
    Real shift = 0;
    for (Index f = rows.from; f < rows.to; ++f) shift += share * ridge(f, size);
    space.factor.compute(space.summed, rank, shift > TINY ? shift : 1);
    for (Index l = links.from; l < links.to; ++l) solve_mixed(l, beams);
  }

  // The same solve, for a link's F^H mixings.
  void solve_mixed(Index l, Beams* out) const {
    const Link& link = network.links[l];
    auto right = [&](Index f) {
      const Sample& sample = samples[f];
      network.combine(link, sample.network.adjoint(link), sample.updater.mixings, space.of_link);
      return space.of_link;
    };
    solve(right, [&](Index f) { return out[f].of_link(l); });
  }

  // As `Updater::form_grams`, for the hardening bound.
  void form_grams() const {
    const Range links = network.links_of(tx);
    if (links.from == links.to || rank == 0) return;
    const Real ridge = mean_quadratic();
    space.factor.compute(space.summed, rank, ridge);
    for (Index l = links.from; l < links.to; ++l) {
      const Link& link = network.links[l];
      auto channel = [&](Index f) { return samples[f].network.adjoint(link); };
      auto steering = [&](Index f) { return samples[f].updater.steering.from(l * network.n); };
      solve(channel, steering);
      for (Index f = rows.from; f < rows.to; ++f)
        network.overlaps(link, channel(f), steering(f), samples[f].updater.grams);
    }
  }

  // iteration.beams.solved_by_link, with each sample's own terms in `grams` and its right sides
  // in `mixings`.
  void solved_by_link(const Beams* beams, Beams* updated) const {
    if (beams[rows.from].count(tx) == 0) return;
    const Real ridge = mean_quadratic();
    samples[rows.from].updater.each_link(tx, beams + rows.from, [&](Index l) {
      const Link& link = network.links[l];
      copy(space.quadratic.data, space.summed.data, rank * space.summed.stride);
      for (Index f = rows.from; f < rows.to; ++f) add_own_term(samples[f], link);
      space.factor.compute(space.quadratic, rank, ridge);
      solve_mixed(l, updated);
    });
  }

  void add_own_term(const Sample& sample, const Link& link) const {
    const Matrix channel = sample.network.adjoint(link);
    network.combine(link, channel, sample.updater.grams, space.of_link);
    auto weighted = [rows = space.of_link](Index m, Index d) { return rows.at(d, m); };
    auto add = [out = space.quadratic, share = share](Index m, Index v, Pack value) {
      out.store(m, v, out.load(m, v) + conj(value) * share);
    };
    upper_product<CONJUGATED>(
        network.team, rank, [&](Index) { return Range{0, network.n}; }, weighted, channel, add);
  }
};
