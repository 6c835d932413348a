// The samples of one network, which take every step together: network.samples.
//
// Each sample is a whole narrowband network with arrays of its own. What torch keeps in a tensor
// with one row per sample is here an array with one entry per sample, such as `Beams*`.
#pragma once
#include "budgets.hpp"
#include "objectives.hpp"
#include "../iteration/update.hpp"

struct Sample {
  const Index number;
  Network network;
  Budgets budgets;
  Reception reception;
  Scorer scorer;
  Updater updater;

  Sample(Index number, Sizes sizes, const BudgetArrays& shared, Index objective, Team& team,
         Workspace& own, Arena& arena)
      : number(number),
        network(sizes, team, own, arena),
        budgets(shared, network, arena),
        reception(network, arena),
        scorer(network, reception, objective, arena),
        updater(network, reception, arena) {}
};

// network.samples.Samples, with the samples themselves.
//
// A long network does not fit in the cache. So `each` only queues its step, and a sample goes
// through all queued steps at once when a mean or a result is needed. A step must therefore
// capture by value, and whatever it reads must only be changed by other steps or after `finish`.
struct Samples {
  const Index most;  // the samples that there is room for
  Index total;
  const Index subband;
  const bool hardening;
  bool keeps_nulls = false;           // as in network.network.Network
  Real least_score = RANK_TOLERANCE;  // as in iteration.state.StepSizes

  Samples(Sizes sizes, const BudgetArrays& shared, Index objective, Team& team, Workspace& own,
          Arena& arena)
      : most((sizes.samples + sizes.combs - 1) / sizes.combs),
        total(most),
        subband(sizes.subband),
        hardening(sizes.hardening),
        band(sizes.samples),
        combs(sizes.combs),
        team(team),
        own(own),
        first(0, sizes, shared, objective, team, own, arena),
        others(arena.make(total - 1, [&](Index f) {
          return Sample(f + 1, sizes, shared, objective, team, own, arena);
        })) {}

  // Turns to that network of the job, or to that comb.
  void begin(Index index) {
    first_row = index / combs * band + index % combs;
    total = (band - index % combs + combs - 1) / combs;
  }

  // The row of a sample in the job's arrays.
  Index row(Index f) const { return first_row + f * combs; }
  Index row(const Sample& sample) const { return row(sample.number); }
  Sample& operator[](Index f) { return f ? others[f - 1] : first; }
  bool is_stopped() const { return team.is_stopped(); }
  bool is_shared() const { return first.network.is_shared; }
  bool has_own_budgets() const { return total == 1 && !is_shared(); }
  bool is_linear() const { return first.network.is_linear; }
  Index objective() const { return first.scorer.objective; }
  Index stream_span() const { return hardening ? total : subband; }

  Beams* new_beams(Arena& arena) {
    return arena.make(most, [&](Index f) { return Beams::in((*this)[f].network, arena); });
  }

  // Has step(sample) run on every sample.
  template <class Step>
  void each(const Step& step) {
    static_assert(sizeof step <= sizeof queue[0].captures && alignof(Step) <= alignof(double));
    auto run = [](const void* captures, Sample& sample)
                   __attribute__((noinline)) { (*(const Step*)captures)(sample); };
    if (total == 1) return is_stopped() ? void() : run(&step, first);
    if (queued == MOST_QUEUED) finish();
    queue[queued].run = run;
    __builtin_memcpy(queue[queued++].captures, &step, sizeof step);
  }

  // Runs the queued steps, and returns a sample from which to read what all have in common.
  Sample& finish() {
    if (queued == 0) return first;
    team.each(total, own, [&](Index f, Workspace& space) {
      Sample& sample = (*this)[f];
      sample.network.own = &space;
      for (Index q = 0; q < queued; ++q) queue[q].run(queue[q].captures, sample);
    });
    queued = 0;
    return first;
  }

  // Runs visit(rows, tx, workspace) for each transmitter of each subband.
  template <class Visit>
  void each_subband(const Visit& visit) {
    const Index count = finish().network.transmitters;
    team.each((total + subband - 1) / subband * count, own, [&](Index item, Workspace& space) {
      const Index from = item / count * subband;
      visit(Range{from, min(from + subband, total)}, item % count, space);
    });
  }

  // network.samples.Samples.mean, in place on the `Values` that of(sample) gives.
  template <class Of>
  void mean(Of of) {
    average(total, of);
  }

  // network.samples.Samples.over_draws
  template <class Of>
  void over_draws(Of of) {
    average(hardening ? total : 1, of);
  }

  // network.samples.Samples.over_stream
  template <class Of>
  void over_stream(Of of) {
    average(stream_span(), of);
  }

 private:
  static constexpr Index MOST_QUEUED = 24;
  struct Queued {
    void (*run)(const void* captures, Sample& sample);
    double captures[12];
  };

  const Index band, combs;
  Index first_row = 0;
  Team& team;
  Workspace& own;
  Sample first;
  Sample* others;
  Queued queue[MOST_QUEUED];
  Index queued = 0;

  void average(Index span, Values (*of)(Sample&, const void*), const void* context) {
    constexpr Index PIECE = 256;
    finish();
    for (Index from = 0; from < total && !is_stopped(); from += span) {
      const Index to = min(from + span, total);
      const Index count = of((*this)[from], context).count;
      for (Index start = 0; start < count; start += PIECE) {
        const Index length = min(PIECE, count - start);
        double sums[PIECE];
        clear(sums, length);
        for (Index f = from; f < to; ++f) {
          const Real* values = of((*this)[f], context).data + start;
          for (Index e = 0; e < length; ++e) sums[e] += values[e];
        }
        for (Index e = 0; e < length; ++e) sums[e] /= double(to - from);
        for (Index f = from; f < to; ++f) {
          Real* values = of((*this)[f], context).data + start;
          for (Index e = 0; e < length; ++e) values[e] = Real(sums[e]);
        }
      }
    }
  }

  template <class Of>
  INLINE void average(Index span, const Of& of) {
    if (span > 1)
      average(span, [](Sample& s, const void* given) { return (*(const Of*)given)(s); }, &of);
  }
};
