// One reduced network: its channels, its links, and where each stream lives.
//
// Only links that can carry a stream exist. Each owns N rows of a beam matrix, one per stream, and
// they are sorted by AP. For work per UE, UEs sit in the vector lanes in groups, and a UE's links
// are numbered up to `depth`: a link is one lane of the block (group, number).
#pragma once
#include "dense.hpp"
#include "small.hpp"

struct Sizes { Index aps, ues, n, antennas; };
struct Link { Index ap, ue, block, lane; };

struct Network {
  const Index aps, ues, n, receivers, max_rank, groups;
  Index depth = 0, link_count = 0;
  Matrix adjoints;    // the columns of each F̄_iᴴ, as rows
  Matrix transposes;  // each F̄_iᵀ, with its columns in the order (antenna, UE)
  Index *ranks, *first_ue, *first_link, *links_of_ue;
  Link* links;
  Vector *weights, *limits;
  Vector* errors;  // ε_ik, in `groups` vectors for each AP
  bool has_errors = false;
  const Index* stop_flag = nullptr;

  Network(Sizes s, Arena& arena)
      : aps(s.aps), ues(s.ues), n(s.n), receivers(ues * n), max_rank(s.antennas), groups(vectors_for(ues)) {
    adjoints = Matrix::in(arena, aps * receivers, max_rank);
    transposes = Matrix::in(arena, aps * max_rank, n * groups * LANES);
    ranks = arena.take<Index>(aps);
    first_ue = arena.take<Index>(aps * max_rank);
    first_link = arena.take<Index>(aps + 1);
    links_of_ue = arena.take<Index>(ues);
    links = arena.take<Link>(aps * ues);
    weights = arena.take<Vector>(groups);
    limits = arena.take<Vector>(groups);
    errors = arena.take<Vector>(aps * groups);
  }

  // Once the caller has given up, no result is read, so any work may be left out.
  bool stopped() const { return __atomic_load_n(stop_flag, __ATOMIC_RELAXED); }
  Matrix adjoint(Index ap, Index ue = 0) const { return adjoints.from(ap * receivers + ue * n); }
  Index vectors(Index ap) const { return vectors_for(ranks[ap]); }
  Index blocks() const { return groups * depth; }
  Index rows() const { return link_count * n; }
  Range rows_of(Index ap) const { return {first_link[ap] * n, first_link[ap + 1] * n}; }
  Matrix new_beams(Arena& arena) const { return Matrix::in(arena, aps * receivers, max_rank); }
  Small new_blocks(Arena& arena) const { return Small::in(arena, groups * aps, n); }
  Vector* new_stream_values(Arena& arena) const { return arena.take<Vector>(groups * aps * n); }

  // A stream's entry in an array of one vector per (block, stream).
  INLINE double& of_stream(Vector* values, Index link, Index stream) const {
    return ((double*)(values + links[link].block * n + stream))[links[link].lane];
  }

  // Call once `adjoint(ap)` is filled.
  void finish_ap(Index ap, Index rank) {
    ranks[ap] = rank;
    const Matrix rows = adjoint(ap), columns = transposes.from(ap * max_rank);
    // A factor is triangular, so the first UEs do not reach the last directions.
    for (Index r = 0, row = 0; r < rank; ++r) {
      auto silent_from_here = [&] {
        for (Index c = rank; c-- > r;)
          if (rows.at(row, c).re != 0 || rows.at(row, c).im != 0) return false;
        return true;
      };
      if (r % TILE_ROWS == 0)
        while (row < receivers && silent_from_here()) ++row;
      first_ue[ap * max_rank + r] = row / n;
    }
    for (Index a = 0; a < n; ++a)
      transpose(rows, ues, [=, n = n](Index ue) { return ue * n + a; },
                Matrix{columns.data + a * groups * LANES, columns.width}, rank, in_order);
    for (Index r = 0; r < rank; ++r)
      for (Index v = 0; v < n * groups; ++v) columns.store(r, v, conj(columns.load(r, v)));
  }

  void set_ues(const double* weight, double weight_scale, const Index* limit) {
    for (Index k = 0; k < groups * LANES; ++k) {
      ((double*)weights)[k] = k < ues ? weight[k] / weight_scale : 0;
      ((double*)limits)[k] = k < ues ? limit[k] : 1;
    }
  }

  template <class Error> void set_errors(Error error) {
    has_errors = true;
    for (Index ap = 0; ap < aps; ++ap)
      for (Index k = 0; k < groups * LANES; ++k)
        ((double*)(errors + ap * groups))[k] = k < ues ? error(ap, k) : 0;
  }

  // core.updates.error_cost
  double error_cost(Index ap, Small prices) const {
    Vector cost = {};
    for (Index g = 0; has_errors && g < groups; ++g)
      cost += errors[ap * groups + g] * prices[g].trace();
    return sum(cost);
  }

  template <class Exists> void set_links(Exists exists) {
    clear(links_of_ue, ues);
    link_count = depth = 0;
    for (Index ap = 0; ap < aps; ++ap) {
      first_link[ap] = link_count;
      for (Index ue = 0; ue < ues; ++ue) {
        if (!exists(ap, ue)) continue;
        links[link_count++] = {ap, ue, links_of_ue[ue]++, ue % LANES};
        depth = max(depth, links_of_ue[ue]);
      }
    }
    first_link[aps] = link_count;
    for (Index l = 0; l < link_count; ++l) links[l].block += links[l].ue / LANES * depth;
  }

  // out_d = Σ_a in_a · mixing(a, d) over N rows, for one lane of `mixing`.
  void combine(Matrix in, Small mixing, Index lane, Matrix out, Index vectors) const {
    product({0, n}, {0, vectors}, {0, n}, [=](Index d, Index a) { return lane_of(mixing(a, d), lane); }, in,
            [=](Index d, Index v, Pack value) { out.store(d, v, value); });
  }

  // One lane of out(a, b) = Σ conj(left_a) right_b over N rows; of a Gram matrix, half is computed.
  void overlaps(Matrix left, Matrix right, Small out, Index lane, Index vectors) const {
    const bool gram = left.data == right.data;
    for (Index a = 0; a < n; ++a)
      for (Index b = gram ? a : 0; b < n; ++b) {
        const Scalar value = sum(overlap(left.from(a), right.from(b), vectors));
        if (gram) set_lane(out(b, a), lane, conj(value));
        set_lane(out(a, b), lane, value);
      }
  }
};

// Beams, with each stream's power and each AP's list of the rows that are not zero.
struct Beams {
  const Network& network;
  Matrix rows;
  Vector* powers;
  Index *live, *first_live;

  Beams(const Network& network, Arena& arena)
      : network(network), rows(network.new_beams(arena)), powers(network.new_stream_values(arena)),
        live(arena.take<Index>(network.aps * network.receivers)), first_live(arena.take<Index>(network.aps + 1)) {}

  void take_stock() {
    const Index n = network.n;
    clear(powers, network.blocks() * n);
    Index count = first_live[0] = 0;
    for (Index ap = 0; ap < network.aps; ++ap) {
      for (Index l = network.first_link[ap]; l < network.first_link[ap + 1]; ++l)
        for (Index d = 0; d < n; ++d) {
          const Matrix beam = rows.from(l * n + d);
          const double power = network.of_stream(powers, l, d) = inner(beam, beam, 1, network.vectors(ap));
          if (power != 0) live[count++] = l * n + d;
        }
      first_live[ap + 1] = count;
    }
  }

  // Multiplies each stream by gain(link, stream, power).
  template <class Gain> void scale(Index ap, Gain gain) {
    for (Index l = network.first_link[ap]; l < network.first_link[ap + 1]; ++l)
      for (Index d = 0; d < network.n; ++d) {
        double& power = network.of_stream(powers, l, d);
        const double factor = gain(l, d, power);
        rows.scale(l * network.n + d, network.vectors(ap), factor);
        power *= factor * factor;
      }
  }

  // core.updates.fit_budget
  void fit_budget(double full_above = 1) {
    take_stock();
    for (Index ap = 0; ap < network.aps; ++ap) {
      const double gain = 1 / root(max(sum_over(ap, powers), full_above));
      scale(ap, [=](Index, Index, double power) {
        return power > 0 && power < FAINTEST_STREAM ? gain * root(FAINTEST_STREAM / max(power, 1e-300)) : gain;
      });
    }
  }

  double sum_over(Index ap, Vector* values) const {
    double total = 0;
    for (Index l = network.first_link[ap]; l < network.first_link[ap + 1]; ++l)
      for (Index d = 0; d < network.n; ++d) total += network.of_stream(values, l, d);
    return total;
  }

  void assign(const Beams& other) {
    copy(rows.data, other.rows.data, 2 * network.rows() * rows.width);
    copy(powers, other.powers, network.blocks() * network.n);
    copy(first_live, other.first_live, network.aps + 1);
    copy(live, other.live, first_live[network.aps]);
  }

  // this += amount(link, stream) · (ahead − behind)
  template <class Amount> void add_move(const Beams& ahead, const Beams& behind, Amount amount) {
    for (Index l = 0; l < network.link_count; ++l)
      for (Index d = 0, row = l * network.n; d < network.n; ++d, ++row) {
        const double share = amount(l, d);
        for (Index v = 0; v < network.vectors(network.links[l].ap); ++v)
          rows.store(row, v, rows.load(row, v) + (ahead.rows.load(row, v) - behind.rows.load(row, v)) * share);
      }
  }
};
