"""Where the serving links are kept, so that no work is spent on the others."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.indexing import rows_added, rows_at
from ..support.checks import few_values
from ..support.tracing import cached_attribute, is_traced
from .samples import NARROWBAND, Samples


def most_links(serving: Tensor) -> tuple[int, int]:
    """The most links at any AP and at any UE of a mask [..., I, K].

    It reads from the device. A traced mask may have every link.
    """
    if is_traced(serving):
        return serving.shape[-1], serving.shape[-2]
    aps, ues = serving.shape[-2:]
    if serving.numel() == aps * ues and (listed := few_values(serving)):
        per_transmitter = max(
            [sum(listed[first : first + ues]) for first in range(0, aps * ues, ues)]
        )
        per_ue = max([sum(listed[ue::ues]) for ue in range(ues)])
    else:
        per_transmitter, per_ue = (
            serving.sum(axis, dtype=torch.int16).max().item() for axis in (-1, -2)
        )
    return max(int(per_transmitter), 1), max(int(per_ue), 1)


class TransmitterSizes(NamedTuple):
    """How many transmitters a network has at most, their APs, and the `most_links` of theirs."""

    total: int
    places: int
    per_transmitter: int
    per_ue: int


class Links:
    """The links in `serving` [B, T, K] between transmitters and UEs, stored in slots.

    A slot is a place for one link. Each UE has L of them, where L is the most transmitters that
    serve any UE, so values of links are [B, K, L, ...]. For work with a transmitter's own matrices
    they are rearranged to [B, T, S, ...], where S is the most UEs that one serves. Either way,
    links keep the order of their other ends, and spare slots are empty.

    The transmitters of a group share a budget. `grouping` is the group of each [B, T], and the
    number G of groups. Without it, every AP is one transmitter and one group, so T = G = I.
    `samples` says which of the B rows are one network, and so share their budgets too.
    `transmitter_sizes` are those of the transmitters that these APs form, if known beforehand.
    """

    def __init__(
        self,
        serving: Tensor,
        per_transmitter: int,
        per_ue: int,
        grouping: tuple[Tensor, int] | None = None,
        samples: Samples = NARROWBAND,
        transmitter_sizes: TransmitterSizes | None = None,
    ) -> None:
        self.transmitter_sizes = transmitter_sizes
        self.samples = samples
        self.serving = serving
        self.per_transmitter = per_transmitter
        self.per_ue = per_ue
        self.group = None if grouping is None else grouping[0]
        self.groups = serving.shape[1] if grouping is None else grouping[1]

    @classmethod
    def of(cls, serving: Tensor, samples: Samples = NARROWBAND) -> "Links":
        """Store the links of a mask in as few slots as will do."""
        return cls(serving, *most_links(serving), samples=samples)

    def take(self, index: Tensor) -> "Links":
        """The links of the networks at `index`, in the same slots."""
        grouping = None if self.group is None else (self.group[index], self.groups)
        return Links(self.serving[index], self.per_transmitter, self.per_ue, grouping, self.samples)

    @property
    def slots(self) -> int:
        """The number of slots per network, in the larger of the two arrangements."""
        _, aps, ues = self.serving.shape
        return max(aps * self.per_transmitter, ues * self.per_ue)

    @cached_attribute
    def transmitter(self) -> Tensor:
        """The transmitter in each slot [B, K, L]. An empty slot names one that does not serve."""
        return _members(self.serving.mT, self.per_ue)

    @cached_attribute
    def used(self) -> Tensor:
        """Whether each slot holds a link [B, K, L]."""
        return self.serving.mT.gather(2, self.transmitter)

    @cached_attribute
    def slot(self) -> Tensor:
        """The slot of each link [B, I, K]; −1 where there is no link."""
        return torch.where(self.serving, _places(self.serving.mT, self.per_ue).mT, -1)

    @cached_attribute
    def interfering(self) -> Tensor:
        """For each UE, the slots that hold the links of the others [B, K, K, L]."""
        others = ~torch.eye(self.serving.shape[2], dtype=torch.bool, device=self.serving.device)
        return self.used[:, None] & others[..., None]

    @cached_attribute
    def of_subbands(self) -> "Links":
        """The same links with one row for each subband."""
        if self.samples.subband == 1:
            return self
        first = self.samples.of_subbands
        grouping = None if self.group is None else (first(self.group), self.groups)
        return Links(first(self.serving), self.per_transmitter, self.per_ue, grouping)

    def pack(self, values: Tensor) -> Tensor:
        """[B, T, K, ...] → [B, K, L, ...], with zeros in the empty slots."""
        return masked(rows_at(values.flatten(0, 2), self._dense_rows), self.used)

    def unpack(self, values: Tensor) -> Tensor:
        """[B, K, L, ...] → [B, T, K, ...], with zeros for the links that have no slot."""
        dense = rows_added(values.flatten(0, 2), self._dense_rows, self.serving.numel())
        return dense.unflatten(0, self.serving.shape)

    def of_transmitter(self, values: Tensor) -> Tensor:
        """Give each slot the values of its transmitter: [B, T, ...] → [B, K, L, ...]."""
        return rows_at(values.flatten(0, 1), self._transmitter_rows)

    def of_group(self, values: Tensor) -> Tensor:
        """Give each slot the values of its group: [B, G, ...] → [B, K, L, ...]."""
        return rows_at(values.flatten(0, 1), self._group_rows)

    def to_transmitters(self, values: Tensor) -> Tensor:
        """Give each transmitter the values of its group: [B, G, ...] → [B, T, ...]."""
        if self.group is None:
            return values
        offsets = _offsets(len(self.group), self.groups, self.group)
        return rows_at(values.flatten(0, 1), self.group + offsets[:, None])

    def sum_by_transmitter(self, values: Tensor) -> Tensor:
        """Add up each transmitter's slots, if empty ones hold 0: [B, K, L, ...] → [B, T, ...]."""
        return _sums(values, self._transmitter_rows, self.serving.shape[1])

    def sum_by_group(self, values: Tensor) -> Tensor:
        """The same for each group: [B, K, L, ...] → [B, G, ...]."""
        return _sums(values, self._group_rows, self.groups)

    def mean_by_group(self, values: Tensor) -> Tensor:
        """`sum_by_group`, averaged over the samples of the network as its budgets are."""
        return self.samples.mean(self.sum_by_group(values))

    def by_transmitter(self, values: Tensor) -> Tensor:
        """[B, K, L, ...] → [B, T, S, ...], with zeros in the empty slots."""
        rows, used = self._to_transmitters
        return masked(rows_at(values.flatten(0, 2), rows), used)

    def by_ue(self, values: Tensor) -> Tensor:
        """[B, T, S, ...] → [B, K, L, ...], with zeros in the empty slots."""
        return masked(rows_at(values.flatten(0, 2), self._to_ues), self.used)

    def at_transmitters(self, apply: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
        """Map the columns of `matrices` [B, K, L, R, N] by a function of [B, T, R, S·N].

        Empty slots are not cleared, on the way there or back. They hold some other link's values.
        """
        gathered = rows_at(matrices.mT.flatten(0, 2), self._to_transmitters[0]).flatten(2, 3).mT
        mapped = apply(gathered).mT
        return rows_at(mapped.reshape(-1, matrices.shape[-1], mapped.shape[-1]), self._to_ues).mT

    @cached_attribute
    def _transmitter_rows(self) -> Tensor:
        batch, aps, _ = self.serving.shape
        return self.transmitter + _offsets(batch, aps, self.transmitter)[:, None, None]

    @cached_attribute
    def _group_rows(self) -> Tensor:
        if self.group is None:
            return self._transmitter_rows
        offsets = _offsets(len(self.group), self.groups, self.group)
        return self.of_transmitter(self.group) + offsets[:, None, None]

    @cached_attribute
    def _dense_rows(self) -> Tensor:
        ues = self.serving.shape[2]
        return self._transmitter_rows * ues + _offsets(ues, 1, self.transmitter)[:, None]

    @cached_attribute
    def _to_transmitters(self) -> tuple[Tensor, Tensor]:
        batch, _, ues = self.serving.shape
        ue = _members(self.serving, self.per_transmitter)
        rows = self.slot.clamp(min=0) + _offsets(batch * ues, self.per_ue, ue).view(batch, 1, ues)
        return rows.gather(2, ue), self.serving.gather(2, ue)

    @cached_attribute
    def _to_ues(self) -> Tensor:
        place = _places(self.serving, self.per_transmitter).mT.gather(2, self.transmitter)
        return self._transmitter_rows * self.per_transmitter + place * self.used


def masked(values: Tensor, mask: Tensor) -> Tensor:
    """`values` where a mask over their leading axes holds, and zero elsewhere."""
    return values * mask.view(*mask.shape, *[1] * (values.ndim - mask.ndim))


def _members(mask: Tensor, slots: int) -> Tensor:
    """The index along the last axis that each slot stands for. With a slot for each, none moves."""
    if slots == mask.shape[-1]:
        return torch.arange(slots, device=mask.device).expand(mask.shape)
    return mask.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :slots]


def _places(mask: Tensor, slots: int) -> Tensor:
    """The inverse of `_members`, where the mask holds."""
    return _members(mask, slots) if slots == mask.shape[-1] else mask.cumsum(-1) - 1


def _offsets(count: int, stride: int, like: Tensor) -> Tensor:
    return torch.arange(0, count * stride, stride, device=like.device)


def _sums(values: Tensor, rows: Tensor, count: int) -> Tensor:
    return rows_added(values.flatten(0, 2), rows, len(values) * count).unflatten(0, (-1, count))
