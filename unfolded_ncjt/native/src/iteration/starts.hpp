// The closed forms, which are also where iterations and layers start: iteration.starts,
// baselines.local_mmse and unfolded.starts.
#pragma once
#include "../numerics/eigen.hpp"
#include "stages.hpp"
#include "../problem/reduction.hpp"

// These are in the order of native.jobs.FORMULAS and native.jobs.STREAM_RULES.
enum Formula : Index { GIVEN, MATCHED, LOCAL_EZF, REGULARISED_ZF, LOCAL_RZF, LOCAL_MMSE };
enum StreamRule : Index { ALL_STREAMS, EVEN_STREAMS, ASKED_STREAMS };

// unfolded.starts.Shaping, and the loading.
struct Shaping {
  double offset, in_ap, in_ue, tilt, everywhere, on_modes, contrast, ridge_share, loading;
};
constexpr Shaping NEUTRAL = {0, 0, 0, 0, 1, 0, 0, RIDGE_SHARE, 1};

struct ClosedForms {
  // Above this, the pseudo-inverse is left to torch, whose SVD finds the rank.
  static constexpr Real WORST_INVERSE = Real(1e6);

  const Network& network;
  Reduction* reduction;  // null if there is none, which leaves `regularised_zf` with all streams
  Reception& reception;
  Updater& updater;
  Small modes;
  Vector *mode_gains, *preferences;       // per stream
  Vector *link_gains, *of_aps, *streams;  // per block
  Real noise_term = 0;
  bool has_gains = false;

  ClosedForms(Sample& sample, Reduction* reduction, Arena& arena)
      : network(sample.network),
        reduction(reduction),
        reception(sample.reception),
        updater(sample.updater) {
    modes = network.new_blocks(arena);
    Vector** const values[] = {&mode_gains, &preferences, &link_gains, &of_aps, &streams};
    for (Vector** each : values) *each = network.new_stream_values(arena);
  }

  // Puts each link's F F^H in the updater's `grams`.
  void form_grams() {
    const Small grams = updater.grams;
    has_gains = false;
    grams.zero(network.blocks());
    network.each_transmitter([&](Index ap, Workspace&) {
      updater.each_link(ap, nullptr, [&](Index l) {
        const Link& link = network.links[l];
        network.overlaps(link, network.adjoint(link), network.adjoint(link), grams);
      });
    });
  }

  // Finds the `modes` of those, with each mode's gain and each link's.
  void decompose() {
    const Small grams = updater.grams;
    network.each(network.blocks(), [&](Index b, Workspace&) {
      link_gains[b] = grams[b].trace();
      principal_axes(grams[b], modes[b]);
      set_mode_gains(b, grams[b]);
    });
  }

  void set_mode_gains(Index block, Small diagonal) {
    for (Index d = 0; d < network.n; ++d) {
      const Vector gain = diagonal(d, d).re;
      mode_gains[block * network.n + d] =
          gain > RANK_TOLERANCE * diagonal(0, 0).re && gain > TINY ? gain : Vector{};
    }
  }

  const double* raw_gains() {
    if (!has_gains) reduction->link_gains();
    has_gains = true;
    return reduction->gains;
  }

  // Puts the modes that are to be sent in the updater's mixings, and their number in `streams`.
  void choose_streams(Index rule, const Index* asked) {
    const Index n = network.n;
    for (Index b = 0; b < network.blocks(); ++b)
      streams[b] = splat(rule == ALL_STREAMS ? Real(n) : 0);
    if (rule == EVEN_STREAMS) even_streams();
    for (Index l = 0; rule == ASKED_STREAMS && l < network.link_count; ++l) {
      const Link& link = network.links[l];
      network.of_link(streams, link) =
          Real(asked[(reduction->index * network.transmitters + link.tx) * network.ues + link.ue]);
    }
    for (Index b = 0; b < network.blocks(); ++b) {
      auto is_sent = [&](Index d) { return mode_gains[b * n + d] > 0 && streams[b] > Real(d); };
      updater.mixings[b].fill(
          [&](Index a, Index d) { return choose(is_sent(d), modes[b](a, d), Pack{}); });
      Vector sent = {};
      for (Index d = 0; d < n; ++d) sent += is_sent(d) ? splat(1) : Vector{};
      streams[b] = sent;
    }
  }

  // iteration.streams.even_streams
  void even_streams() {
    const double* gains = raw_gains();
    Vector* usable = preferences;
    clear(usable, network.blocks());
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      if (reduction->serves(link.tx, link.ue) && reduction->max_power(link.tx) > 0)
        network.of_link(usable, link) = Real(gains[l]);
    }
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      const Range blocks = network.blocks_of(link.ue / LANES);
      const Real gain = network.of_link(usable, link);
      Index usable_links = 0, ahead = 0;
      for (Index b = blocks.from; b < blocks.to; ++b) {
        const Real other_gain = lane(usable + b, link.lane);
        usable_links += other_gain > 0;
        ahead += b < link.block ? other_gain >= gain : other_gain > gain;
      }
      const Index limit = Index(lane(network.limits, link.ue));
      if (gain > 0)
        network.of_link(streams, link) =
            Real(limit / usable_links + (ahead < limit % usable_links));
    }
  }

  // The matched beams of the streams that were chosen.
  void match(Beams& beams) const {
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      network.combine(link, network.adjoint(link), updater.mixings, beams.of_link(l));
    }
  }

  // iteration.starts.local_ezf, from the eigenbeams in `beams`. Returns whether they were of full
  // rank.
  bool local_ezf(Beams& beams) const {
    Index failed = 0;
    network.each_transmitter([&](Index ap, Workspace& space) {
      const Index count = beams.count(ap);
      const Index rank = network.ranks[ap];
      if (count == 0) return;
      // Zero-forcing is the pseudo-inverse from whichever side is the shorter.
      const Matrix rows = space.wide;
      const Matrix columns = space.right;
      transpose(beams.live_rows(ap, beams.rows), {columns, rank});
      transpose({columns, rank}, {rows, count});
      const bool few = count <= rank;
      const Matrix shorter = few ? rows : columns;
      const Matrix longer = few ? columns : rows;
      const Real growth = space.factor.compute_from_rows(shorter, longer, min(count, rank),
                                                         max(count, rank), space.quadratic);
      if (!(growth < WORST_INVERSE)) __atomic_store_n(&failed, 1, __ATOMIC_RELAXED);
      transpose<CONJUGATED>({longer, max(count, rank)}, {shorter, min(count, rank)});
      space.factor.solve(shorter, shorter, vectors_for(max(count, rank)));
      if (few) transpose({rows, count}, {columns, rank});
      transpose<CONJUGATED>({columns, rank}, beams.live_rows(ap, beams.rows));
    });
    beams.update_powers();
    return !failed;
  }

  // iteration.starts.steered, before any scaling: (Q + ridge(ap, tr Q) I)^-1 F^H mixings, for the
  // penalties and the interference discount that are set. Q counts the errors if it `has_errors`,
  // but tr Q does not.
  template <class Ridge>
  void steered(Beams& beams, bool has_errors, Ridge ridge) const {
    network.each_transmitter([&](Index ap, Workspace& space) {
      if (network.first_link[ap] == network.first_link[ap + 1]) return;
      const Real shift = ridge(ap, updater.quadratic_without_errors(ap, space));
      if (has_errors) updater.add_power_cost(ap, space);
      updater.form_steering(ap, nullptr, shift > TINY ? shift : 1, space);
    });
    updater.mix_steering(nullptr, beams);
  }

  // The penalties of `regularised_zf`. It leaves each stream's amplitude in `preferences`.
  void penalise_modes(const Shaping& shaping) {
    const Index n = network.n;
    Real senders = 0;
    for (Index b = 0; b < network.blocks(); ++b) of_aps[b] = splat(1);
    for (Index group = 0; group < network.groups; ++group) {
      const Range links = network.links_of_group(group);
      Real gain = 0, weighted = 0, squares = 0;
      for (Index row = links.from * n; row < links.to * n; ++row) {
        const Real mode = network.of_stream(mode_gains, row);
        const Real weighted_gain =
            mode * lane(network.weights, network.links[network.link_of[row]].ue);
        gain += mode;
        weighted += weighted_gain;
        squares += weighted_gain * weighted_gain;
      }
      senders += network.has_subbands ? reaches(links) : gain > 0;
      for (Index l = links.from; l < links.to; ++l)
        network.of_link(of_aps, network.links[l]) =
            squares / (weighted + RATIO_FLOOR) + RATIO_FLOOR;
    }
    for (Index g = 0; g < network.strips; ++g) penalise_modes(g, shaping);
    noise_term = reception.total_penalty() / max<Real>(senders, 1);
    updater.has_discount = false;
  }

  // Whether any of these links has a channel in this sample.
  bool reaches(Range links) const {
    for (Index l = links.from; l < links.to; ++l) {
      const Matrix rows = network.adjoint(network.links[l]);
      if (inner(rows, rows, network.n, network.vectors(network.links[l].tx)) > 0) return true;
    }
    return false;
  }

  Real ridge(const Shaping& shaping, Real size) const {
    return Real(shaping.loading * (noise_term + shaping.ridge_share * size));
  }

  // Sets a strip's penalties by the shaping, and leaves each stream's amplitude in `preferences`.
  void penalise_modes(Index g, const Shaping& shaping) {
    const Index n = network.n;
    const Range blocks = network.blocks_of(g);
    const Small penalty = reception.penalties[g];
    const Small preferred = network.own->scratch;
    const Vector weight = network.weights[g];
    Vector snr = {}, weighted = {}, squares = {};
    for (Index b = blocks.from; b < blocks.to; ++b) snr += link_gains[b] / network.ue_antennas[g];
    for (Index s = blocks.from * n; s < blocks.to * n; ++s) {
      weighted += mode_gains[s] * weight;
      squares += mode_gains[s] * weight * mode_gains[s] * weight;
    }
    const Vector of_ue = squares / (weighted + RATIO_FLOOR) + RATIO_FLOOR;
    const Vector nulling_weight =
        snr > 0 ? weight / root(1 + snr) * raised(1 + of_ue, Real(shaping.tilt)) : Vector{};
    penalty.fill([&](Index r, Index c) {
      return on_diagonal(
          r, c,
          network.ue_antennas[g] > Real(r) ? nulling_weight * Real(shaping.everywhere) : Vector{});
    });
    for (Index b = blocks.from; b < blocks.to; ++b) {
      for (Index d = 0; d < n; ++d) {
        const Vector level = logarithm(mode_gains[b * n + d] * weight + RATIO_FLOOR);
        const Vector logit = Real(shaping.in_ap) * (level - logarithm(of_aps[b])) +
                             Real(shaping.in_ue) * (level - logarithm(of_ue));
        const Vector preference = sigmoid(logit + Real(shaping.offset)) + LEAST_PREFERENCE;
        for (Index a = 0; a < n; ++a)
          preferred(a, d) =
              updater.mixings[b](a, d) * (preference * nulling_weight * Real(shaping.on_modes));
        preferences[b * n + d] =
            nulling_weight > 0 ? raised(preference, Real(shaping.contrast)) : Vector{};
      }
      accumulate<CONJUGATED>(penalty, preferred, updater.mixings[b]);
    }
    reception.penalty_traces[g] = penalty.trace();
  }

  // The directions of baselines.local_mmse.Rzf, or with `everyone` those of L-MMSE. It leaves each
  // link's amplitude in `of_aps`. An `uplink_power` of 0 stands for the default.
  void local_mmse(bool everyone, double uplink_power, double exponent, Beams& beams) {
    const Index strips = network.strips;
    const Index* ue_antennas = reduction->problem.ue_antennas;
    const double* gains = raw_gains();
    for (Index g = 0; g < strips; ++g)
      reception.penalties[g].fill([](Index r, Index c) { return on_diagonal(r, c, splat(1)); });
    for (Index ap = 0; ap < network.transmitters; ++ap) {
      double sent = 0;
      double largest = 1e-150;
      auto gain = [&](Index l) {
        const Index ue = network.links[l].ue;
        return gains[l] / double(reduction->problem.ap_antennas[ap] * ue_antennas[ue]) +
               reduction->error(ap, ue);
      };
      updater.each_link(ap, nullptr, [&](Index l) {
        sent += network.of_link(streams, network.links[l]);
        largest = max(largest, gain(l));
      });
      updater.each_link(ap, nullptr, [&](Index l) {
        const Real share = raised(splat(Real(max(gain(l) / largest, 1e-60))), Real(exponent))[0];
        network.of_link(of_aps, network.links[l]) =
            root(share / max<Real>(network.of_link(streams, network.links[l]), 1));
      });
      network.set_lanes(updater.discount + ap * strips, 0, [&](Index k) {
        const double power =
            uplink_power > 0
                ? uplink_power / max(reduction->max_power(ap), 1e-150) / double(ue_antennas[k])
                : 1 / max(sent, 1.0);
        return everyone || reduction->serves(ap, k) ? power : 0;
      });
    }
    updater.has_discount = true;
    steered(beams, false, [&](Index ap, Real size) {
      Vector through_errors = {};
      for (Index g = 0; everyone && network.has_errors && g < strips; ++g)
        through_errors += updater.discount[ap * strips + g] * network.errors[ap * strips + g] *
                          network.ue_antennas[g];
      return max<Real>(LEAST_MULTIPLIER * size, 1) + sum(through_errors);
    });
  }
};

// iteration.starts.stacked_modes, for one block of a subband's `rows`. Each sample gets the receive
// directions u of iteration.starts.eigenmodes, with which the mean of F^H u is the beam.
inline void stacked_modes(Samples& samples, ClosedForms* forms, Range rows, Index block,
                          Workspace& space) {
  const Network& network = samples[rows.from].network;
  const Index n = network.n, count = rows.to - rows.from;
  const Small gram = {space.stacked.data, count * n}, axes = gram[1];
  auto row = [&](const Link& link, Index r) {
    return samples[rows.from + r / n].network.adjoint(link).from(r % n);
  };
  gram.zero();
  for (Index l = 0; l < network.link_count; ++l) {
    const Link& link = network.links[l];
    for (Index r = 0; link.block == block && r < gram.n; ++r)
      for (Index c = r; c < gram.n; ++c) {
        const Scalar entry =
            overlap(row(link, r), row(link, c), network.vectors(link.tx)) * (1 / Real(count));
        set_lane(gram(c, r), link.lane, conj(entry));
        set_lane(gram(r, c), link.lane, entry);
      }
  }
  principal_axes(gram, axes);
  // A tall stack is decomposed from the right there, which fixes the phase of the beam, not of u.
  const bool is_tall = samples.subband * n > network.max_rank;
  for (Index l = 0; is_tall && l < network.link_count; ++l) {
    const Link& link = network.links[l];
    for (Index d = 0; link.block == block && d < n; ++d) {
      auto u = [&](Index r) { return Scalar{axes(r, d).re[link.lane], axes(r, d).im[link.lane]}; };
      Scalar anchor = {1, 0};
      Real largest = 0;
      for (Index j = 0; j < network.ranks[link.tx]; ++j) {
        Scalar entry = {};
        for (Index r = 0; r < gram.n; ++r) entry = add_product(entry, row(link, r).at(0, j), u(r));
        const Real size = norm(entry) * Real((1 - 1e-3 * j) * (1 - 1e-3 * j));
        if (size > largest) largest = size, anchor = entry;
      }
      const Scalar phase = conj(anchor) * (1 / root(norm(anchor)));
      for (Index r = 0; r < gram.n; ++r)
        set_lane(axes(r, d), link.lane, add_product(Scalar{}, u(r), phase));
    }
  }
  for (Index f = 0; f < count; ++f) {
    ClosedForms& own = forms[rows.from + f];
    own.modes[block].fill([&](Index a, Index d) { return axes(f * n + a, d) * root(Real(count)); });
    own.set_mode_gains(block, gram);
  }
}

// iteration.starts.link_modes. In a subband, only the gains are of use.
inline void link_modes(Samples& samples, ClosedForms* forms) {
  samples.each([=](Sample& s) { forms[s.number].form_grams(); });
  samples.over_stream([](Sample& s) { return of_blocks(s, s.updater.grams); });
  samples.each([=](Sample& s) { forms[s.number].decompose(); });
}

// iteration.starts.regularised_zf if the shaping is NEUTRAL, and otherwise
// unfolded.starts.plain_start. It needs `link_modes`, and takes no subbands under hardening.
inline void regularised_zf(Samples& samples, ClosedForms* forms, const Shaping& shaping, Index rule,
                           const Index* asked, Beams* beams) {
  const bool has_subbands = samples.subband > 1;
  if (has_subbands)
    samples.each_subband([&](Range rows, Index tx, Workspace& space) {
      const Network& network = samples[rows.from].network;
      for (Index b = tx; b < network.blocks(); b += network.transmitters)
        stacked_modes(samples, forms, rows, b, space);
    });
  samples.each([=, &shaping](Sample& s) {
    ClosedForms& own = forms[s.number];
    own.choose_streams(rule, asked);
    own.penalise_modes(shaping);
    if (has_subbands) return beams[s.number].rows.zero(s.network.rows());
    own.steered(beams[s.number], true, [&](Index, Real size) { return own.ridge(shaping, size); });
  });
  if (has_subbands)
    samples.each_subband([&](Range rows, Index tx, Workspace& space) {
      auto ridge = [&](Index f, Real size) { return forms[f].ridge(shaping, size); };
      Subband{samples, rows, tx, space}.steered(beams, ridge);
    });
  unit_columns(samples, beams);
  full_power(samples, beams, [=](const Sample& s, Index row) {
    return s.network.of_stream(forms[s.number].preferences, row);
  });
}
