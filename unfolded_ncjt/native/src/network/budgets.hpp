// Shared budgets and their prices: network.budgets and network.priced_beams.
#pragma once
#include "beams.hpp"

// The arrays of network.budgets.Budgets.
struct BudgetArrays {
  const Index *members, *group_of_transmitter, *group_of_ap;
  const Real* limits;  // may be null
  const Real* first_prices;
  Real* prices;  // in and out
};

// network.budgets.Budgets, for one network. Its arrays hold `width` places for each AP, which is
// one unless its antennas have limits. A new price is applied to the network's channels in place.
struct Budgets {
  const BudgetArrays& arrays;
  Network& network;
  const Index width, size;
  const Real* limits = nullptr;
  Real *first_prices, *prices, *powers, *next, *gains, *totals;

  Budgets(const BudgetArrays& arrays, Network& network, Arena& arena)
      : arrays(arrays),
        network(network),
        width(arrays.limits ? network.width : 1),
        size(network.is_shared * network.aps * width) {
    Real** const values[] = {&first_prices, &prices, &powers, &next, &gains};
    for (Real** each : values) *each = arena.take<Real>(size);
    totals = arena.take<Real>(network.groups);
  }

  void load(Index index) {
    network.members = arrays.members + index * network.transmitters * network.places;
    limits = arrays.limits ? arrays.limits + index * size : nullptr;
    for (Index place = 0; place < size; ++place) {
      const Index entry = (index * size + place) * (network.width / width);
      first_prices[place] = arrays.first_prices[entry];
      prices[place] = arrays.prices[entry];
      gains[place] = 1 / root(prices[place]);
    }
  }

  // Call after `load`, once the transmitter has the channels of its APs.
  void apply_first_prices(Index tx, Workspace& space) const {
    for (Index v = 0; v < network.vectors(tx); ++v) network.inverse_prices_of(tx)[v] = splat(1);
    network.scale_directions(tx, gather(tx, gains, space));
  }

  // In place of `load`, for a network that has no prices yet. They are all 1.
  void begin(Index index) {
    limits = arrays.limits ? arrays.limits + index * size : nullptr;
    for (Index place = 0; place < size; ++place) prices[place] = 1;
    for (Index v = 0; v < network.transmitters * vectors_for(network.max_rank); ++v)
      network.inverse_prices[v] = splat(1);
  }

  // Fills `powers` with those of matched beams, for the energy of each link in `link_gains`.
  void measure_matched(Vector* link_gains) {
    Vector* sums = network.own->diagonal;
    clear(powers, size);
    for (Index tx = 0; tx < network.transmitters; ++tx) {
      clear(sums, network.vectors(tx));
      for (Index l = network.links_of(tx).from; l < network.links_of(tx).to; ++l) {
        const Real gain = network.of_link(link_gains, network.links[l]);
        const Matrix rows = network.adjoint(network.links[l]);
        for (Index a = 0; gain > TINY && a < network.n; ++a)
          for (Index v = 0; v < network.vectors(tx); ++v)
            sums[v] += norm(rows.load(a, v)) * (1 / gain);
      }
      add_powers(tx, sums);
    }
  }

  // The prices that would bring those `powers` onto the budgets become the first.
  void set_first_prices() {
    for (Index first = 0; first < size; first += width) water_level(first);
    normalised();
    for (Index place = 0; place < size; ++place) next[place] = max(next[place], LEAST_PRICE);
    normalised();
    copy(first_prices, next, size);
    set_prices(next, nullptr);
  }

  // The price of an AP's direction d.
  INLINE Real price(Index ap, Index d) const { return prices[ap * width + (limits ? d : 0)]; }

  void save(Index index) const {
    Real* entry = arrays.prices + index * network.aps * network.width;
    for (Index ap = 0; ap < network.aps; ++ap)
      for (Index d = 0; d < network.width; ++d) *entry++ = price(ap, d);
  }

  // Calls visit(first, count, place) for each run of a transmitter's directions that has one place.
  template <class Visit>
  INLINE void each_run(Index tx, Visit visit) const {
    const Index* members = network.members + tx * network.places;
    sized(network.width / width, [&, rank = network.ranks[tx], width = width](auto count) {
      for (Index r = 0, j = 0; r < rank; ++j)
        for (Index d = 0; d < width; ++d, r += count) visit(r, count, members[j] * width + d);
    });
  }

  // Adds the `sums` of a transmitter's directions to the `powers`.
  void add_powers(Index tx, const Vector* sums) {
    each_run(tx, [=, powers = powers](Index first, auto count, Index place) {
      Real total = 0;
      for (Index r = 0; r < count; ++r) total += lane(sums, first + r);
      powers[place] += total;
    });
  }

  // network.transmitters.Transmitters.gather, for one transmitter and into the workspace.
  const Vector* gather(Index tx, const Real* values, Workspace& space) const {
    clear(space.diagonal, network.vectors(tx));
    each_run(tx, [=, out = space.diagonal](Index first, auto count, Index place) {
      const Real value = values[place];
      for (Index r = 0; r < count; ++r) lane(out, first + r) = value;
    });
    return space.diagonal;
  }

  // Fills `powers`, as in network.budgets.Budgets.powers.
  void measure(const Beams& beams) {
    Vector* sums = network.own->diagonal;
    clear(powers, size);
    for (Index tx = 0; tx < network.transmitters; ++tx) {
      beams.direction_powers(tx, sums);
      add_powers(tx, sums);
    }
    for (Index place = 0; place < size; ++place) powers[place] /= prices[place];
  }

  // Puts each direction's load in `gains`, and its first price over its price in `next`.
  void find_loads() const {
    for (Index first = 0; first < size; first += width) {
      Real total = 0;
      for (Index place = first; place < first + width; ++place) total += powers[place];
      for (Index place = first; place < first + width; ++place) {
        gains[place] = limits ? max(total, powers[place] / (limits[place] + RATIO_FLOOR)) : total;
        next[place] = first_prices[place] / prices[place];
      }
    }
  }

  // network.budgets.limiting_gains, into `gains`.
  void limiting_gains() {
    for (Index first = 0; first < size; first += width) {
      Real total = 0;
      for (Index place = first; place < first + width; ++place) {
        gains[place] = limits && powers[place] > limits[place] ? limits[place] / powers[place] : 1;
        total += gains[place] * powers[place];
      }
      for (Index place = first; place < first + width; ++place)
        gains[place] = root(gains[place] / max<Real>(total, 1));
    }
  }

  // Gives each group the least of its `gains`.
  void least_gains() {
    auto least = [this](Index place) -> Real& { return totals[arrays.group_of_ap[place / width]]; };
    for (Index group = 0; group < network.groups; ++group) totals[group] = 1;
    for (Index place = 0; place < size; ++place) least(place) = min(least(place), gains[place]);
    for (Index place = 0; place < size; ++place) gains[place] = least(place);
  }

  // network.budgets.scaled, by `gains`.
  void scaled(Beams& beams) const {
    network.each_transmitter([&](Index tx, Workspace& space) {
      const Vector* factors = gather(tx, gains, space);
      const Range links = network.links_of(tx);
      for (Index row = links.from * network.n; row < links.to * network.n; ++row)
        beams.rows.scale(row, network.vectors(tx), factors);
    });
    beams.update_powers();
  }

  // The work of `repriced`, once the `powers` are measured. `previous` and `kept` may be
  // null.
  void move_prices(Beams& beams, Beams* previous, Beams* kept, Real length, bool as_whole) {
    limiting_gains();
    updated_prices(length);
    if (as_whole) least_gains();
    for (Index place = 0; place < size; ++place) gains[place] *= root(next[place] / prices[place]);
    scaled(beams);
    if (previous) scaled(*previous);
    set_prices(next, kept);
  }

  // Puts the network at other prices, and the beams in `kept` too, unless that is null.
  void set_prices(const Real* wanted, Beams* kept) {
    if (!network.is_shared) return;
    for (Index place = 0; place < size; ++place) gains[place] = root(prices[place] / wanted[place]);
    network.each_transmitter([&](Index tx, Workspace& space) {
      network.scale_directions(tx, gather(tx, gains, space));
    });
    for (Index place = 0; kept && place < size; ++place) gains[place] = 1 / gains[place];
    if (kept) scaled(*kept);
    copy(prices, wanted, size);
  }

  // network.budgets.Budgets.updated_prices, from `powers` and `gains` into `next`.
  void updated_prices(Real length) {
    for (Index first = 0; first < size; first += width) water_level(first);
    normalised();
    for (Index first = 0; first < size; first += LANES) {
      const Index count = min<Index>(LANES, size - first);
      Vector step = splat(1);
      for (Index i = 0; i < count; ++i) step[i] = max(next[first + i] / prices[first + i], TINY);
      step = clamp(raised(step, length), 1 / LARGEST_PRICE_STEP, LARGEST_PRICE_STEP);
      for (Index place = first; place < first + count; ++place) {
        const Real least = PRICE_PER_EXCESS * (1 - gains[place]) * first_prices[place];
        next[place] = max(prices[place] * step[place - first], max(least, LEAST_PRICE));
      }
    }
    normalised();
  }

  // network.budgets.water_level for the AP whose directions begin at `first`, into `next`. Each
  // pass finds more antennas full, so no sorting is needed.
  void water_level(Index first) {
    auto demand = [&](Index place) { return prices[place] * prices[place] * powers[place]; };
    auto own = [&](Index place) {
      return limits && limits[place] > 0 ? demand(place) / limits[place] : 0;
    };
    Real level = 0;
    for (Index place = first; place < first + width; ++place) level += demand(place);
    for (Index pass = 0; limits && pass < width; ++pass) {
      Real rest = 0, room = 1;
      for (Index place = first; place < first + width; ++place) {
        if (own(place) > level)
          room -= limits[place];
        else
          rest += demand(place);
      }
      if (!(room > LEAST_ROOM && rest / room < level)) break;
      level = rest / room;
    }
    for (Index place = first; place < first + width; ++place)
      next[place] = root(max(own(place), level));
  }

  // network.budgets.Budgets.normalised, on `next`.
  void normalised() {
    clear(totals, network.groups);
    for (Index ap = 0; ap < network.aps; ++ap) {
      const Real* own = next + ap * width;
      Real least = own[0], above = 0;
      for (Index d = 1; d < width; ++d) least = min(least, own[d]);
      for (Index d = 0; limits && d < width; ++d)
        above += limits[ap * width + d] * (own[d] - least);
      totals[arrays.group_of_ap[ap]] += least + above;
    }
    for (Index ap = 0; ap < network.aps; ++ap) {
      const Real total = max(totals[arrays.group_of_ap[ap]], TINY);
      for (Index d = 0; d < width; ++d) next[ap * width + d] /= total;
    }
  }
};
