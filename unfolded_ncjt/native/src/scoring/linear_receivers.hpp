// Turning each link's streams to suit linear receivers: scoring.linear_receivers.
#pragma once
#include "../iteration/streams.hpp"

// scoring.linear_receivers.decoupled, for the beams last received. It leaves the result in
// `turned`.
inline void decoupled(Samples& samples, const Beams* beams, Beams* turned) {
  samples.each([=](Sample& s) {
    const Index n = s.network.n;
    s.reception.mmse_receivers(s.network.weights);
    for (Index b = 0; b < s.network.blocks(); ++b)
      s.updater.grams[b].fill([&](Index r, Index c) {
        Pack total = {};
        for (Index a = 0; a < n; ++a)
          total = add_product<CONJUGATED>(total, s.reception.desired[b](a, r),
                                          s.reception.filters[b](a, c));
        return total;
      });
    copy(turned[s.number].powers, beams[s.number].powers, s.network.blocks() * n);
  });
  samples.over_stream([](Sample& s) { return of_blocks(s, s.updater.grams); });
  samples.over_draws([=](Sample& s) { return turned[s.number].power_values(); });
  samples.each([=](Sample& s) {
    const Network& network = s.network;
    const Small shares = s.updater.grams;
    for (Index b = 0; b < network.blocks(); ++b) {
      make_hermitian(shares[b]);
      for (Index d = 0; d < network.n; ++d)  // streams that are off are sorted last, and stay off
        shares[b](d, d).re -= turned[s.number].powers[b * network.n + d] > 0 ? Vector{} : splat(1);
      principal_axes(shares[b], s.updater.mixings[b]);
    }
    for (Index l = 0; l < network.link_count; ++l)
      network.combine(network.links[l], beams[s.number].of_link(l), s.updater.mixings,
                      turned[s.number].of_link(l));
  });
}

// Undoes `decoupled` for the links that have only one stream.
inline void keep_single_streams(const Beams& beams, Beams& turned) {
  const Network& network = *beams.network;
  for (Index l = 0; l < network.link_count; ++l) {
    Index live = 0;
    for (Index d = 0; d < network.n; ++d)
      live += network.of_stream(beams.powers, l * network.n + d) > 0;
    if (live < 2)
      copy(turned.of_link(l).data, beams.of_link(l).data, network.n * beams.rows.stride);
  }
  turned.update_powers();
}
