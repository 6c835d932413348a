// What switching on a new stream would gain: iteration.new_streams. It takes one sample of each
// network.
#pragma once
#include "stages.hpp"
#include "../network/loading.hpp"

// The last three arrays are those of iteration.new_streams.NewStreams.
struct NewStreamsJob {
  Sizes sizes;
  NetworkArrays network;
  Index objective;
  const Scalar* beams;
  const Real* ue_multipliers;
  Real* gains;
  Scalar* entering;
  bool* kept;
};

struct NewStreamsSolver {
  static constexpr Real POWERS[] = {ENTRY_POWERS};
  const NewStreamsJob& job;
  Samples samples;
  const Network& network;
  const Reception& reception;
  Updater& updater;
  Beams *beams, directions;
  Matrix arriving;     // each link's new stream at every UE
  Matrix leaving;      // the stream that each UE would give up, likewise
  Index* replaced;     // its row for each UE, or -1
  Real* live_streams;  // of each group
  Small own_totals, squares;

  NewStreamsSolver(const NewStreamsJob& job, Team& team, Workspace& own, Arena& arena)
      : job(job),
        samples(job.sizes, job.network.budgets, job.objective, team, own, arena),
        network(samples[0].network),
        reception(samples[0].reception),
        updater(samples[0].updater),
        beams(samples.new_beams(arena)),
        directions(Beams::in(network, arena)),
        arriving(
            Matrix::in(arena, network.ues * network.per_ue, network.n * network.strips * LANES)),
        leaving(Matrix::in(arena, network.ues, network.n * network.strips * LANES)),
        replaced(arena.take<Index>(network.ues)),
        live_streams(arena.take<Real>(network.groups)),
        own_totals(Small::in(arena, network.strips, network.n)),
        squares(Small::in(arena, 4, network.n)) {}

  void solve(Index index) {
    samples.begin(index);
    job.network.load(index, nullptr, samples[0]);
    if (samples.is_stopped()) return;
    if (job.ue_multipliers)
      copy((Real*)samples[0].scorer.ue_multipliers, job.ue_multipliers + index * network.ues,
           network.ues);
    beams->load(job.beams, index);
    receive(samples, beams);
    update_receivers(samples);
    weigh_streams(samples, beams);
    if (samples.is_stopped()) return;
    find_replaced();
    best_directions();
    const Index slots = network.ues * network.per_ue;
    for (Index slot = index * slots; slot < (index + 1) * slots; ++slot)
      job.gains[slot] = -__builtin_inf();
    network.each_transmitter([&](Index tx, Workspace& space) {
      propagate_directions(tx);
      updater.each_link(tx, nullptr, [&](Index l) { best_new_streams(index, l, space); });
    });
  }

  bool is_live(Index row) const {
    return network.of_stream(reception.shares, row) > NEGLIGIBLE_SHARE;
  }
  Real multiplier(Index group) const { return max<Real>(reception.kkt_multiplier(group), 0); }

  // What a unit of a link's power costs, in the budget, through the errors and by the objective.
  Real power_cost(const Link& link) const {
    Vector cost = {};
    for (Index g = 0; network.has_errors && g < network.strips; ++g)
      cost += network.errors[link.tx * network.strips + g] * reception.penalty_traces[g];
    const Real share = 1 / Real(max<Index>(network.ranks[link.tx], 1));
    return multiplier(link.group) + sum(cost) +
           network.charged(link.tx, [=](Index) { return share; });
  }

  // Fills `replaced`, `leaving` and `live_streams`. A UE with N_k streams gives up its weakest.
  void find_replaced() const {
    const Index n = network.n;
    Index* counts = network.own->rows;
    clear(counts, network.ues);
    clear(live_streams, network.groups);
    leaving.zero(network.ues);
    for (Index s = 0; s < beams->count(); ++s) {
      const Index row = beams->live[s];
      const Link& link = network.links[network.link_of[row]];
      if (!is_live(row)) continue;
      live_streams[link.group] += 1;
      const bool is_weakest =
          counts[link.ue]++ == 0 || network.of_stream(reception.shares, row) <
                                        network.of_stream(reception.shares, replaced[link.ue]);
      if (!is_weakest) continue;
      replaced[link.ue] = row;
      copy(leaving.row(link.ue), reception.leaked.row(s), leaving.stride);
      for (Index a = 0; a < n; ++a)
        leaving.set(link.ue, network.columns[a * network.ues + link.ue],
                    lane_of(reception.desired[link.block](a, row % n), link.lane));
    }
    for (Index k = 0; k < network.ues; ++k) {
      if (counts[k] > 0 && Real(counts[k]) >= lane(network.limits, k)) continue;
      replaced[k] = -1;
      leaving.from(k).zero(1);
    }
  }

  // The beams of most SINR per cost, in the first row of each link of `directions`.
  void best_directions() {
    Real idle = 0;
    for (Index group = 0; group < network.groups; ++group)
      idle += IDLE_MULTIPLIER * multiplier(group) / Real(network.groups);
    const Real total_penalty = reception.total_penalty();
    updater.has_discount = false;
    updater.grams.zero(network.blocks());
    network.each_transmitter([&](Index tx, Workspace& space) {
      if (network.first_link[tx] == network.first_link[tx + 1]) return;
      const Real least = updater.least_multiplier(updater.quadratic_term(tx, space), total_penalty);
      updater.multipliers[tx] = max(max(multiplier(network.group_of[tx]), idle), least);
      updater.form_grams(tx, nullptr, space);
    });
    for (Index g = 0; g < network.strips; ++g) {
      factor_own_total(g);
      for (Index b = network.blocks_of(g).from; b < network.blocks_of(g).to; ++b) best_mixing(g, b);
    }
    updater.mix_steering(nullptr, directions);
    unit_columns(samples, &directions);
  }

  // Factors each UE's own C_k, less the stream that it would give up.
  void factor_own_total(Index g) const {
    const Small factor = reception.total[g], total = own_totals[g];
    auto entry = [&](Index r, Index c) {
      return r == c ? Pack{factor(r, r).re, Vector{}} : factor(r, c);
    };
    auto own = [&](Index a) {
      Pack signal = {};
      for (Index k = g * LANES; k < min((g + 1) * LANES, network.ues); ++k)
        set_lane(signal, k % LANES, leaving.at(k, network.columns[a * network.ues + k]));
      return signal;
    };
    for (Index r = 0; r < network.n; ++r)
      for (Index c = 0; c <= r; ++c) {
        total(r, c) = subtract_product<CONJUGATED>(Pack{}, own(c), own(r));
        for (Index p = 0; p <= c; ++p)
          total(r, c) = add_product<CONJUGATED>(total(r, c), entry(c, p), entry(r, p));
      }
    factorise(total, splat(REMOVAL_RIDGE));
  }

  // Leaves in the first column of the block's `mixings` how its direction mixes `steering`.
  void best_mixing(Index g, Index b) const {
    const Index n = network.n;
    const Small whitening = squares[0], system = squares[1], mixing = squares[2], axes = squares[3];
    const Small grams = updater.grams[b], out = updater.mixings[b];
    auto identity = [](Index r, Index c) { return on_diagonal(r, c, splat(1)); };
    whitening.fill(identity);
    for (Index c = 0; c < n; ++c)
      whiten(own_totals[g], [&](Index a) -> Pack& { return whitening(a, c); });
    system.zero();
    accumulate(system, reception.penalties[g], grams);
    system.fill([&](Index r, Index c) { return identity(r, c) - system(r, c); });
    mixing.fill([&](Index r, Index c) { return conj(whitening(c, r)); });
    solve_general(system, mixing);
    out.zero();
    accumulate(out, grams, mixing);
    system.zero();
    accumulate(system, whitening, out);
    make_hermitian(system);
    principal_axes(system, axes);
    axes.fill([&](Index r, Index c) { return c == 0 ? axes(r, 0) : Pack{}; });
    out.zero();
    accumulate(out, mixing, axes);
  }

  // x = L^-1 x, for the vector whose entries are x(a).
  template <class Entry>
  static void whiten(Small lower, Entry x) {
    for (Index a = 0; a < lower.n; ++a) {
      for (Index p = 0; p < a; ++p) x(a) = subtract_product(x(a), lower(a, p), x(p));
      x(a) = x(a) * lower(a, a).im;
    }
  }

  void propagate_directions(Index tx) const {
    auto beam = [rows = directions.rows, n = network.n](Index l, Index r) {
      return rows.at(l * n, r);
    };
    product(network.team, network.links_of(tx), {0, network.n * network.strips},
            {0, network.ranks[tx]}, beam, network.transposed(tx), into(arriving));
  }

  // For a covariance X with that factor, a signal x that leaves it and a signal y that arrives.
  struct Change {
    Vector of_leaving;  // ln det(X - x x^H) - ln det X
    Vector sinr;        // y^H (X - x x^H)^-1 y
  };

  Change change(Small factor, Index g, Index l, Vector counts, Workspace& space) const {
    Pack *x = space.scratch[0].data, *y = space.scratch[1].data, cross = {};
    Vector rest = splat(1), sinr = {};
    for (Index a = 0; a < network.n; ++a) {
      x[a] = leaving.load(network.links[l].ue, a * network.strips + g) * counts;
      y[a] = arriving.load(l, a * network.strips + g) * counts;
    }
    whiten(factor, [=](Index a) -> Pack& { return x[a]; });
    whiten(factor, [=](Index a) -> Pack& { return y[a]; });
    for (Index a = 0; a < network.n; ++a) {
      rest -= norm(x[a]);
      sinr += norm(y[a]);
      cross = add_product<CONJUGATED>(cross, x[a], y[a]);
    }
    rest = max(rest, splat(ROUNDING));
    return {logarithm(rest), sinr + norm(cross) / rest};
  }

  // iteration.new_streams.best_new_streams, for one link.
  void best_new_streams(Index index, Index l, Workspace& space) const {
    const Link& link = network.links[l];
    const Index n = network.n, gone = replaced[link.ue];
    const Index slot = (index * network.ues + link.ue) * network.per_ue + link.slot;
    bool has_room = false;
    for (Index d = 0; d < n; ++d)
      has_room |= !(job.kept[slot * n + d] = is_live(l * n + d) && l * n + d != gone);
    const bool has_direction = network.of_stream(directions.powers, l * n) > 0;
    if (!has_room || !has_direction || (gone >= 0 && gone / n == l) ||
        !(lane(network.weights, link.ue) > 0 && lane(network.limits, link.ue) > 0))
      return;

    constexpr int TRIED = sizeof POWERS / sizeof *POWERS;
    const Real equal_share = 1 / (1 + live_streams[link.group]);
    Vector gained[TRIED] = {};
    for (Index g = 0; g < network.strips; ++g) {
      Vector others = splat(1);
      if (g == link.ue / LANES) others[link.lane] = 0;
      const Change total = change(reception.total[g], g, l, splat(1), space);
      const Change interference = change(reception.interference[g], g, l, others, space);
      for (int t = 0; t < TRIED; ++t) {
        const Real power = equal_share * POWERS[t];
        const Vector entering =
            logarithm((1 + power * total.sinr) / (1 + power * interference.sinr));
        gained[t] += network.weights[g] * (total.of_leaving - interference.of_leaving + entering);
      }
    }
    const Real freed =
        gone < 0 ? 0 : power_cost(network.links[gone / n]) * network.of_stream(beams->powers, gone);
    Real power = 0;
    for (int t = 0; t < TRIED; ++t) {
      const Real gain = sum(gained[t]) + freed - equal_share * POWERS[t] * power_cost(link);
      if (!(gain > job.gains[slot] && gain < __builtin_inf())) continue;
      job.gains[slot] = gain;
      power = equal_share * POWERS[t];
    }
    for (Index r = 0; power > 0 && r < network.ranks[link.tx]; ++r)
      job.entering[slot * network.max_rank + r] = directions.rows.at(l * n, r) * root(power);
  }
};
