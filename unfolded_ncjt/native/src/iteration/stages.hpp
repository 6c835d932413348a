// The stages of a step, on all samples of a network and with the means between them.
#pragma once
#include "streams.hpp"
#include "subbands.hpp"

inline void assign(Samples& samples, Beams* to, const Beams* from) {
  samples.each([=](Sample& s) { to[s.number].assign(from[s.number]); });
}

inline void exchange(Samples& samples, Beams* first, Beams* second) {
  samples.each([=](Sample& s) { swap(first[s.number], second[s.number]); });
}

// beams += amount (ahead - behind)
inline void add_move(Samples& samples, Beams* beams, const Beams* ahead, const Beams* behind,
                     Real amount) {
  samples.each(
      [=](Sample& s) { beams[s.number].add_move(ahead[s.number], behind[s.number], amount); });
}

// network.powers.fit_budget, with full_above(sample, group).
template <class Threshold>
void fit_budget(Samples& samples, Beams* beams, Threshold full_above) {
  samples.each([=](Sample& s) { beams[s.number].update_totals(); });
  samples.mean([=](Sample& s) { return Values(beams[s.number].totals, s.network.groups); });
  samples.each([=](Sample& s) {
    beams[s.number].fit_totals([&](Index group) { return full_above(s, group); });
  });
}

inline void fit_budget(Samples& samples, Beams* beams, Real full_above = 1) {
  fit_budget(samples, beams, [=](const Sample&, Index) { return full_above; });
}

// iteration.starts.unit_columns
inline void unit_columns(Samples& samples, Beams* beams) {
  samples.each([=](Sample& s) { beams[s.number].update_powers(); });
  samples.over_draws([=](Sample& s) { return beams[s.number].power_values(); });
  samples.each([=](Sample& s) {
    for (Index group = 0; group < s.network.groups; ++group)
      beams[s.number].scale(group,
                            [](Index, Real power) { return power > TINY ? 1 / root(power) : 0; });
  });
}

// iteration.starts.full_power, after each stream is multiplied by amplitude(sample, row).
template <class Amplitude>
void full_power(Samples& samples, Beams* beams, Amplitude amplitude) {
  samples.each([=](Sample& s) {
    Beams& own = beams[s.number];
    for (Index group = 0; group < s.network.groups; ++group) {
      own.scale(group, [&](Index row, Real) { return amplitude(s, row); });
      own.totals[group] = own.sum_over(group, own.powers);
    }
  });
  samples.over_draws([=](Sample& s) { return Values(beams[s.number].totals, s.network.groups); });
  samples.each([=](Sample& s) {
    Beams& own = beams[s.number];
    for (Index group = 0; group < s.network.groups; ++group) {
      const Real gain = own.totals[group] > TINY ? 1 / root(own.totals[group]) : 0;
      own.scale(group, [=](Index, Real) { return gain; });
    }
    own.update_powers();
  });
}

inline void mean_rates(Samples& samples) {
  samples.mean([](Sample& s) { return Values(s.reception.rates, s.network.strips); });
}

// iteration.reception.reception_of, but for `mean_rates`. If it `assumes_noise`, the noise is
// multiplied by the `noise_factors`.
inline void reception_of(Samples& samples, const Beams* beams, bool assumes_noise) {
  samples.each([=](Sample& s) { s.reception.sum_covariances(beams[s.number]); });
  auto of_strips = [](Sample& s, Small matrices) {
    return Values(matrices.data, s.network.strips * matrices.n * matrices.n);
  };
  samples.over_draws([=](Sample& s) { return of_strips(s, s.reception.interference); });
  samples.over_draws([=](Sample& s) { return of_strips(s, s.reception.total); });
  samples.over_draws([](Sample& s) { return Values(s.reception.error_leakage, s.network.strips); });
  samples.each([=](Sample& s) { s.reception.factor_covariances(assumes_noise); });
}

inline Values of_blocks(const Sample& s, Small matrices) {
  return Values(matrices.data, s.network.blocks() * matrices.n * matrices.n);
}

// Sends the beams to the UEs, and finds the rates.
inline void receive(Samples& samples, const Beams* beams) {
  samples.each([=](Sample& s) { s.reception.propagate(beams[s.number]); });
  samples.over_draws([](Sample& s) { return of_blocks(s, s.reception.desired); });
  if (samples.hardening)
    samples.each([=](Sample& s) { s.reception.subtract_means(beams[s.number]); });
  reception_of(samples, beams, false);
  mean_rates(samples);
  if (samples.objective() == EXPANDED)
    samples.mean([](Sample& s) { return Values(s.reception.charged, 1); });
}

// Writes the rates last received to the samples' rows of `out`, in bit/s/Hz.
inline void save_rates(Samples& samples, double* out) {
  if (SINGLE && !samples.hardening) {
    samples.each([](Sample& s) { s.reception.precise_rates(); });
    mean_rates(samples);
  }
  samples.each([=, &samples](Sample& s) {
    for (Index k = 0; k < s.network.ues; ++k)
      out[samples.row(s) * s.network.ues + k] = lane(s.reception.rates, k) / 0.6931471805599453;
  });
}

// Updates the receivers for the marginal weights.
inline void update_receivers(Samples& samples) {
  samples.each([](Sample& s) {
    s.scorer.marginal_weights();
    s.reception.mmse_receivers(s.network.weights);
  });
}

// Finds the benefit and the cost of each stream, and their means for each group.
inline void weigh_streams(Samples& samples, const Beams* beams) {
  samples.each([=](Sample& s) { s.reception.weigh_streams(beams[s.number]); });
  samples.mean([](Sample& s) { return Values(s.reception.of_groups, s.network.groups); });
}

// iteration.beams.stride_by_stream, in place on the plain update, if the UEs are linear. Both parts
// of each gain pass through `mixings`.
inline void stride_by_stream(Samples& samples, Beams* plain) {
  if (!samples.is_linear()) return;
  samples.each([=](Sample& s) {
    s.updater.grams.zero(s.network.blocks());
    for (Index l = 0; l < s.network.link_count; ++l) {
      const Link& link = s.network.links[l];
      s.network.overlaps(link, s.network.adjoint(link), plain[s.number].of_link(l),
                         s.updater.grams);
    }
  });
  samples.over_draws([](Sample& s) { return of_blocks(s, s.updater.grams); });
  samples.each([fair = samples.objective() != SUM](Sample& s) {
    for (Index b = 0; b < s.network.blocks(); ++b)
      for (Index d = 0, g = b / s.network.depth; d < s.network.n; ++d) {
        Pack arriving = {};
        for (Index a = 0; a < s.network.n; ++a)
          arriving = add_product<CONJUGATED>(arriving, s.reception.filters[b](a, d),
                                             s.updater.grams[b](a, d));
        const Vector error = s.reception.stream_errors(b, d);
        const Vector change =
            s.updater.strides[g] * (1 - 1 / error) + s.updater.objective_curvature(fair, g);
        s.updater.mixings[b](0, d) = {arriving.re / error + change * (1 - error) * arriving.re,
                                      arriving.re / error + change * norm(arriving)};
      }
  });
  samples.over_stream([](Sample& s) { return of_blocks(s, s.updater.mixings); });
  samples.each([=](Sample& s) {
    for (Index row = 0; row < s.network.rows(); ++row) {
      const Link& link = s.network.links[s.network.link_of[row]];
      const Scalar parts = lane_of(s.updater.mixings[link.block](0, row % s.network.n), link.lane);
      if (parts.im > TINY)
        plain[s.number].rows.scale(row, s.network.vectors(link.tx), parts.re / parts.im);
    }
  });
}

// iteration.beams.long_stride, for the `strides` and the estimated `multipliers` of each updater.
inline void long_stride(Samples& samples, const Beams* beams, Beams* updated) {
  const bool fair = samples.objective() != SUM;
  if (samples.subband > 1 && !samples.hardening) {
    samples.each([=](Sample& s) {
      s.updater.form_mixings(fair, false);
      updated[s.number].rows.zero(s.network.rows());
    });
    samples.each_subband([&](Range rows, Index tx, Workspace& space) {
      Subband{samples, rows, tx, space}.solved_by_link(beams, updated);
    });
    return stride_by_stream(samples, updated);
  }
  if (samples.subband > 1) {
    samples.each([](Sample& s) { s.updater.grams.zero(s.network.blocks()); });
    samples.each_subband([&](Range rows, Index tx, Workspace& space) {
      Subband{samples, rows, tx, space}.form_grams();
    });
  } else {
    samples.each([=](Sample& s) { s.updater.prepare_long_stride(beams[s.number]); });
  }
  samples.over_draws([](Sample& s) { return of_blocks(s, s.updater.grams); });
  samples.each(
      [=](Sample& s) { s.updater.finish_stride(fair, beams[s.number], updated[s.number]); });
  stride_by_stream(samples, updated);
}

// The exact update of a network with budgets of its own. The search starts from the KKT estimates
// if it `estimates`, and otherwise from the last multipliers.
inline void exact_update(Samples& samples, bool estimates, const Beams* beams, Beams* updated) {
  if (estimates) weigh_streams(samples, beams);
  samples.each([=](Sample& s) {
    for (Index tx = 0; estimates && tx < s.network.transmitters; ++tx)
      s.updater.multipliers[tx] = s.reception.kkt_multiplier(tx);
    s.updater.linear_term();
    s.updater.exact_update(*beams, updated);
  });
}

// The update under budgets that transmitters or samples share, with one stride for all. See
// iteration.stages.update_multipliers.
inline void priced_update(Samples& samples, Real stride, const Beams* beams, Beams* updated) {
  auto fills = [](const Sample& s, Index group) {
    return s.reception.kkt_multiplier(group) > *s.reception.charged &&
           s.reception.of_groups[group].power > FILLS_ABOVE;
  };
  weigh_streams(samples, beams);
  samples.each([=](Sample& s) {
    for (Index group = 0; group < s.network.groups; ++group) {
      const bool is_slack = s.network.power_costs && !fills(s, group) &&
                            s.reception.of_groups[group].power <= SLACK_BELOW;
      s.network.set_group(s.updater.multipliers, group,
                          is_slack ? 0 : s.reception.kkt_multiplier(group));
    }
    s.updater.set_strides(stride);
    s.updater.has_discount = false;
  });
  long_stride(samples, beams, updated);
  fit_budget(samples, updated,
             [=](const Sample& s, Index group) { return fills(s, group) ? LEAST_FILLED : 1; });
}

// iteration.streams.select_streams. Needs `linear` and `multipliers`, and leaves scores in
// `powers`.
inline void select_streams(Samples& samples, Beams* beams, bool aligned) {
  if (aligned && samples[0].network.n > 1) {
    samples.each([=](Sample& s) { overlap_with_linear(s.updater, beams[s.number]); });
    samples.over_stream([](Sample& s) { return of_blocks(s, s.updater.grams); });
    samples.each([=](Sample& s) { align_streams(s.updater, beams[s.number]); });
  }
  samples.each([=](Sample& s) { score_streams(s.updater, beams[s.number]); });
  samples.over_stream([=](Sample& s) { return beams[s.number].power_values(); });
  samples.each([=, least = samples.least_score](Sample& s) {
    if (aligned) drop_rounding(beams[s.number], least);
    best_streams(beams[s.number]);
  });
}

inline void measure_powers(Samples& samples, const Beams* beams) {
  samples.each([=](Sample& s) { s.budgets.measure(beams[s.number]); });
  samples.mean([](Sample& s) { return Values(s.budgets.powers, s.budgets.size); });
}

// network.priced_beams.feasible
inline void feasible(Samples& samples, Beams* beams) {
  if (!samples.is_shared()) return;
  measure_powers(samples, beams);
  samples.each([=](Sample& s) {
    s.budgets.limiting_gains();
    s.budgets.scaled(beams[s.number]);
  });
}
