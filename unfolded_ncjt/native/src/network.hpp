// One reduced network: its channels, its links, and where each stream lives.
//
// Only links that can carry a stream exist. Each owns N rows of a beam matrix, one per stream, and
// they are sorted by AP. A stream is "live" if its row is not zero.
//
// Work per UE is vectorised across UEs, in these terms:
// - A "lane" is one of the LANES numbers in a SIMD vector. Each lane holds another UE.
// - A "strip" is LANES consecutive UEs, which fill one vector.
// - A "block" is the j-th link of every UE in a strip, so a link is one lane of one block. Each
//   strip has `depth` blocks, `depth` being the most links that any UE has.
// - A "slot" is a link's place among its UE's in the tensors [B, K, L, ...] of core.links.Links.
//
// Receive antennas are numbered antenna by antenna: antenna a of UE k has the number a K + k.
#pragma once
#include "factor.hpp"
#include "small.hpp"

// The sizes B, I, K, N, M, R and L, which every structure of native.jobs begins with.
struct Sizes {
  Index networks, aps, ues, n, antennas, rank, per_ue;

  Index receivers() const { return ues * n; }
  Index strips() const { return vectors_for(ues); }
};

struct Link {
  Index ap, ue, block, lane, slot;
};

// The scratch memory that a thread needs for one AP or one strip.
struct Workspace {
  Matrix quadratic, priced;
  Factor factor;
  Matrix right, solution, derivative;  // with a column per stream
  Matrix wide, tall;                   // receivers by antennas, and the other way round
  Small scratch;
  Index *rows, *sources;

  Workspace(Sizes sizes, Arena& arena) {
    const Index rank = sizes.rank;
    const Index receivers = sizes.receivers();
    quadratic = Matrix::in(arena, rank, rank);
    priced = Matrix::in(arena, rank, sizes.n * sizes.strips() * LANES);
    factor = Factor::in(arena, rank);
    right = Matrix::in(arena, rank, receivers);
    solution = Matrix::in(arena, rank, receivers);
    derivative = Matrix::in(arena, rank, receivers);
    wide = Matrix::in(arena, receivers, sizes.antennas);
    tall = Matrix::in(arena, sizes.antennas, receivers);
    scratch = Small::in(arena, 2, sizes.n);
    rows = arena.take<Index>(receivers);
    sources = arena.take<Index>(receivers);
  }
};

// core.network.Network, for one network at a time.
struct Network {
  const Index aps, ues, n, receivers, max_rank, strips, per_ue;
  Team& team;
  Workspace& own;
  Index depth = 0, link_count = 0;
  Matrix adjoints;    // conj(F) of each AP, with a row per receive antenna
  Matrix transposes;  // F^T of each AP, with `strips` vectors for each of the N antennas
  Index *ranks, *first_link, *links_of_ue;
  bool* triangular;  // receive antenna p does not reach the directions after the p-th
  Index* columns;    // where each receive antenna is in a row of `transposes`
  Link* links;
  Index *link_of, *place_of;  // of each row of beams; see `of_stream`
  Vector *weights, *limits;
  Vector* errors;  // in `strips` vectors for each AP
  bool has_errors = false;

  Network(Sizes s, Team& team, Workspace& own, Arena& arena)
      : aps(s.aps),
        ues(s.ues),
        n(s.n),
        receivers(s.receivers()),
        max_rank(s.rank),
        strips(s.strips()),
        per_ue(s.per_ue),
        team(team),
        own(own) {
    adjoints = Matrix::in(arena, aps * receivers, max_rank);
    transposes = Matrix::in(arena, aps * max_rank, n * strips * LANES);
    ranks = arena.take<Index>(aps);
    first_link = arena.take<Index>(aps + 1);
    links_of_ue = arena.take<Index>(2 * ues);
    triangular = arena.take<bool>(aps);
    columns = arena.take<Index>(receivers);
    links = arena.take<Link>(ues * per_ue);
    link_of = arena.take<Index>(most_rows());
    place_of = arena.take<Index>(most_rows());
    weights = arena.take<Vector>(strips);
    limits = arena.take<Vector>(strips);
    errors = arena.take<Vector>(aps * strips);
    for (Index p = 0; columns && p < receivers; ++p)
      columns[p] = p / ues * strips * LANES + p % ues;
  }

  template <class Visit>
  void each_ap(const Visit& visit) const {
    team.each(aps, own, visit);
  }
  template <class Visit>
  void each_strip(const Visit& visit) const {
    team.each(strips, own, visit);
  }

  Matrix adjoint(Index ap) const { return adjoints.from(ap * receivers); }
  Matrix adjoint(const Link& link) const { return adjoint(link.ap).from(link.ue, ues); }
  Matrix transposed(Index ap) const { return transposes.from(ap * max_rank); }
  Index vectors(Index ap) const { return vectors_for(ranks[ap]); }
  Index blocks() const { return strips * depth; }
  Index rows() const { return link_count * n; }
  Index most_rows() const { return receivers * per_ue; }
  Range blocks_of(Index strip) const { return {strip * depth, (strip + 1) * depth}; }
  Range links_of(Index ap) const { return {first_link[ap], first_link[ap + 1]}; }
  Matrix new_beams(Arena& arena) const { return Matrix::in(arena, most_rows(), max_rank); }
  Small new_blocks(Arena& arena) const { return Small::in(arena, strips * per_ue, n); }
  Vector* new_stream_values(Arena& arena) const { return arena.take<Vector>(strips * per_ue * n); }

  // A stream's entry in an array of one vector per (block, stream).
  INLINE Real& of_stream(Vector* values, Index row) const { return lane(values, place_of[row]); }
  INLINE Real& of_link(Vector* values, const Link& link) const {
    return lane(values + link.block, link.lane);
  }

  // Call once `adjoint(ap)` is filled.
  void finish_ap(Index ap, Index rank, bool is_triangular) {
    ranks[ap] = rank;
    triangular[ap] = is_triangular;
    for (Index a = 0; a < n; ++a) {
      Matrix part = transposed(ap);
      part.data += a * strips * LANES;
      transpose<CONJUGATED>({adjoint(ap).from(a * ues), ues}, {part, rank});
    }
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
    for (Index ap = 0; ap < aps; ++ap) {
      first_link[ap] = link_count;
      for (Index ue = 0; ue < ues; ++ue) {
        if (serving && !serving[ap * ues + ue]) continue;
        const Index slot = per_ue == aps ? ap : slots[ue]++;
        if (slot >= per_ue || !wanted(ue, slot)) continue;
        links[link_count++] = {ap, ue, links_of_ue[ue]++, ue % LANES, slot};
        depth = max(depth, links_of_ue[ue]);
      }
    }
    first_link[aps] = link_count;
    for (Index l = 0; l < link_count; ++l) {
      links[l].block += links[l].ue / LANES * depth;
      for (Index d = 0; d < n; ++d) {
        link_of[l * n + d] = l;
        place_of[l * n + d] = (links[l].block * n + d) * LANES + links[l].lane;
      }
    }
  }

  // core.quadratic.error_cost
  Real error_cost(Index ap, const Vector* price_traces) const {
    Vector cost = {};
    for (Index g = 0; has_errors && g < strips; ++g)
      cost += errors[ap * strips + g] * price_traces[g];
    return sum(cost);
  }

  // out_d = the sum of in_a mixing(a, d) over a link's N rows.
  __attribute__((noinline)) void combine(const Link& link, Matrix in, Small mixings,
                                         Matrix out) const {
    const Small mixing = mixings[link.block];
    auto entry = [=, place = link.lane](Index d, Index a) { return lane_of(mixing(a, d), place); };
    sized(n, [=, count = vectors(link.ap)](auto n) {
      product({0, n}, {0, count}, {0, n}, entry, in, into(out));
    });
  }

  // A link's lane of out(a, b) = the sum of conj(left_a) right_b, for its N rows of each.
  void overlaps(const Link& link, Matrix left, Matrix right, Small out) const {
    const Index count = vectors(link.ap);
    const Small result = out[link.block];
    for (Index a = 0; a < n; ++a)
      for (Index b = 0; b < n; ++b)
        set_lane(result(a, b), link.lane, overlap(left.from(a), right.from(b), count));
  }
};
