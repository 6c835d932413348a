"""Transmitters: the APs of one coherent group that serve one UE, taken as one large array.

UEs that the same APs serve share a transmitter, and so its matrix and its factor. Under NCJT a
transmitter is an AP, and none of this is needed.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .groups import Groups
from .links import Links, masked, most_links, rows_at
from .samples import NARROWBAND, Samples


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
    def of(cls, serving: Tensor, groups: Groups, samples: Samples = NARROWBAND) -> "Transmitters":
        """Find the transmitters of the links in `serving` [B, I, K]. It reads from the device."""
        batch, aps, ues = serving.shape
        # Equal sets of APs are recognised by the sum of their random codes.
        keys = groups.sum(serving * _codes(aps).to(serving.device)[:, None])
        ordered, order = keys.sort(dim=2)
        is_new = ordered != torch.nn.functional.pad(ordered, (1, 0))[..., :-1]
        numbers = is_new.flatten(1).cumsum(1).view_as(keys) - 1
        sizes = groups.sum(serving.long())
        count, places = (max(int(x.max()), 1) for x in (numbers + 1, sizes))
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
        links = Links(served.contiguous(), *most_links(served), grouping, samples)
        return cls(members, links, aps)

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
        sums = rows.new_zeros(len(values) * (self.aps + 1), rows.shape[1])
        sums = sums.index_add_(0, self._rows(self.members).flatten(), rows)
        return sums.unflatten(0, (len(values), -1))[:, :-1]

    def pack(self, values: Tensor) -> Tensor:
        """Stack the links of each transmitter: [B, I, K, R, N] → [B, K, L, J·R, N]."""
        rows, used = self._link_rows()
        return masked(rows_at(values.flatten(0, 2), rows), used).flatten(3, 4)

    def unpack(self, beams: Tensor) -> Tensor:
        """Undo `pack`, with zeros for the links that do not serve."""
        rows, used = self._link_rows()
        parts = masked(beams.unflatten(3, (used.shape[3], -1)), used).flatten(0, 3)
        dense = parts.new_zeros(len(beams) * self.aps * beams.shape[1], *parts.shape[1:])
        return dense.index_add_(0, rows.flatten(), parts).unflatten(0, (len(beams), self.aps, -1))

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


@functools.cache
def _codes(aps: int) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(0)
    with torch.inference_mode(False):
        return torch.randint(1, 2**50, (aps,), generator=generator, device="cpu")
