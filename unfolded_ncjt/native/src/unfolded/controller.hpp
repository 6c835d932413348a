// The learned part of a layer, on the live streams: unfolded.controller.
#pragma once
#include "features.hpp"

// The outputs in the order of unfolded.controller.Departures.
enum Output : Index {
  GAIN,
  RELAXATION,
  MOMENTUM,
  WEIGHT,
  STRIDE,
  BACKOFF,
  MULTIPLIER,
  BOOST,
  NOISE
};
// Widths and outputs are padded to a multiple of this, which is an even number of vectors on any
// processor.
constexpr Index PADDING = 16;

// A real matrix whose rows are `vectors` long. It has a row per stream, UE, AP or input.
struct RealMatrix {
  Vector* data;
  Index vectors;

  static RealMatrix in(Arena& arena, Index rows, Index width) {
    return {arena.take<Vector>(rows * width / LANES), width / LANES};
  }
  INLINE Vector* operator[](Index row) const { return data + row * vectors; }
  INLINE auto entries() const {
    return [*this](Index row, Index p) { return lane((*this)[row], p); };
  }
};

// out[m] += the sum over t of left(i, term(t)) right[term(t)], for the first TILE rows m,
// of which m is the i-th.
template <class Term, class Left>
INLINE void add_tile(Range rows, Index terms, Term term, Left left, RealMatrix right,
                     RealMatrix out) {
  constexpr int WIDE = 2;
  for (Index v = 0; v < out.vectors; v += WIDE) {
    Vector totals[TILE][WIDE];
    UNROLLED
    for (int i = 0; i < TILE; ++i) {
      UNROLLED
      for (int j = 0; j < WIDE; ++j) totals[i][j] = out[min(rows.from + i, rows.to - 1)][v + j];
    }
    for (Index t = 0; t < terms; ++t) {
      const Index p = term(t);
      UNROLLED
      for (int i = 0; i < TILE; ++i) {
        const Real factor = left(i, p);
        UNROLLED
        for (int j = 0; j < WIDE; ++j) totals[i][j] += factor * right[p][v + j];
      }
    }
    UNROLLED
    for (int i = 0; i < TILE; ++i) {
      UNROLLED
      for (int j = 0; j < WIDE; ++j) out[min(rows.from + i, rows.to - 1)][v + j] = totals[i][j];
    }
  }
}

// out[m] += the sum over p of left(m, p) right[p], for the given rows m.
template <class Left>
__attribute__((noinline)) void add_product(Range rows, Index terms, Left left, RealMatrix right,
                                           RealMatrix out) {
  for (Index m = rows.from; m < rows.to; m += TILE)
    add_tile(
        {m, rows.to}, terms, [](Index t) { return t; },
        [&](int i, Index p) { return left(min(m + i, rows.to - 1), p); }, right, out);
}

// The same for rows that come out of a ReLU. It leaves out the units that are off in a whole tile,
// which most are. With a `list`, the rows of `left` are those that it names.
__attribute__((noinline)) inline void add_sparse_product(Range rows, RealMatrix left,
                                                         RealMatrix right, RealMatrix out,
                                                         const Index* list = nullptr) {
  int active[MAX_WIDTH];
  for (Index m = rows.from; m < rows.to; m += TILE) {
    const Vector* own[TILE];
    for (int i = 0; i < TILE; ++i) {
      const Index row = min(m + i, rows.to - 1);
      own[i] = left[list ? list[row] : row];
    }
    Index count = 0;
    for (Index v = 0; v < left.vectors; ++v) {
      const Bits is_on = own[0][v] + own[1][v] + own[2][v] + own[3][v] != 0;
      UNROLLED
      for (int place = 0; place < LANES; ++place) {
        active[count] = int(v * LANES + place);
        count -= is_on[place];
      }
    }
    auto entry = [&](int i, Index p) { return lane(own[i], p); };
    add_tile({m, rows.to}, count, [&](Index t) { return active[t]; }, entry, right, out);
  }
}

// One layer's weights, as unfolded.compiled lays them out. Each matrix has a row per input.
struct Weights {
  const Vector *scalars, *first_bias, *second_bias;
  RealMatrix embed, own, from_ue, from_ap, from_interferers, from_victims, recall, output;

  Weights(const Real* of_layer, const Real* shared, Index width) {
    const Index vectors = width / LANES;
    scalars = (const Vector*)of_layer;
    first_bias = scalars + PADDING / LANES;
    second_bias = first_bias + vectors;
    embed = {(Vector*)shared, vectors};
    Vector* next = embed[FEATURES];
    RealMatrix* const squares[] = {&own,          &from_ue, &from_ap, &from_interferers,
                                   &from_victims, &recall};
    for (RealMatrix* square : squares) {
      *square = {next, vectors};
      next += width * vectors;
    }
    output = {next, PADDING / LANES};
  }
};

// unfolded.controller.GraphController
struct GraphController {
  const Network& network;
  const Reception& reception;
  const Observer& observer;
  const Index width;
  RealMatrix hidden, mixed, outputs;                          // per live stream
  RealMatrix of_ues, at_ues, interferers, victims, ue_steps;  // per UE
  RealMatrix of_aps, at_aps, ap_steps;  // per group, which the controller takes for an AP
  Index* first_features;
  Vector* cost_incurred;

  GraphController(const Network& network, const Reception& reception, const Observer& observer,
                  Index width, Arena& arena)
      : network(network), reception(reception), observer(observer), width(width) {
    hidden = RealMatrix::in(arena, network.most_rows(), width);
    mixed = RealMatrix::in(arena, network.most_rows(), width);
    outputs = RealMatrix::in(arena, network.most_rows(), PADDING);
    RealMatrix* const per_ue[] = {&of_ues, &at_ues, &interferers, &victims};
    for (RealMatrix* matrix : per_ue) *matrix = RealMatrix::in(arena, network.ues, width);
    ue_steps = RealMatrix::in(arena, network.ues, PADDING);
    of_aps = RealMatrix::in(arena, network.groups, width);
    at_aps = RealMatrix::in(arena, network.groups, width);
    ap_steps = RealMatrix::in(arena, network.groups, PADDING);
    first_features = arena.take<Index>(network.most_rows());
    cost_incurred = arena.take<Vector>(network.strips);
  }

  // Calls visit(rows) on runs of rows, which threads may share.
  template <class Visit>
  void in_runs(Index count, Visit visit) const {
    const bool is_split = network.team.shares_network && !network.has_samples;
    const Index length = is_split ? 4 * TILE : max<Index>(count, 1);
    network.each((count + length - 1) / length, [&](Index run, Workspace&) {
      visit(Range{run * length, min(count, (run + 1) * length)});
    });
  }

  // unfolded.controller.GraphController.forward. It leaves the bounded `outputs`, for `pool` to
  // turn into `ue_steps` and `ap_steps`. `memory` has the rows of a beam matrix. It is read if
  // `has_memory`, and is always written.
  void forward(const Weights& weights, const Beams& beams, RealMatrix memory, bool has_memory) {
    const Index streams = beams.count();
    in_runs(streams, [&](Range rows) { embed(rows, weights, beams, memory, has_memory); });
    pool(hidden, beams, of_ues, of_aps);
    for (Index g = 0; g < network.strips; ++g) {
      cost_incurred[g] = max(reception.penalty_traces[g], Vector{}) + RATIO_FLOOR;
      for (Index s = 0; s < streams; ++s)
        cost_incurred[g] += reception.costs_by_ue[s * network.strips + g];
    }
    in_runs(network.ues, [&](Range rows) { gather_at_ues(rows, weights, streams); });
    in_runs(network.groups, [&](Range rows) {
      fill(at_aps, rows, weights.second_bias);
      add_sparse_product(rows, of_aps, weights.from_ap, at_aps);
    });
    in_runs(streams, [&](Range rows) { update_and_output(rows, weights, beams, memory); });
  }

  static void fill(RealMatrix matrix, Range rows, const Vector* values) {
    for (Index r = rows.from; r < rows.to; ++r)
      for (Index v = 0; v < matrix.vectors; ++v) matrix[r][v] = values ? values[v] : Vector{};
  }

  void embed(Range rows, const Weights& weights, const Beams& beams, RealMatrix memory,
             bool has_memory) const {
    for (Index s = rows.from; s < rows.to; ++s)
      first_features[s] = observer.first_feature(beams.live[s]);
    auto feature = [all = observer.features, firsts = first_features](Index s, Index f) {
      return lane(all + f, firsts[s]);
    };
    fill(hidden, rows, weights.first_bias);
    add_product(rows, observer.count, feature, weights.embed, hidden);
    if (has_memory) add_sparse_product(rows, memory, weights.recall, hidden, beams.live);
    for (Vector* unit = hidden[rows.from]; unit < hidden[rows.to]; ++unit)
      *unit = max(*unit, Vector{});
  }

  void gather_at_ues(Range rows, const Weights& weights, Index streams) const {
    const RealMatrix costs = {reception.costs_by_ue, network.strips};
    auto cost = [costs](Index ue, Index s) { return lane(costs[s], ue); };
    const RealMatrix sums[] = {interferers, at_ues, victims};
    for (RealMatrix matrix : sums) fill(matrix, rows, nullptr);
    add_product(rows, streams, cost, hidden, interferers);
    for (Index ue = rows.from; ue < rows.to; ++ue) {
      const Real share = 1 / lane(cost_incurred, ue);
      for (Index v = 0; v < interferers.vectors; ++v) interferers[ue][v] *= share;
    }
    add_sparse_product(rows, of_ues, weights.from_ue, at_ues);
    add_sparse_product(rows, interferers, weights.from_interferers, at_ues);
    add_sparse_product(rows, of_ues, weights.from_victims, victims);
  }

  void update_and_output(Range rows, const Weights& weights, const Beams& beams,
                         RealMatrix memory) const {
    const RealMatrix costs = {reception.costs_by_ue, network.strips};
    fill(mixed, rows, nullptr);
    add_product(rows, network.ues, costs.entries(), victims, mixed);
    for (Index s = rows.from; s < rows.to; ++s) {
      const Index row = beams.live[s];
      const Link& link = network.links[network.link_of[row]];
      Vector cost_caused = {};
      for (Index g = 0; g < network.strips; ++g) cost_caused += costs[s][g];
      const Real benefit =
          lane(network.weights, link.ue) * network.of_stream(reception.shares, row);
      const Real share = 1 / (sum(cost_caused) + benefit + RATIO_FLOOR);
      for (Index v = 0; v < mixed.vectors; ++v)
        mixed[s][v] = mixed[s][v] * share + at_ues[link.ue][v] + at_aps[link.group][v];
    }
    add_sparse_product(rows, hidden, weights.own, mixed);
    for (Index s = rows.from; s < rows.to; ++s)
      for (Index v = 0; v < mixed.vectors; ++v) {
        mixed[s][v] = hidden[s][v] + max(mixed[s][v], Vector{});
        memory[beams.live[s]][v] = min(mixed[s][v], splat(LARGEST_MEMORY));
      }
    fill(outputs, rows, weights.scalars);
    add_sparse_product(rows, mixed, weights.output, outputs);
    for (Index s = rows.from; s < rows.to; ++s)
      for (Index v = 0; v < vectors_for(NOISE + 1); ++v)
        outputs[s][v] = OUTPUT_BOUND * (2 * sigmoid(outputs[s][v] * (2 / OUTPUT_BOUND)) - 1);
  }

  // Takes both unfolded.features.Observation.mean_over_ue and unfolded.features.ap_means.
  void pool(RealMatrix values, const Beams& beams, RealMatrix by_ue, RealMatrix by_ap) const {
    fill(by_ue, {0, network.ues}, nullptr);
    fill(by_ap, {0, network.groups}, nullptr);
    for (Index s = 0; s < beams.count(); ++s) {
      const Index row = beams.live[s];
      const Link& link = network.links[network.link_of[row]];
      const Real of_ue = network.of_stream(observer.ue_parts, row);
      const Real of_ap = network.of_stream(observer.ap_parts, row);
      for (Index v = 0; v < values.vectors; ++v) {
        by_ue[link.ue][v] += of_ue * values[s][v];
        by_ap[link.group][v] += of_ap * values[s][v];
      }
    }
  }
};
