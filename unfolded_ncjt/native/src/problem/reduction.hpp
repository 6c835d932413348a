// From a user's channels to a reduced network, and from its beams back: problem.reduction.
#pragma once
#include "../network/beams.hpp"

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
  const Index antennas;
  const bool reduces;
  Index index = 0;
  // The rows of V^T are U^-T `spans` where the AP `is_factored`, and otherwise `spans` themselves.
  Matrix spans;
  Factor factors;
  bool* is_factored;
  double *noise_scales, *gains;  // 1 / sigma, and each link's energy as the user gave it
  Real* snrs;

  Reduction(const ProblemArrays& problem, Network& network, Index antennas, Arena& arena)
      : problem(problem),
        network(network),
        antennas(antennas),
        reduces(network.max_rank < antennas) {
    const Index rows = reduces * network.transmitters * network.receivers;
    spans = Matrix::in(arena, rows, antennas);
    factors = {Matrix::in(arena, rows, network.receivers), arena.take<Real>(rows),
               network.receivers, &arena.team};
    is_factored = arena.take<bool>(network.transmitters);
    noise_scales = arena.take<double>(network.ues);
    gains = arena.take<double>(network.transmitters * network.ues);
    snrs = arena.take<Real>(network.ues);
  }

  Matrix span(Index ap) const {
    return reduces ? spans.from(ap * network.receivers) : network.adjoint(ap);
  }
  Factor factor(Index ap) const {
    const Index first = ap * network.receivers;
    return {factors.upper.from(first), factors.inverse_diagonal + first, network.receivers,
            factors.team};
  }
  double max_power(Index ap) const { return problem.max_powers[index * network.transmitters + ap]; }
  double noise_power(Index ue) const { return problem.noise_powers[index * network.ues + ue]; }
  Index first_entry(Index ap, Index ue) const {
    return ((index * network.transmitters + ap) * network.ues + ue) * network.n * antennas;
  }
  double error(Index ap, Index ue) const {
    return problem.errors ? problem.errors[(index * network.transmitters + ap) * network.ues + ue]
                          : 0;
  }
  bool serves(Index ap, Index ue) const {
    return problem.serving[(index * network.transmitters + ap) * network.ues + ue];
  }

  // problem.reduction.normalise
  void normalise(Index number) {
    const Index aps = network.transmitters;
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
      network.set_lanes(network.errors + ap * network.strips, 0,
                        [&](Index k) { return error(ap, k) * max_power(ap) / noise_power(k); });
    network.set_links(problem.every_link ? nullptr : problem.serving + index * aps * ues,
                      [](Index, Index) { return true; });
    network.each_transmitter(
        [&](Index ap, Workspace&) { problem.single ? load<float>(ap) : load<double>(ap); });
  }

  // Puts conj(F) in the AP's `span`.
  template <class Input>
  void load(Index ap) {
    using Finer = decltype(Input() * Real());
    const Matrix rows = span(ap);
    const double amplitude = root(max_power(ap));
    const Input* entries = (const Input*)problem.channels + 2 * first_entry(ap, 0);
    auto scale_of = [=, scales = noise_scales](Index k) {
      return Finer(min(amplitude * scales[k], sizeof(Finer) == 4 ? 3e38 : 1e308));
    };
    if (antennas == 1 && network.n == 1) {  // the general loops would take four times as long
      for (Index k = 0, ues = network.ues; k < ues; ++k)
        rows.store(k, 0,
                   {Vector{Real(scale_of(k) * entries[2 * k])},
                    Vector{Real(-scale_of(k) * entries[2 * k + 1])}});
      return;
    }
    if (antennas % LANES) rows.zero(network.receivers);
    for (Index k = 0; k < network.ues; ++k) {
      const Finer scale = scale_of(k);
      for (Index a = 0; a < network.n; ++a, entries += 2 * antennas) {
        const Matrix row = rows.from(a * network.ues + k);
        Real* __restrict re = row.data, * __restrict im = row.data + row.width;
        for (Index m = 0; m < antennas; ++m) {
          re[m] = Real(scale * entries[2 * m]);
          im[m] = Real(-scale * entries[2 * m + 1]);
        }
      }
    }
  }

  // problem.channels.link_gains, of the links alone. Equal links get equal gains.
  template <class Input>
  void link_gains() {
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      const Input* entries = (const Input*)problem.channels + 2 * first_entry(link.tx, link.ue);
      Complex<double> total = {};
      for (Index e = 0; e < network.n * antennas; ++e) {
        total.re += double(entries[2 * e]) * entries[2 * e];
        total.im += double(entries[2 * e + 1]) * entries[2 * e + 1];
      }
      gains[l] = total.re + total.im;
    }
  }

  // problem.snr.suits_single_precision. Call before `reduce`.
  bool suits_single_precision() {
    Real peak = 0;
    for (Index k = 0; k < network.ues; ++k) {
      Real received = 0;
      for (Index ap = 0; ap < network.transmitters; ++ap) {
        const Matrix rows = span(ap).from(k, network.ues);
        received += inner(rows, rows, network.n, vectors_for(antennas));
      }
      snrs[k] = received / lane(network.ue_antennas, k);
      peak = max(peak, snrs[k]);
      if (!(peak <= HIGHEST_SINGLE_SNR) || has_earlier_duplicate(k)) return false;
    }
    return peak >= LOWEST_SINGLE_SNR;
  }

  bool has_earlier_duplicate(Index ue) const {
    auto mark = [&](Index k) { return span(0).at(k, antennas - 1).re; };
    for (Index k = 0; k < ue; ++k)
      if (snrs[k] == snrs[ue] && snrs[k] > 0 && mark(k) == mark(ue)) return true;
    return false;
  }

  // problem.reduction.reduce
  void reduce() {
    network.each_transmitter([&](Index ap, Workspace& space) {
      is_factored[ap] = reduces && by_gram_matrix(ap, space);
      const Index rank = !reduces          ? antennas
                         : is_factored[ap] ? network.receivers
                                           : by_gram_schmidt(ap, space);
      network.finish_transmitter(ap, rank, reduces);
    });
  }

  // With G = U^H U, conj(F) is U^T. It takes a third of the time, but squares the condition number.
  bool by_gram_matrix(Index ap, Workspace& space) {
    const Index count = network.receivers;
    const Matrix rows = network.adjoint(ap);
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
    network.adjoint(ap).zero(network.receivers);
    for (Index p = 0; p < network.receivers && !network.team.is_stopped(); ++p) {
      const Matrix rest = basis.from(p);
      const Matrix coordinates = network.adjoint(ap).from(p);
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
    network.each_transmitter([&](Index ap, Workspace& space) {
      Index* counts = streams + (index * network.transmitters + ap) * network.ues;
      clear(counts, network.ues);
      const Rows live = beams.live_rows(ap, beams.rows);
      const Rows lifted = reduces && live.count > 0 ? in_antennas(ap, live, space) : live;
      const Matrix like = lifted.matrix;
      double power = 0;
      for (Index s = 0; s < live.count; ++s)
        power +=
            inner({lifted[s], like.width, 0}, {lifted[s], like.width, 0}, 1, vectors_for(antennas));
      // A sample may be above the mean budget, so it is only kept from gaining by the rounding.
      const double allowed = network.has_samples ? beams.sum_over(ap, beams.powers) : 1;
      const double excess = power > allowed ? allowed / power : 1;
      const double amplitude = root(max_power(ap) * excess) * (1 - HEADROOM);
      for (Index s = 0; s < live.count; ++s) {
        const Index l = network.link_of[live.list[s]];
        const Index ue = network.links[l].ue;
        Complex<Output>* column =
            (Complex<Output>*)precoders + first_entry(ap, ue) + live.list[s] - l * n;
        const Real* re = lifted[s];
        const Real* im = re + like.width;
        for (Index m = 0; m < antennas; ++m)
          column[m * n] = {Output(amplitude * re[m]), Output(amplitude * im[m])};
        Index silent = 0;
        while (silent < antennas && column[silent * n].re == 0 && column[silent * n].im == 0)
          ++silent;
        counts[ue] += silent < antennas;
      }
    });
  }

  Rows in_antennas(Index ap, Rows live, Workspace& space) const {
    const Index rank = network.ranks[ap];
    transpose(live, {space.right, rank});
    if (is_factored[ap])
      factor(ap).substitute<true>(space.right, space.right, vectors_for(live.count));
    auto entry = [columns = space.right](Index s, Index r) { return columns.at(r, s); };
    product(network.team, {0, live.count}, {0, vectors_for(antennas)}, {0, rank}, entry, span(ap),
            into(space.wide));
    return {space.wide, live.count};
  }
};
