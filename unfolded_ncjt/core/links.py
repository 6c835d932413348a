"""Where the serving links are kept, so that no work is spent on the others."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..support.checks import few_values


def most_links(serving: Tensor) -> tuple[int, int]:
    """The most links at any AP and at any UE of a mask [..., I, K]. It reads from the device."""
    if serving.is_meta:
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


class Links:
    """The links in `serving` [B, I, K], stored in slots.

    A slot is a place for one link. Each UE has L of them, where L is the most APs that serve any
    UE, so values of links are [B, K, L, ...]. For work with an AP's own matrices they are
    rearranged to [B, I, S, ...], where S is the most UEs that an AP serves. Either way, links keep
    the order of their other ends, and spare slots are empty.
    """

    def __init__(self, serving: Tensor, per_transmitter: int, per_ue: int) -> None:
        self.serving = serving
        self.per_transmitter = per_transmitter
        self.per_ue = per_ue

    @classmethod
    def of(cls, serving: Tensor) -> "Links":
        """Store the links of a mask in as few slots as will do."""
        return cls(serving, *most_links(serving))

    def take(self, index: Tensor) -> "Links":
        """The links of the networks at `index`, in the same slots."""
        return Links(self.serving[index], self.per_transmitter, self.per_ue)

    @property
    def slots(self) -> int:
        """The number of slots per network, in the larger of the two arrangements."""
        _, aps, ues = self.serving.shape
        return max(aps * self.per_transmitter, ues * self.per_ue)

    @cached_property
    def ap(self) -> Tensor:
        """The AP in each slot [B, K, L]. An empty slot names one that does not serve the UE."""
        return _members(self.serving.mT, self.per_ue)

    @cached_property
    def used(self) -> Tensor:
        """Whether each slot holds a link [B, K, L]."""
        return self.serving.mT.gather(2, self.ap)

    @cached_property
    def slot(self) -> Tensor:
        """The slot of each link [B, I, K]; −1 where there is no link."""
        return torch.where(self.serving, _places(self.serving.mT, self.per_ue).mT, -1)

    @cached_property
    def interfering(self) -> Tensor:
        """For each UE, the slots that hold the links of the others [B, K, K, L]."""
        others = ~torch.eye(self.serving.shape[2], dtype=torch.bool, device=self.serving.device)
        return self.used[:, None] & others[..., None]

    def pack(self, values: Tensor) -> Tensor:
        """[B, I, K, ...] → [B, K, L, ...], with zeros in the empty slots."""
        return masked(_rows(values.flatten(0, 2), self._dense_rows), self.used)

    def unpack(self, values: Tensor) -> Tensor:
        """[B, K, L, ...] → [B, I, K, ...], with zeros for the links that have no slot."""
        dense = values.new_zeros(self.serving.numel(), *values.shape[3:])
        dense.index_copy_(0, self._dense_rows.flatten(), values.flatten(0, 2))
        return dense.unflatten(0, self.serving.shape)

    def of_group(self, values: Tensor) -> Tensor:
        """Give each slot the values of its AP: [B, I, ...] → [B, K, L, ...]."""
        return _rows(values.flatten(0, 1), self._ap_rows)

    def sum_by_group(self, values: Tensor) -> Tensor:
        """Add up each AP's slots, the empty ones holding zeros: [B, K, L, ...] → [B, I, ...]."""
        batch, aps, _ = self.serving.shape
        sums = values.new_zeros(batch * aps, *values.shape[3:])
        return sums.index_add_(0, self._ap_rows.flatten(), values.flatten(0, 2)).unflatten(
            0, (batch, aps)
        )

    def by_transmitter(self, values: Tensor) -> Tensor:
        """[B, K, L, ...] → [B, I, S, ...], with zeros in the empty slots."""
        rows, used = self._to_aps
        return masked(_rows(values.flatten(0, 2), rows), used)

    def by_ue(self, values: Tensor) -> Tensor:
        """[B, I, S, ...] → [B, K, L, ...], with zeros in the empty slots."""
        return masked(_rows(values.flatten(0, 2), self._to_ues), self.used)

    def at_transmitters(self, apply: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
        """Map the columns of `matrices` [B, K, L, R, N] by a function of each AP's [B, I, R, S·N].

        Empty slots are not cleared, on the way there or back. They hold some other link's values.
        """
        at_aps = _rows(matrices.mT.flatten(0, 2), self._to_aps[0]).flatten(2, 3).mT
        mapped = apply(at_aps).mT
        return _rows(mapped.reshape(-1, matrices.shape[-1], mapped.shape[-1]), self._to_ues).mT

    @cached_property
    def _ap_rows(self) -> Tensor:
        batch, aps, _ = self.serving.shape
        return self.ap + _offsets(batch, aps, self.ap)[:, None, None]

    @cached_property
    def _dense_rows(self) -> Tensor:
        ues = self.serving.shape[2]
        return self._ap_rows * ues + _offsets(ues, 1, self.ap)[:, None]

    @cached_property
    def _to_aps(self) -> tuple[Tensor, Tensor]:
        batch, _, ues = self.serving.shape
        ue = _members(self.serving, self.per_transmitter)
        rows = self.slot.clamp(min=0) + _offsets(batch * ues, self.per_ue, ue).view(batch, 1, ues)
        return rows.gather(2, ue), self.serving.gather(2, ue)

    @cached_property
    def _to_ues(self) -> Tensor:
        place = _places(self.serving, self.per_transmitter).mT.gather(2, self.ap)
        return self._ap_rows * self.per_transmitter + place * self.used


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


def _rows(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)
