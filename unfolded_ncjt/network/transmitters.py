"""Transmitters: the APs of one coherent group that serve one UE, taken as one large array.

UEs that the same APs serve share a transmitter, and so its matrix and its factor. Under NCJT a
transmitter is an AP, and none of this is needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.indexing import rows_added, rows_at
from ..support.tracing import is_readable, is_traced
from .groups import Groups
from .links import Links, TransmitterSizes, masked, most_links

CODE_PRIME = 2**31 - 1
CODE_SEEDS = (1_103_515_245, 1_664_525, 22_695_477)


class Transmitters(NamedTuple):
    """The T transmitters of each network, sorted by group. Each has J places for APs.

    Attributes:
        members: the AP in each place [B, T, J]. A spare place holds I, one past the last AP.
        links: those between transmitters and UEs.
        aps: I.
    """

    members: Tensor
    links: Links
    aps: int

    @classmethod
    def of(cls, of_aps: Links, groups: Groups) -> "Transmitters":
        """Find the transmitters of the links `of_aps`. It reads their sizes, unless known."""
        serving = of_aps.serving
        batch, aps, ues = serving.shape
        # Equal sets of APs are recognised by the sum of their random codes.
        keys = groups.sum(serving * _codes(aps, serving.device)[:, None])
        ordered, order = keys.sort(dim=2)
        is_new = ordered != torch.nn.functional.pad(ordered, (1, 0))[..., :-1]
        numbers = is_new.flatten(1).cumsum(1).view_as(keys) - 1
        sizes = groups.sum(serving.long())
        known = of_aps.transmitter_sizes
        if known is None and is_traced(serving):
            known = room_for_any(groups, ues, of_aps.per_ue)
        count, places = known[:2] if known else [max(int(x.max()), 1) for x in (numbers + 1, sizes)]
        of_pairs = torch.where(keys > 0, numbers.scatter(2, order, numbers), count)
        served = serving.new_zeros(batch, count + 1, ues).scatter(1, of_pairs, True)[:, :count]

        by_group = groups.of_aps.argsort(stable=True)
        passed = serving[:, by_group].cumsum(1)[:, by_group.argsort()]
        place = passed - 1 - groups.at_aps(sizes.cumsum(1) - sizes)
        target = torch.where(serving, groups.at_aps(of_pairs) * places + place, count * places)
        each_ap = torch.arange(aps, device=serving.device)[:, None].expand_as(serving)
        members = target.new_full((batch, (count + 1) * places), aps)
        members = members.scatter(1, target.flatten(1), each_ap.flatten(1))
        members = members.view(batch, -1, places)[:, :count].contiguous()
        # Spare transmitters count to the last group, which keeps the order.
        group = torch.nn.functional.pad(groups.of_aps, (0, 1), value=groups.total - 1)
        grouping = group[members[..., 0]], groups.total
        counts = known[2:] if known else most_links(served)
        return cls(members, Links(served.contiguous(), *counts, grouping, of_aps.samples), aps)

    @property
    def sizes(self) -> TransmitterSizes:
        """The room that they take."""
        _, total, places = self.members.shape
        return TransmitterSizes(total, places, self.links.per_transmitter, self.links.per_ue)

    def take(self, index: Tensor) -> "Transmitters":
        """Those of the networks at `index`."""
        return Transmitters(self.members[index], self.links.take(index), self.aps)

    def gather(self, values: Tensor, spare: float = 0.0) -> Tensor:
        """Put each transmitter's APs side by side: [B, I, ..., R] → [B, T, ..., J·R]."""
        padded = torch.cat([values, torch.full_like(values[:, :1], spare)], 1)
        return rows_at(padded.flatten(0, 1), self._rows(self.members)).movedim(2, -2).flatten(-2)

    def sum_by_ap(self, values: Tensor) -> Tensor:
        """Add up what the transmitters have of each AP: [B, T, J·R] → [B, I, R]."""
        rows = values.reshape(self.members.numel(), -1)
        sums = rows_added(rows, self._rows(self.members), len(values) * (self.aps + 1))
        return sums.unflatten(0, (len(values), -1))[:, :-1]

    def pack(self, values: Tensor) -> Tensor:
        """Stack the links of each transmitter: [B, I, K, R, N] → [B, K, L, J·R, N]."""
        rows, used = self._link_rows()
        return masked(rows_at(values.flatten(0, 2), rows), used).flatten(3, 4)

    def unpack(self, beams: Tensor) -> Tensor:
        """Undo `pack`, with zeros for the links that do not serve."""
        rows, used = self._link_rows()
        parts = masked(beams.unflatten(3, (used.shape[3], -1)), used).flatten(0, 3)
        dense = rows_added(parts, rows, len(beams) * self.aps * beams.shape[1])
        return dense.unflatten(0, (len(beams), self.aps, -1))

    def _rows(self, members: Tensor) -> Tensor:
        networks = torch.arange(len(members), device=members.device)
        return members + networks[:, None, None] * (self.aps + 1)

    def _link_rows(self) -> tuple[Tensor, Tensor]:
        """For each place [B, K, L, J], its row of [B, I, K], and whether it holds a link."""
        aps = self.links.of_transmitter(self.members)
        used = (aps < self.aps) & self.links.used[..., None]
        networks, ues = (torch.arange(size, device=aps.device) for size in aps.shape[:2])
        rows = networks.view(-1, 1, 1, 1) * self.aps + aps * used
        return rows * len(ues) + ues.view(-1, 1, 1), used


def exact_sizes(of_aps: Links, groups: Groups) -> TransmitterSizes:
    """The sizes of the transmitters of these links."""
    return _plain_sizes(of_aps, groups) or Transmitters.of(of_aps, groups).sizes


def room_for(of_aps: Links, groups: Groups) -> TransmitterSizes:
    """Sizes that will do for them, and that take no search."""
    ues = of_aps.serving.shape[2]
    return _plain_sizes(of_aps, groups) or room_for_any(groups, ues, of_aps.per_ue)


def _plain_sizes(of_aps: Links, groups: Groups) -> TransmitterSizes | None:
    _, aps, ues = of_aps.serving.shape
    all_serve = of_aps.per_ue == aps and is_readable(of_aps.serving) and of_aps.serving.all()
    return of_aps.transmitter_sizes or (room_for_all(groups, ues) if all_serve else None)


def room_for_any(groups: Groups, ues: int, cluster_size: int) -> TransmitterSizes:
    """The sizes that will do for any serving sets of up to `cluster_size` APs."""
    per_ue = min(groups.total, cluster_size)
    subsets = sum([min(2**size - 1, ues) for size in groups.sizes])
    places = min(max(groups.sizes), cluster_size)
    return TransmitterSizes(min(subsets, ues * per_ue), places, ues, per_ue)


def room_for_all(groups: Groups, ues: int) -> TransmitterSizes:
    """The sizes where every AP serves every UE, so that each group is one transmitter."""
    return TransmitterSizes(groups.total, max(groups.sizes), ues, groups.total)


def _codes(aps: int, device: torch.device) -> Tensor:
    """Numbers [I] up to 2⁴⁹ that look random: a hash by repeated squaring."""
    codes = torch.arange(1, aps + 1, device=device) * CODE_SEEDS[0]
    for seed in CODE_SEEDS:
        codes = (codes % CODE_PRIME).square() + seed
    return (codes % CODE_PRIME << 18) + codes // CODE_PRIME % 2**18 + 1
