"""Coherent groups: which APs share a phase, and so may send the same streams."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.checks import InputError, as_tensor, refuse_where, require_choice

MODES = ("ncjt", "partial", "cjt")


class Groups(NamedTuple):
    """The group of each AP [I], numbered from 0 to `total` − 1 in the order of their first APs."""

    of_aps: Tensor
    total: int

    @classmethod
    def of(cls, labels: Tensor) -> "Groups":
        """Number the groups that a user's `labels` [I] describe."""
        numbers: dict[int, int] = {}
        of_aps = [numbers.setdefault(label, len(numbers)) for label in labels.tolist()]
        return cls(labels.new_tensor(of_aps), len(numbers))

    @property
    def mode(self) -> str:
        """The kind of transmission, one of `MODES`."""
        if self.total == self.of_aps.shape[0]:
            return "ncjt"
        return "cjt" if self.total == 1 else "partial"

    def in_mode(self, mode: str | None) -> "Groups":
        """The groups that a `mode` stands for. None and "partial" stand for these."""
        if mode is not None:
            require_choice("mode", mode, MODES)
        if mode in (None, self.mode):
            return self
        if mode == "partial":
            raise InputError(
                'the mode is "partial", but the problem is not partly coherent; give it the groups '
                "as Problem(..., coherent=groups)"
            )
        if mode == "cjt":
            return Groups(torch.zeros_like(self.of_aps), 1)
        return Groups(torch.arange(len(self.of_aps), device=self.of_aps.device), len(self.of_aps))

    def sum(self, values: Tensor) -> Tensor:
        """Add up each group's APs: [B, I, ...] → [B, G, ...]."""
        if self.total == self.of_aps.shape[0]:
            return values
        sums = values.new_zeros(len(values), self.total, *values.shape[2:])
        return sums.index_add_(1, self.of_aps, values)

    def max(self, values: Tensor) -> Tensor:
        """The largest of each group's values, which are not negative: [B, I, ...] → [B, G, ...]."""
        index = self.of_aps.view(1, -1, *[1] * (values.ndim - 2)).expand_as(values)
        zeros = values.new_zeros(len(values), self.total, *values.shape[2:])
        return zeros.scatter_reduce(1, index, values, "amax")

    def any(self, mask: Tensor) -> Tensor:
        """Whether a mask holds at any AP of each group: [B, I, ...] → [B, G, ...]."""
        return self.sum(mask.int()) > 0

    def at_aps(self, values: Tensor) -> Tensor:
        """Give each AP the values of its group: [B, G, ...] → [B, I, ...]."""
        return values if self.total == self.of_aps.shape[0] else values.index_select(1, self.of_aps)


def checked_groups(coherent: Any, aps: int, device: torch.device) -> tuple[Tensor, Groups]:
    """Check the argument `coherent`, and return it as one integer per AP, with its groups."""
    given = None if coherent is None or coherent is False else as_tensor("coherent", coherent)
    if given is None or (given.dtype == torch.bool and given.ndim == 0):
        together = given is not None and bool(given)
        labels = torch.arange(aps, device=device)
        labels = labels * 0 if together else labels
        return labels, Groups(labels, 1 if together else aps)
    if given.dtype == torch.bool or given.is_complex() or given.shape != (aps,):
        found = f"has shape {list(given.shape)}" if given.ndim else f"is {given.item()}"
        raise InputError(
            f"coherent {'holds True and False' if given.dtype == torch.bool else found}, but it "
            f"must be True, False or one integer for each of the {aps} APs, equal within a group"
        )
    if given.is_floating_point():
        whole = given.isfinite() & (given == given.round())
        refuse_where("coherent", given, ~whole, "it must be a whole number")
    labels = given.detach().long()
    of_aps, total = Groups.of(labels)
    return labels.to(device, copy=True), Groups(of_aps.to(device), total)
