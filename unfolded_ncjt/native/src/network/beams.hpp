// Beams, with each stream's power and each transmitter's list of the rows that are not zero.
#pragma once
#include "network.hpp"

// Some adjacent numbers of one sample.
struct Values {
  Real* data;
  Index count;

  template <class T>
  Values(T* first, Index items) : data((Real*)first), count(items * (sizeof(T) / sizeof(Real))) {}
};

struct Beams {
  const Network* network;
  Matrix rows;
  Vector* powers;
  Index *live, *first_live;
  Real* totals;  // the power of each group, while the budgets are being fitted

  static Beams in(const Network& network, Arena& arena) {
    return {&network,
            network.new_beams(arena),
            network.new_stream_values(arena),
            arena.take<Index>(network.most_rows()),
            arena.take<Index>(network.transmitters + 1),
            arena.take<Real>(network.groups)};
  }

  Index count() const { return first_live[network->transmitters]; }
  Index count(Index tx) const { return first_live[tx + 1] - first_live[tx]; }
  Values power_values() const { return Values(powers, network->blocks() * network->n); }
  Matrix of_link(Index link) const { return rows.from(link * network->n); }
  Rows live_rows(Index tx, Matrix matrix) const {
    return {matrix, count(tx), live + first_live[tx]};
  }

  void update_powers() {
    clear(powers, network->blocks() * network->n);
    Index found = first_live[0] = 0;
    for (Index tx = 0; tx < network->transmitters; ++tx) {
      const Range links = network->links_of(tx);
      for (Index row = links.from * network->n; row < links.to * network->n; ++row) {
        const Real power = inner(rows.from(row), rows.from(row), 1, network->vectors(tx));
        network->of_stream(powers, row) = power;
        if (power != 0 || network->hardening) live[found++] = row;
      }
      first_live[tx + 1] = found;
    }
  }

  // The places in `live` of a group's streams.
  Range streams_of(Index group) const {
    const Range own = network->transmitters_of(group);
    return {first_live[own.from], first_live[own.to]};
  }

  // Multiplies each of the group's live streams by gain(row, power).
  template <class Gain>
  void scale(Index group, Gain gain) {
    const Range own = network->transmitters_of(group);
    for (Index tx = own.from; tx < own.to; ++tx)
      for (Index s = first_live[tx]; s < first_live[tx + 1]; ++s) {
        Real& power = network->of_stream(powers, live[s]);
        const Real factor = gain(live[s], power);
        rows.scale(live[s], network->vectors(tx), factor);
        power = power * factor * factor;
      }
  }

  Real sum_over(Index group, Vector* values) const {
    const Range streams = streams_of(group);
    Real total = 0;
    for (Index s = streams.from; s < streams.to; ++s) total += network->of_stream(values, live[s]);
    return total;
  }

  // The power that a transmitter sends in each of its directions.
  void direction_powers(Index tx, Vector* sums) const {
    clear(sums, network->vectors(tx));
    for (Index s = first_live[tx]; s < first_live[tx + 1]; ++s)
      for (Index v = 0; v < network->vectors(tx); ++v) sums[v] += norm(rows.load(live[s], v));
  }

  void update_totals() {
    update_powers();
    for (Index group = 0; group < network->groups; ++group) totals[group] = sum_over(group, powers);
  }

  // Scales each group by its entry of `totals`, or by full_above(group) if that is larger.
  template <class Threshold>
  void fit_totals(Threshold full_above) {
    for (Index group = 0; group < network->groups; ++group) {
      const Real gain = 1 / root(max<Real>(totals[group], full_above(group)));
      scale(group, [=](Index, Real power) {
        return power < LEAST_STREAM_POWER
                   ? gain * root(LEAST_STREAM_POWER / max(power, LEAST_NORMAL))
                   : gain;
      });
    }
  }

  void assign(const Beams& other) {
    copy(rows.data, other.rows.data, network->rows() * rows.stride);
    copy(powers, other.powers, network->blocks() * network->n);
    copy(first_live, other.first_live, network->transmitters + 1);
    copy(live, other.live, count());
  }

  // this += amount (ahead - behind), on one row or on all.
  INLINE void add_move(Index row, const Beams& ahead, const Beams& behind, Real amount) {
    const Index vectors = network->vectors(network->links[network->link_of[row]].tx);
    for (Index v = 0; v < vectors; ++v) {
      const Pack move = ahead.rows.load(row, v) - behind.rows.load(row, v);
      rows.store(row, v, rows.load(row, v) + move * amount);
    }
  }

  void add_move(const Beams& ahead, const Beams& behind, Real amount) {
    for (Index row = 0; row < network->rows(); ++row) add_move(row, ahead, behind, amount);
  }

  // Calls visit(row, r, position) for each entry, with its position in a tensor [K, L, R, N].
  template <class Visit>
  INLINE void each_entry(Visit visit) const {
    const Index n = network->n;
    for (Index l = 0; l < network->link_count; ++l) {
      const Link& link = network->links[l];
      const Index first = (link.ue * network->per_ue + link.slot) * network->max_rank * n;
      for (Index d = 0; d < n; ++d)
        for (Index r = 0; r < network->ranks[link.tx]; ++r) visit(l * n + d, r, first + r * n + d);
    }
  }

  Index tensor_size() const { return network->most_rows() * network->max_rank; }

  // From and to that network of a tensor [B, K, L, R, N].
  void load(const Scalar* tensor, Index index) {
    const Scalar* entries = tensor + index * tensor_size();
    rows.zero(network->rows());
    each_entry([entries, rows = rows](Index row, Index r, Index position) {
      rows.set(row, r, entries[position]);
    });
    update_powers();
  }

  void save(Scalar* tensor, Index index) const {
    Scalar* entries = tensor + index * tensor_size();
    clear(entries, tensor_size());
    each_entry([entries, rows = rows](Index row, Index r, Index position) {
      entries[position] = rows.at(row, r);
    });
  }
};
