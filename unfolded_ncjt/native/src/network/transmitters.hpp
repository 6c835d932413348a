// Joining the coherent APs that serve a UE into one array: network.transmitters.
#pragma once
#include "network.hpp"

// network.transmitters.Transmitters, for one network. Those of a group are in the order of their
// first UEs, which changes nothing but the rounding.
struct Transmitters {
  // Where an AP's part of a UE's beams is: in that link, from that place on. -1 is no link.
  struct Part {
    Index link, place;
  };

  Network& network;
  Index *members, *groups, *by_group, *first_of_group;
  bool* served;  // [T, K]
  Part* parts;   // [I, K]

  Transmitters(Network& network, const Index* group_of_ap, Arena& arena) : network(network) {
    const Index count = network.is_shared * network.transmitters;
    members = arena.take<Index>((count + 1) * network.places);
    groups = arena.take<Index>(count);
    by_group = arena.take<Index>(network.aps);
    first_of_group = arena.take<Index>(network.groups + 1);
    served = arena.take<bool>(count * network.ues);
    parts = arena.take<Part>(network.is_shared * network.aps * network.ues);
    if (!members || !network.is_shared) return;
    for (Index group = 0, place = 0; group <= network.groups; ++group) {
      first_of_group[group] = place;
      for (Index ap = 0; ap < network.aps; ++ap)
        if (group_of_ap[ap] == group) by_group[place++] = ap;
    }
  }

  // network.transmitters.Transmitters.of. It gives the network their groups and their links.
  void of(const bool* serving) {
    const Index ues = network.ues, aps = network.aps, places = network.places;
    clear(served, network.transmitters * ues);
    Index count = 0;
    for (Index group = 0; group < network.groups; ++group)
      for (Index ue = 0, first = count; ue < ues; ++ue) {
        Index *own = members + count * places, size = 0;
        for (Index i = first_of_group[group]; i < first_of_group[group + 1] && size < places; ++i)
          if (serving[by_group[i] * ues + ue]) own[size++] = by_group[i];
        if (size == 0) continue;
        while (size < places) own[size++] = aps;
        Index tx = first;
        while (__builtin_memcmp(members + tx * places, own, places * sizeof(Index))) ++tx;
        if (tx == network.transmitters) continue;  // only if `serving` was changed meanwhile
        if (tx == count) groups[count++] = group;
        served[tx * ues + ue] = true;
      }
    for (Index tx = count; tx < network.transmitters; ++tx) {
      groups[tx] = network.groups - 1;
      for (Index j = 0; j < places; ++j) members[tx * places + j] = aps;
    }
    network.members = members;
    network.set_groups(groups);
    network.set_links(served, [](Index, Index) { return true; });
    for (Index part = 0; part < aps * ues; ++part) parts[part].link = -1;
    for (Index l = 0; l < network.link_count; ++l) {
      const Link& link = network.links[l];
      const Index* own = members + link.tx * places;
      for (Index j = 0; j < places && own[j] < aps; ++j) parts[own[j] * ues + link.ue] = {l, j};
    }
  }
};
