// Reading a network that torch has reduced already.
#pragma once
#include "samples.hpp"

// The arrays of network.objectives.Expansion, which are null where there is none.
struct ExpansionArrays {
  const Real *weights, *rates, *curvatures, *power_costs;
};

// The arrays of network.network.Network, contiguous and with the batch first.
struct NetworkArrays {
  const Scalar* channels;        // those of the APs
  const Real *weights, *errors;  // the errors are the APs' too, and may be null
  const Index *ue_antennas, *limits;
  Index is_linear;
  ExpansionArrays expansion;
  const bool *serving, *keeps_nulls;  // the second may be null
  const bool* sending;  // the slots [B, K, L] that have a stream in any sample it spans, or null
  BudgetArrays budgets;

  // Keeps only the links that have a stream in `beams`, unless that is null.
  void load(Index index, const Scalar* beams, Sample& sample) const {
    Network& network = sample.network;
    const Index count = network.transmitters;
    const Index ues = network.ues;
    const Index link_size = network.n * network.max_rank;
    if (network.is_shared) sample.budgets.load(index);
    network.set_groups(network.is_shared ? budgets.group_of_transmitter + index * count : nullptr);
    network.has_errors = errors;
    for (Index ap = 0; errors && ap < network.aps; ++ap)
      network.set_lanes(network.ap_errors + ap * network.strips, 0,
                        [&](Index k) { return errors[(index * network.aps + ap) * ues + k]; });
    const Scalar* own = channels + index * network.aps * network.receivers * network.width;
    network.each_transmitter([&](Index tx, Workspace& space) {
      load_channels(tx, own, network);
      if (network.is_shared) sample.budgets.apply_first_prices(tx, space);
    });
    auto of_ues = [&](Vector* values, Real spare, const auto* given) {
      network.set_lanes(values, spare, [&](Index k) { return given[index * ues + k]; });
    };
    of_ues(network.weights, 0, expansion.weights ? expansion.weights : weights);
    of_ues(network.ue_antennas, 1, ue_antennas);
    of_ues(network.limits, 1, limits);
    network.is_linear = is_linear;
    if (expansion.weights) {
      of_ues(sample.scorer.anchors, 0, expansion.rates);
      of_ues(sample.scorer.curvatures, 1, expansion.curvatures);
      network.power_costs = expansion.power_costs + index * network.aps;
      sample.updater.curvatures = sample.scorer.curvatures;
    }
    network.set_links(serving + index * count * ues, [&](Index ue, Index slot) {
      if (!beams) return true;
      const Index place = (index * ues + ue) * network.per_ue + slot;
      if (sending) return sending[place];
      const Scalar* entries = beams + place * link_size;
      for (Index e = 0; e < link_size; ++e)
        if (entries[e].re != 0 || entries[e].im != 0) return true;
      return false;
    });
    sample.scorer.reset();
  }

  // Puts the transmitter's APs side by side.
  static void load_channels(Index tx, const Scalar* of_aps, Network& network) {
    const Index width = network.width, places = network.places_used(tx), rank = places * width;
    bool triangular = rank == network.receivers;
    for (Index k = 0; k < network.ues; ++k)
      for (Index a = 0; a < network.n; ++a) {
        const Index p = a * network.ues + k;
        const Matrix row = network.adjoint(tx).from(p);
        row.store(0, (rank - 1) / LANES, Pack{});
        for (Index j = 0; j < places; ++j) {
          const Scalar* entries =
              of_aps + (network.member(tx, j) * network.receivers + k * network.n + a) * width;
          for (Index d = 0; d < width; ++d) row.set(0, j * width + d, conj(entries[d]));
        }
        for (Index r = p + 1; triangular && r < rank; ++r)
          triangular = row.at(0, r).re == 0 && row.at(0, r).im == 0;
      }
    network.finish_transmitter(tx, rank, triangular);
  }
};
