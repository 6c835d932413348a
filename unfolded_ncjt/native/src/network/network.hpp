// One reduced network: its channels, its links, and where each stream lives.
//
// Beams are sent by transmitters, `tx` for short, and those of a group share one budget. Unless the
// budgets are shared, every AP is one transmitter and one group. See network.links.Links.
//
// Only links that can carry a stream exist. Each owns N rows of a beam matrix, one per stream, and
// they are sorted by transmitter, as those are by group.
// A stream is "live" if its row is not zero. Under hardening all count as live, since a stream that
// is zero in one draw still has a mean.
//
// Work per UE is vectorised across UEs, in these terms:
// - A "lane" is one of the LANES numbers in a SIMD vector. Each lane holds another UE.
// - A "strip" is LANES consecutive UEs, which fill one vector.
// - A "block" is the j-th link of every UE in a strip, so a link is one lane of one block. Each
//   strip has `depth` blocks, `depth` being the most links that any UE has.
// - A "slot" is a link's place among its UE's in the tensors [B, K, L, ...] of network.links.Links.
//
// Receive antennas are numbered antenna by antenna: antenna a of UE k has the number a K + k.
#pragma once
#include "../numerics/factor.hpp"
#include "../numerics/small.hpp"

// The sizes B, T, K, N, M, R, L and G, which every structure of native.jobs begins with.
struct Sizes {
  Index networks, transmitters, ues, n, antennas, rank, per_ue, groups;
  Index aps, places;                  // I, and the most APs of a transmitter
  Index is_shared;                    // whether the budgets are; see network.budgets
  Index samples, subband, hardening;  // see network.samples; each network has `samples` rows
  Index combs;  // see unfolded.combs; `networks` counts the combs of all networks

  Index receivers() const { return ues * n; }
  Index strips() const { return vectors_for(ues); }
};

struct Link {
  Index tx, group, ue, block, lane, slot;
};

// The scratch memory that a thread needs for one transmitter or one strip.
struct Workspace {
  Matrix quadratic, penalised, summed;
  Factor factor;
  Matrix right, solution, derivative;  // with a column per stream
  Matrix wide, tall;                   // receivers by antennas, and the other way round
  Matrix of_link;                      // N rows of directions
  Small scratch, stacked;              // N by N, and for the receive antennas of a subband
  Vector* diagonal;                    // a number for each direction
  Index *rows, *sources;

  Workspace(Sizes sizes, Arena& arena) {
    const Index rank = sizes.rank;
    const Index receivers = sizes.receivers();
    const Index padded = sizes.n * sizes.strips() * LANES;
    const Index side = sizes.is_shared && sizes.subband == 1 && rank > receivers ? padded : rank;
    quadratic = Matrix::in(arena, side, side);
    penalised = Matrix::in(arena, rank, padded);
    summed = Matrix::in(arena, sizes.subband > 1 ? side : 0, side);
    factor = Factor::in(arena, side);
    diagonal = arena.take<Vector>(vectors_for(rank));
    right = Matrix::in(arena, rank, receivers);
    solution = Matrix::in(arena, rank, receivers);
    derivative = Matrix::in(arena, rank, receivers);
    wide = Matrix::in(arena, receivers, sizes.antennas);
    tall = Matrix::in(arena, sizes.antennas, receivers);
    of_link = Matrix::in(arena, sizes.n, rank);
    scratch = Small::in(arena, 2, sizes.n);
    stacked = Small::in(arena, 2,
                        sizes.subband > 1 ? min<Index>(sizes.subband * sizes.n, MOST_STACKED) : 0);
    rows = arena.take<Index>(receivers);
    sources = arena.take<Index>(receivers);
  }
};

// network.network.Network, for one sample at a time.
struct Network {
  const Index transmitters, ues, n, receivers, max_rank, strips, per_ue, groups;
  const Index aps, places, width;  // `width` is the number of directions of an AP
  const bool is_shared, has_samples, has_subbands, hardening;
  Team& team;
  Workspace* own;  // that of the thread which works on this sample
  Index depth = 0, link_count = 0;
  Matrix adjoints;    // conj(F) of each transmitter, with a row per receive antenna
  Matrix transposes;  // F^T of each transmitter, with `strips` vectors for each of the N antennas
  Index *ranks, *first_link, *links_of_ue, *group_of, *first_transmitter;
  bool* triangular;  // receive antenna p does not reach the directions after the p-th
  Index* columns;    // where each receive antenna is in a row of `transposes`
  Link* links;
  Index *link_of, *place_of;  // of each row of beams; see `of_stream`
  Vector *weights, *ue_antennas, *limits;
  const Real* power_costs = nullptr;  // what the objective charges each AP, if anything
  const Index* members = nullptr;     // the APs in the `places` of each transmitter, if `is_shared`
  Vector* ap_errors;                  // in `strips` vectors for each AP
  Vector* errors;          // likewise for each transmitter, as a mean over its directions
  Vector* inverse_prices;  // of each direction of each transmitter, if `is_shared`
  bool has_errors = false, is_linear = false;

  Network(Sizes s, Team& team, Workspace& own, Arena& arena)
      : transmitters(s.transmitters),
        ues(s.ues),
        n(s.n),
        receivers(s.receivers()),
        max_rank(s.rank),
        strips(s.strips()),
        per_ue(s.per_ue),
        groups(s.groups),
        aps(s.aps),
        places(s.places),
        width(s.rank / s.places),
        is_shared(s.is_shared),
        has_samples(s.samples > 1),
        has_subbands(s.subband > 1),
        hardening(s.hardening),
        team(team),
        own(&own) {
    adjoints = Matrix::in(arena, transmitters * receivers, max_rank);
    transposes = Matrix::in(arena, transmitters * max_rank, n * strips * LANES);
    ranks = arena.take<Index>(transmitters);
    first_link = arena.take<Index>(transmitters + 1);
    links_of_ue = arena.take<Index>(2 * ues);
    triangular = arena.take<bool>(transmitters);
    columns = arena.take<Index>(receivers);
    links = arena.take<Link>(ues * per_ue);
    link_of = arena.take<Index>(most_rows());
    place_of = arena.take<Index>(most_rows());
    weights = arena.take<Vector>(strips);
    ue_antennas = arena.take<Vector>(strips);
    limits = arena.take<Vector>(strips);
    ap_errors = arena.take<Vector>(aps * strips);
    errors = is_shared ? arena.take<Vector>(transmitters * strips) : ap_errors;
    inverse_prices = arena.take<Vector>(is_shared * transmitters * vectors_for(max_rank));
    group_of = arena.take<Index>(transmitters);
    first_transmitter = arena.take<Index>(groups + 1);
    if (first_transmitter && !is_shared) set_groups(nullptr);
    for (Index p = 0; columns && p < receivers; ++p)
      columns[p] = p / ues * strips * LANES + p % ues;
  }

  template <class Visit>
  void each(Index count, const Visit& visit) const {
    team.each(count, *own, visit, has_samples);
  }
  template <class Visit>
  void each_transmitter(const Visit& visit) const {
    each(transmitters, visit);
  }
  template <class Visit>
  void each_strip(const Visit& visit) const {
    each(strips, visit);
  }

  Matrix adjoint(Index tx) const { return adjoints.from(tx * receivers); }
  Matrix adjoint(const Link& link) const { return adjoint(link.tx).from(link.ue, ues); }
  Matrix transposed(Index tx) const { return transposes.from(tx * max_rank); }
  Index vectors(Index tx) const { return vectors_for(ranks[tx]); }
  Index blocks() const { return strips * depth; }
  Index rows() const { return link_count * n; }
  Index most_rows() const { return receivers * per_ue; }
  Range blocks_of(Index strip) const { return {strip * depth, (strip + 1) * depth}; }
  Range links_of(Index tx) const { return {first_link[tx], first_link[tx + 1]}; }
  Range transmitters_of(Index group) const {
    return {first_transmitter[group], first_transmitter[group + 1]};
  }
  Range links_of_group(Index group) const {
    return {first_link[first_transmitter[group]], first_link[first_transmitter[group + 1]]};
  }
  // Whether its system is smaller among the receive antennas; see iteration.quadratic.
  bool is_wide(Index tx) const { return is_shared && !has_subbands && ranks[tx] > receivers; }
  Index member(Index tx, Index place) const {
    return is_shared ? members[tx * places + place] : tx;
  }
  Index places_used(Index tx) const {
    Index count = 0;
    while (count < places && member(tx, count) < aps) ++count;
    return count;
  }
  Vector* inverse_prices_of(Index tx) const { return inverse_prices + tx * vectors_for(max_rank); }
  Matrix new_beams(Arena& arena) const { return Matrix::in(arena, most_rows(), max_rank); }
  Small new_blocks(Arena& arena) const { return Small::in(arena, strips * per_ue, n); }
  Vector* new_stream_values(Arena& arena) const { return arena.take<Vector>(strips * per_ue * n); }

  // A stream's entry in an array of one vector per (block, stream).
  INLINE Real& of_stream(Vector* values, Index row) const { return lane(values, place_of[row]); }
  INLINE Real& of_link(Vector* values, const Link& link) const {
    return lane(values + link.block, link.lane);
  }

  // Call once `adjoint(tx)` is filled.
  void finish_transmitter(Index tx, Index rank, bool is_triangular) {
    ranks[tx] = rank;
    triangular[tx] = is_triangular;
    for (Index a = 0; a < n; ++a) {
      Matrix part = transposed(tx);
      part.data += a * strips * LANES;
      transpose<CONJUGATED>({adjoint(tx).from(a * ues), ues}, {part, rank});
    }
  }

  // Multiplies the channels by an amplitude for each direction.
  void scale_directions(Index tx, const Vector* amplitudes) const {
    for (Index p = 0; p < receivers; ++p) adjoint(tx).scale(p, vectors(tx), amplitudes);
    for (Index r = 0; r < ranks[tx]; ++r) transposed(tx).scale(r, n * strips, lane(amplitudes, r));
    for (Index v = 0; v < vectors(tx); ++v)
      inverse_prices_of(tx)[v] *= amplitudes[v] * amplitudes[v];
    const Real share = 1 / Real(max<Index>(ranks[tx], 1));
    if (has_errors) weighted_error(tx, [=](Index) { return share; }, errors + tx * strips);
  }

  // Adds up the errors of a transmitter's directions r, each times share(r), for every UE.
  template <class Share>
  INLINE void weighted_error(Index tx, Share share, Vector* out) const {
    clear(out, strips);
    for (Index r = 0, j = 0; r < ranks[tx]; ++j) {
      Real total = 0;
      for (Index d = 0; d < width; ++d, ++r) total += share(r) * lane(inverse_prices_of(tx), r);
      for (Index g = 0; g < strips; ++g) out[g] += ap_errors[member(tx, j) * strips + g] * total;
    }
  }

  // Takes the group of each transmitter, in rising order. Null gives each its own.
  void set_groups(const Index* given) {
    for (Index tx = 0; tx < transmitters; ++tx) group_of[tx] = given ? given[tx] : tx;
    for (Index group = 0, tx = 0; group <= groups; ++group) {
      while (tx < transmitters && group_of[tx] < group) ++tx;
      first_transmitter[group] = tx;
    }
  }

  // Gives the value of a group to each of its transmitters.
  void set_group(Real* values, Index group, Real value) const {
    for (Index tx = first_transmitter[group]; tx < first_transmitter[group + 1]; ++tx)
      values[tx] = value;
  }

  // Sets one value for each UE, and `spare` in the lanes that are left.
  template <class Value>
  void set_lanes(Vector* values, Real spare, Value value) const {
    for (Index k = 0; k < strips * LANES; ++k) lane(values, k) = k < ues ? Real(value(k)) : spare;
  }

  // Keeps the links in `serving` [I, K] for which wanted(ue, slot) holds. Null stands for all
  // links.
  template <class Wanted>
  void set_links(const bool* serving, Wanted wanted) {
    Index* slots = links_of_ue + ues;
    clear(links_of_ue, 2 * ues);
    link_count = depth = 0;
    for (Index tx = 0; tx < transmitters; ++tx) {
      first_link[tx] = link_count;
      for (Index ue = 0; ue < ues; ++ue) {
        if (serving && !serving[tx * ues + ue]) continue;
        const Index slot = per_ue == transmitters ? tx : slots[ue]++;
        if (slot >= per_ue || !wanted(ue, slot)) continue;
        links[link_count++] = {tx, group_of[tx], ue, links_of_ue[ue]++, ue % LANES, slot};
        depth = max(depth, links_of_ue[ue]);
      }
    }
    first_link[transmitters] = link_count;
    for (Index l = 0; l < link_count; ++l) {
      links[l].block += links[l].ue / LANES * depth;
      for (Index d = 0; d < n; ++d) {
        link_of[l * n + d] = l;
        place_of[l * n + d] = (links[l].block * n + d) * LANES + links[l].lane;
      }
    }
  }

  // What the objective charges for a transmitter's directions r, each times share(r).
  template <class Share>
  INLINE Real charged(Index tx, Share share) const {
    if (!power_costs || !is_shared) return power_costs ? power_costs[tx] : 0;
    Real total = 0;
    for (Index r = 0, j = 0; r < ranks[tx]; ++j)
      for (Index d = 0; d < width; ++d, ++r)
        total += share(r) * lane(inverse_prices_of(tx), r) * power_costs[member(tx, j)];
    return total;
  }

  // What an AP's power costs through the errors and by the objective, before any price.
  Real power_cost(Index ap, const Vector* penalty_traces) const {
    Vector cost = {};
    for (Index g = 0; has_errors && g < strips; ++g)
      cost += ap_errors[ap * strips + g] * penalty_traces[g];
    return sum(cost) + (power_costs ? power_costs[ap] : 0);
  }

  // out_d = the sum of in_a mixing(a, d) over a link's N rows.
  __attribute__((noinline)) void combine(const Link& link, Matrix in, Small mixings,
                                         Matrix out) const {
    const Small mixing = mixings[link.block];
    auto entry = [=, place = link.lane](Index d, Index a) { return lane_of(mixing(a, d), place); };
    sized(n, [=, count = vectors(link.tx)](auto n) {
      product<AS_IS, HEIGHT_FOR<decltype(n)>>({0, n}, {0, count}, {0, n}, entry, in, into(out));
    });
  }

  // A link's lane of out(a, b) = the sum of conj(left_a) right_b, for its N rows of each.
  void overlaps(const Link& link, Matrix left, Matrix right, Small out) const {
    const Index count = vectors(link.tx);
    const Small result = out[link.block];
    for (Index a = 0; a < n; ++a)
      for (Index b = 0; b < n; ++b)
        set_lane(result(a, b), link.lane, overlap(left.from(a), right.from(b), count));
  }
};
