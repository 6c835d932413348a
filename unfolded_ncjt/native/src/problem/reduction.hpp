// From a user's channels to a reduced network, and from its beams back: problem.reduction.
#pragma once
#include "../network/budgets.hpp"
#include "../network/transmitters.hpp"

// A problem's arrays. They are contiguous and have the batch
// axis first. Channels and precoders are floats if `single`, and otherwise doubles.
struct ProblemArrays {
  Index single, every_link;
  const void* channels;
  const double *noise_powers, *max_powers, *weights, *errors;  // the errors may be null
  const bool* serving;
  const Index *ap_antennas, *ue_antennas;
  const Index* max_streams;  // may be null
};

// problem.reduction.Reduction
struct Reduction {
  // How much a Gram matrix may magnify rounding errors. Above that, Gram-Schmidt takes over.
  static constexpr Real WORST_GRAM = SINGLE ? 20 : 1000;

  const ProblemArrays& problem;
  Network& network;
  const Budgets& budgets;
  Transmitters transmitters;
  const Index aps, antennas;
  const bool reduces;
  Index index = 0;
  // The rows of V^T are U^-T `spans` where the AP `is_factored`, and otherwise `spans` themselves.
  Matrix spans;
  Matrix of_aps;  // their reduced channels, where those are not the transmitters' own
  Factor factors;
  bool* is_factored;
  Index* ranks;
  double *noise_scales, *gains;  // 1 / sigma, and each link's energy as the user gave it
  Real* snrs;

  Reduction(const ProblemArrays& problem, Network& network, const Budgets& budgets, Index antennas,
            Arena& arena)
      : problem(problem),
        network(network),
        budgets(budgets),
        transmitters(network, budgets.arrays.group_of_ap, arena),
        aps(network.aps),
        antennas(antennas),
        reduces(network.width < antennas) {
    const Index rows = reduces * aps * network.receivers;
    spans = Matrix::in(arena, rows, antennas);
    of_aps = Matrix::in(arena, network.is_shared * rows, network.width);
    factors = {Matrix::in(arena, rows, network.receivers), arena.take<Real>(rows),
               network.receivers, &arena.team};
    is_factored = arena.take<bool>(aps);
    ranks = arena.take<Index>(aps);
    noise_scales = arena.take<double>(network.ues);
    gains = arena.take<double>(aps * network.ues);
    snrs = arena.take<Real>(network.ues);
  }

  Matrix reduced(Index ap) const {
    return network.is_shared ? of_aps.from(ap * network.receivers) : network.adjoint(ap);
  }
  // Whether each AP's channels are loaded by themselves, and not straight into its transmitters.
  bool has_spans() const { return reduces || !network.is_shared; }
  Matrix span(Index ap) const {
    return reduces ? spans.from(ap * network.receivers) : network.adjoint(ap);
  }
  Factor factor(Index ap) const {
    const Index first = ap * network.receivers;
    return {factors.upper.from(first), factors.inverse_diagonal + first, network.receivers,
            factors.team};
  }
  double max_power(Index ap) const { return problem.max_powers[index * aps + ap]; }
  double noise_power(Index ue) const { return problem.noise_powers[index * network.ues + ue]; }
  Index first_entry(Index ap, Index ue) const {
    return ((index * aps + ap) * network.ues + ue) * network.n * antennas;
  }
  double error(Index ap, Index ue) const {
    return problem.errors ? problem.errors[(index * aps + ap) * network.ues + ue] : 0;
  }
  bool serves(Index ap, Index ue) const {
    return problem.serving[(index * aps + ap) * network.ues + ue];
  }

  // problem.reduction.normalise
  void normalise(Index number) {
    const Index ues = network.ues;
    index = number;
    const double* weights = problem.weights + index * ues;
    double largest = 0;
    for (Index k = 0; k < ues; ++k) {
      largest = max(largest, weights[k]);
      noise_scales[k] = 1 / root(noise_power(k));
    }
    network.set_lanes(network.weights, 0,
                      [=](Index k) { return weights[k] / (largest > 1e-150 ? largest : 1); });
    network.set_lanes(network.ue_antennas, 1, [&](Index k) { return problem.ue_antennas[k]; });
    network.set_lanes(network.limits, 1, [&](Index k) {
      return problem.max_streams ? problem.max_streams[index * ues + k] : problem.ue_antennas[k];
    });
    network.has_errors = problem.errors;
    for (Index ap = 0; network.has_errors && ap < aps; ++ap)
      network.set_lanes(network.ap_errors + ap * network.strips, 0,
                        [&](Index k) { return error(ap, k) * max_power(ap) / noise_power(k); });
    const bool* serving = problem.every_link ? nullptr : problem.serving + index * aps * ues;
    if (network.is_shared)
      transmitters.of(serving);
    else
      network.set_links(serving, [](Index, Index) { return true; });
    network.each(has_spans() * aps, [&](Index ap, Workspace&) {
      if (antennas % LANES) span(ap).zero(network.receivers);
      load(ap, span(ap));
    });
  }

  // Puts the AP's conj(F) in the first columns of `rows`.
  void load(Index ap, Matrix rows) const {
    problem.single ? load<float>(ap, rows) : load<double>(ap, rows);
  }

  template <class Input>
  void load(Index ap, Matrix rows) const {
    using Finer = decltype(Input() * Real());
    const double amplitude = root(max_power(ap));
    const Input* entries = (const Input*)problem.channels + 2 * first_entry(ap, 0);
    // For a few antennas, loops of unknown length would take four times as long.
    sized(antennas, [&, ues = network.ues, n = network.n](auto antennas) {
      for (Index k = 0; k < ues; ++k) {
        const Finer scale =
            Finer(min(amplitude * noise_scales[k], sizeof(Finer) == 4 ? 3e38 : 1e308));
        for (Index a = 0; a < n; ++a, entries += 2 * antennas) {
          Real* __restrict re = rows.row(a * ues + k), * __restrict im = re + rows.width;
          for (Index m = 0; m < antennas; ++m) {
            re[m] = Real(scale * entries[2 * m]);
            im[m] = Real(-scale * entries[2 * m + 1]);
          }
        }
      }
    });
  }

  template <class Input>
  INLINE double link_gain(Index ap, Index ue) const {
    const Input* entries = (const Input*)problem.channels + 2 * first_entry(ap, ue);
    Complex<double> total = {};
    sized(network.n * antennas, [&](auto count) {
      for (Index e = 0; e < count; ++e) {
        total.re += double(entries[2 * e]) * entries[2 * e];
        total.im += double(entries[2 * e + 1]) * entries[2 * e + 1];
      }
    });
    return total.re + total.im;
  }
  double link_gain(Index ap, Index ue) const {
    return problem.single ? link_gain<float>(ap, ue) : link_gain<double>(ap, ue);
  }

  // problem.channels.link_gains, of the links alone. Equal links get equal gains.
  void link_gains() {
    for (Index l = 0; l < network.link_count; ++l)
      gains[l] = link_gain(network.links[l].tx, network.links[l].ue);
  }

  // problem.snr.suits_single_precision. Call before `reduce`.
  bool suits_single_precision() {
    clear(snrs, network.ues);
    for (Index ap = 0; ap < aps; ++ap) problem.single ? add_snrs<float>(ap) : add_snrs<double>(ap);
    Real peak = 0;
    for (Index k = 0; k < network.ues; ++k) {
      double errors = 0;
      for (Index ap = 0; network.is_shared && network.has_errors && ap < aps; ++ap)
        errors += lane(network.ap_errors + ap * network.strips, k);
      snrs[k] /= lane(network.ue_antennas, k);
      peak = max(peak, network.is_shared ? snrs[k] * PRICED_GAIN / Real(1 + errors) : snrs[k]);
      if (!(peak <= HIGHEST_SINGLE_SNR) || has_earlier_duplicate(k)) return false;
    }
    return peak >= LOWEST_SINGLE_SNR;
  }

  template <class Input>
  void add_snrs(Index ap) const {
    for (Index k = 0; has_spans() && k < network.ues; ++k) {
      const Matrix rows = span(ap).from(k, network.ues);
      snrs[k] += inner(rows, rows, network.n, vectors_for(antennas));
    }
    for (Index k = 0; !has_spans() && k < network.ues; ++k)
      snrs[k] +=
          Real(link_gain<Input>(ap, k) * (max_power(ap) * noise_scales[k] * noise_scales[k]));
  }

  bool has_earlier_duplicate(Index ue) const {
    auto mark = [&](Index k) {
      const Index last = 2 * (first_entry(0, k) + antennas - 1);
      return problem.single ? ((const float*)problem.channels)[last]
                            : ((const double*)problem.channels)[last];
    };
    for (Index k = 0; k < ue; ++k)
      if (snrs[k] == snrs[ue] && snrs[k] > 0 && mark(k) == mark(ue)) return true;
    return false;
  }

  // problem.reduction.reduce
  void reduce() {
    network.each(aps, [&](Index ap, Workspace& space) {
      is_factored[ap] = reduces && by_gram_matrix(ap, space);
      ranks[ap] = !reduces          ? antennas
                  : is_factored[ap] ? network.receivers
                                    : by_gram_schmidt(ap, space);
      if (!network.is_shared) network.finish_transmitter(ap, ranks[ap], reduces);
    });
    if (network.is_shared) network.each_transmitter([&](Index tx, Workspace&) { join(tx); });
  }

  // Puts the transmitter's APs side by side.
  void join(Index tx) {
    const Index places = network.places_used(tx), width = network.width;
    const Matrix rows = network.adjoint(tx);
    for (Index p = 0; p < network.receivers; ++p)
      rows.store(p, (places * width - 1) / LANES, Pack{});
    for (Index j = 0; j < places; ++j) {
      const Index ap = network.member(tx, j);
      if (!reduces) load(ap, rows.from_column(j * width));
      for (Index p = 0; reduces && p < network.receivers; ++p)
        for (Index d = 0; d < width; ++d) rows.set(p, j * width + d, reduced(ap).at(p, d));
    }
    network.finish_transmitter(tx, places * width, reduces && places == 1);
  }

  // With G = U^H U, conj(F) is U^T. It takes a third of the time, but squares the condition number.
  bool by_gram_matrix(Index ap, Workspace& space) {
    const Index count = network.receivers;
    const Matrix rows = reduced(ap);
    Factor gram = factor(ap);
    transpose({span(ap), count}, {space.tall, antennas});
    if (!(gram.compute_from_rows(span(ap), space.tall, count, antennas, space.quadratic) <
          WORST_GRAM))
      return false;
    for (Index r = 0; r < count; ++r) {
      clear(gram.upper.row(r), r);
      clear(gram.upper.row(r) + gram.upper.width, r);
      gram.upper.set(r, r, {1 / gram.inverse_diagonal[r], 0});
    }
    transpose({gram.upper, count}, {rows, count});
    return true;
  }

  // Makes `span` orthonormal, and returns its rank. A second pass makes up for cancellation.
  Index by_gram_schmidt(Index ap, Workspace& space) {
    const Index vectors = vectors_for(antennas);
    const Matrix basis = span(ap);
    const Matrix step = space.right;
    Index rank = 0;
    reduced(ap).zero(network.receivers);
    for (Index p = 0; p < network.receivers && !network.team.is_stopped(); ++p) {
      const Matrix rest = basis.from(p);
      const Matrix coordinates = reduced(ap).from(p);
      const Real whole = inner(rest, rest, 1, vectors);
      Real left = whole;
      for (int pass = 0; pass < 2 && (pass == 0 || left < whole / 10); ++pass) {
        for (Index r = 0; r < rank; ++r) step.set(0, r, overlap(basis.from(r), rest, vectors));
        for (Index r = 0; r < rank; ++r) {
          const Scalar part = step.at(0, r);
          const Scalar known = coordinates.at(0, r);
          coordinates.set(0, r, {known.re + part.re, known.im + part.im});
          for (Index v = 0; v < vectors; ++v)
            rest.store(0, v, subtract_product(rest.load(0, v), part, basis.load(r, v)));
        }
        left = inner(rest, rest, 1, vectors);
      }
      if (!(left > (SINGLE ? 25 : 10000) * ROUNDING * ROUNDING * whole + LEAST_NORMAL)) continue;
      for (Index v = 0; v < vectors; ++v) basis.store(rank, v, rest.load(0, v) * (1 / root(left)));
      coordinates.set(0, rank++, {root(left), 0});
    }
    return rank;
  }

  // problem.reduction.Reduction.project
  template <class Input>
  void project(const void* precoders, Beams& beams) const {
    const Index n = network.n;
    beams.rows.zero(network.rows());
    network.each_transmitter([&](Index ap, Workspace& space) {
      const Range links = network.links_of(ap);
      const Index count = (links.to - links.from) * n;
      const Index rank = network.ranks[ap];
      if (count == 0 || rank == 0 || !(max_power(ap) > 1e-150)) return;
      const double scale = 1 / root(max_power(ap));
      space.tall.zero(antennas);
      for (Index l = links.from; l < links.to; ++l) {
        const Complex<Input>* entry =
            (const Complex<Input>*)precoders + first_entry(ap, network.links[l].ue);
        for (Index m = 0; m < antennas; ++m)
          for (Index d = 0; d < n; ++d, ++entry)
            space.tall.set(m, (l - links.from) * n + d,
                           {Real(scale * entry->re), Real(scale * entry->im)});
      }
      if (reduces)
        product<CONJUGATED>(network.team, {0, rank}, {0, vectors_for(count)}, {0, antennas},
                            entries_of(span(ap)), space.tall, into(space.right));
      if (is_factored[ap])
        factor(ap).substitute<false>(space.right, space.right, vectors_for(count));
      transpose({reduces ? space.right : space.tall, rank}, {beams.of_link(links.from), count});
    });
  }

  // problem.reduction.Reduction.lift. The `precoders` hold zeros. It also counts each link's
  // `streams`.
  template <class Output>
  void lift(const Beams& beams, void* precoders, Index* streams) const {
    const Index n = network.n;
    network.each(aps, [&](Index ap, Workspace& space) {
      Index* counts = streams + (index * aps + ap) * network.ues;
      clear(counts, network.ues);
      const Rows live =
          network.is_shared ? parts_of(ap, beams, space) : beams.live_rows(ap, beams.rows);
      const Index* rows = network.is_shared ? space.rows : live.list;
      // A sample may be above the mean budget, so it is only kept from gaining by the rounding.
      const double allowed = network.has_samples ? power_of(live, ranks[ap]) : 1;
      const Rows lifted = reduces && live.count > 0 ? in_antennas(ap, live, space) : live;
      const double power = power_of(lifted, antennas);
      const double excess = power > allowed ? allowed / power : 1;
      const double amplitude = root(max_power(ap) * excess) * (1 - HEADROOM);
      for (Index s = 0; s < live.count; ++s) {
        const Index l = network.link_of[rows[s]];
        const Index ue = network.links[l].ue;
        Complex<Output>* column =
            (Complex<Output>*)precoders + first_entry(ap, ue) + rows[s] - l * n;
        const Real* re = lifted[s];
        const Real* im = re + lifted.matrix.width;
        sized(antennas, [=](auto antennas) {
          for (Index m = 0; m < antennas; ++m)
            column[m * n] = {Output(amplitude * re[m]), Output(amplitude * im[m])};
        });
        Index silent = 0;
        while (silent < antennas && column[silent * n].re == 0 && column[silent * n].im == 0)
          ++silent;
        counts[ue] += silent < antennas;
      }
    });
  }

  static double power_of(Rows rows, Index length) {
    Precise powers = {};
    for (Index s = 0; s < rows.count; ++s)
      for (Index v = 0; v < vectors_for(length); ++v)
        powers += norm(converted<Precise>(Matrix{rows[s], rows.matrix.width, 0}.load(0, v)));
    double power = 0;
    for (Index place = 0; place < LANES; ++place) power += powers[place];
    return power;
  }

  // The AP's part of each live stream, without its prices. The streams are in the space's `rows`.
  Rows parts_of(Index ap, const Beams& beams, Workspace& space) const {
    const Index n = network.n, width = network.width;
    Real* amplitudes = (Real*)space.diagonal;
    for (Index d = 0; d < width; ++d) amplitudes[d] = 1 / root(budgets.price(ap, d));
    Index count = 0;
    for (Index ue = 0; ue < network.ues; ++ue) {
      const auto [link, place] = transmitters.parts[ap * network.ues + ue];
      for (Index row = link * n; link >= 0 && row < (link + 1) * n; ++row) {
        if (network.of_stream(beams.powers, row) == 0) continue;
        const Matrix part = space.wide.from(count);
        part.store(0, (width - 1) / LANES, Pack{});
        const Matrix beam = beams.rows.from(row).from_column(place * width);
        sized(width, [=](auto width) {
          for (Index d = 0; d < width; ++d) part.set(0, d, beam.at(0, d) * amplitudes[d]);
        });
        space.rows[count++] = row;
      }
    }
    return {space.wide, count};
  }

  Rows in_antennas(Index ap, Rows live, Workspace& space) const {
    const Index rank = ranks[ap];
    transpose(live, {space.right, rank});
    if (is_factored[ap])
      factor(ap).substitute<true>(space.right, space.right, vectors_for(live.count));
    auto entry = [columns = space.right](Index s, Index r) { return columns.at(r, s); };
    product(network.team, {0, live.count}, {0, vectors_for(antennas)}, {0, rank}, entry, span(ap),
            into(space.wide));
    return {space.wide, live.count};
  }
};
