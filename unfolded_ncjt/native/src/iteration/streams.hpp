// Stream selection: iteration.streams.
#pragma once
#include "../numerics/eigen.hpp"
#include "update.hpp"

// iteration.streams.best_streams, by the scores in `powers`.
inline void best_streams(Beams& beams) {
  const Network& network = *beams.network;
  const Index n = network.n;
  Vector* scores = beams.powers;
  for (Index row = 0; row < network.rows(); ++row) {
    const Link& link = network.links[network.link_of[row]];
    const Index own = network.place_of[row] / LANES;
    const Range blocks = network.blocks_of(link.ue / LANES);
    const Real score = network.of_stream(scores, row);
    Real ahead = 0;
    for (Index other = blocks.from * n; other < blocks.to * n; ++other) {
      const Real other_score = lane(scores + other, link.lane);
      ahead += Real(other < own ? other_score >= score : other_score > score);
    }
    if (score <= 0 || ahead >= lane(network.limits, link.ue)) beams.rows.from(row).zero(1);
  }
}

// Puts each link's Z^H B in `grams`.
inline void overlap_with_linear(Updater& updater, const Beams& beams) {
  const Network& network = updater.network;
  updater.grams.zero(network.blocks());
  for (Index l = 0; l < network.link_count; ++l)
    network.overlaps(network.links[l], beams.of_link(l), updater.linear.from(l * network.n),
                     updater.grams);
}

// iteration.streams.align_streams, on `beams` and `linear`. Needs `overlap_with_linear`.
inline void align_streams(Updater& updater, Beams& beams) {
  const Network& network = updater.network;
  const Small grams = updater.grams;
  const Small mixings = updater.mixings;
  const Index n = network.n;
  network.each(network.blocks(), [&](Index b, Workspace&) {
    make_hermitian(grams[b]);
    principal_axes(grams[b], mixings[b]);
  });
  Matrix* const turned[] = {&beams.rows, &updater.linear};
  for (Matrix* rows : turned) {
    for (Index l = 0; l < network.link_count; ++l)
      network.combine(network.links[l], rows->from(l * n), mixings, updater.steering.from(l * n));
    swap(*rows, updater.steering);
  }
}

// Puts each stream's score in `powers`. Needs `linear` and `multipliers`.
inline void score_streams(Updater& updater, Beams& beams) {
  const Network& network = updater.network;
  const Index n = network.n;
  Vector* scores = beams.powers;
  clear(scores, network.blocks() * n);
  for (Index row = 0; row < network.rows(); ++row) {
    const Index tx = network.links[network.link_of[row]].tx;
    const Index vectors = network.vectors(tx);
    const Matrix beam = beams.rows.from(row);
    network.of_stream(scores, row) = inner(beam, updater.linear.from(row), 1, vectors) +
                                     updater.multipliers[tx] * inner(beam, beam, 1, vectors);
  }
}

// Aligning a link of lower rank leaves streams whose scores are only rounding errors.
inline void drop_rounding(Beams& beams, Real least) {
  const Index n = beams.network->n;
  Vector* scores = beams.powers;
  for (Index first = 0; first < beams.network->blocks() * n; first += n) {
    Vector best = {};
    for (Index s = first; s < first + n; ++s) best = max(best, scores[s]);
    for (Index s = first; s < first + n; ++s)
      scores[s] = scores[s] > least * best ? scores[s] : Vector{};
  }
}
