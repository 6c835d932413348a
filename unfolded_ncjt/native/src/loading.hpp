// Reading a network that torch has reduced already.
#pragma once
#include "samples.hpp"

// native.jobs.NetworkArrays: those of core.network.Network, contiguous and with the batch first.
struct NetworkArrays {
  const Scalar* channels;
  const Real *weights, *errors;  // the errors may be null
  const Index* limits;
  const bool* serving;
  const bool* sending;  // the slots [B, K, L] that have a stream in any sample it spans, or null
  BudgetArrays budgets;

  // Keeps only the links that have a stream in `beams`, unless that is null.
  void load(Index index, const Scalar* beams, Sample& sample) const {
    Network& network = sample.network;
    Budgets& shared = sample.budgets;
    const Index count = network.transmitters;
    const Index ues = network.ues;
    const Index link_size = network.n * network.max_rank;
    if (network.is_shared) shared.load(index);
    network.set_groups(network.is_shared ? budgets.group_of_transmitter + index * count : nullptr);
    network.has_errors = errors;
    network.each_transmitter([&](Index tx, Workspace&) {
      const Index rank = network.is_shared ? shared.rank(tx) : network.max_rank;
      load_channels(tx, rank, channels + (index * count + tx) * ues * link_size, network);
      if (errors) load_errors(tx, (index * count + tx) * ues, network);
    });
    network.set_lanes(network.weights, 0, [&](Index k) { return weights[index * ues + k]; });
    network.set_lanes(network.limits, 1, [&](Index k) { return limits[index * ues + k]; });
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

  static void load_channels(Index tx, Index rank, const Scalar* entries, Network& network) {
    bool triangular = rank == network.receivers;
    for (Index k = 0; k < network.ues; ++k)
      for (Index a = 0; a < network.n; ++a, entries += network.max_rank) {
        const Index p = a * network.ues + k;
        const Matrix row = network.adjoint(tx).from(p);
        row.store(0, (rank - 1) / LANES, Pack{});
        for (Index r = 0; r < rank; ++r) row.set(0, r, conj(entries[r]));
        for (Index r = p + 1; triangular && r < rank; ++r)
          triangular = entries[r].re == 0 && entries[r].im == 0;
      }
    network.finish_transmitter(tx, rank, triangular);
  }

  void load_errors(Index tx, Index first, Network& network) const {
    if (!network.is_shared)
      return network.set_lanes(network.errors + tx * network.strips, 0,
                               [&](Index k) { return errors[first + k]; });
    for (Index r = 0; r < network.ranks[tx]; ++r)
      network.set_lanes(network.errors_at(tx, r), 0,
                        [&](Index k) { return errors[(first + k) * network.max_rank + r]; });
    network.mean_error(tx);
  }
};
