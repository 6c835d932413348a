"""Coherent groups: which APs share a phase, and so may send the same streams."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.indexing import added, along, selected
from ..support.checks import InputError, as_tensor, fixed_numbers, refuse_where, require_choice

MODES = ("ncjt", "partial", "cjt")


class Groups(NamedTuple):
    """The coherent groups of a problem.

    Attributes:
        of_aps: the group of each AP [I], numbered from 0 in the order of their first APs.
        total: the number of groups.
        labels: what the user calls each AP's group.
    """

    of_aps: Tensor
    total: int
    labels: tuple[int, ...]

    @classmethod
    def of(cls, labels: Sequence[int], device: torch.device | str) -> "Groups":
        """Number the groups that a user's `labels` describe."""
        numbers: dict[int, int] = {}
        of_aps = [numbers.setdefault(label, len(numbers)) for label in labels]
        return cls(torch.tensor(of_aps, device=device), len(numbers), tuple(labels))

    @classmethod
    def uniform(cls, aps: int, together: bool, device: torch.device) -> "Groups":
        """One group of all APs if they are `together`, and otherwise one for each."""
        of_aps = torch.arange(aps, device=device)
        return cls(of_aps * 0, 1, (0,) * aps) if together else cls(of_aps, aps, tuple(range(aps)))

    @property
    def sizes(self) -> list[int]:
        """The number of APs in each group."""
        sizes = dict.fromkeys(self.labels, 0)
        for label in self.labels:
            sizes[label] += 1
        return [*sizes.values()]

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
        return Groups.uniform(len(self.labels), mode == "cjt", self.of_aps.device)

    def sum(self, values: Tensor) -> Tensor:
        """Add up each group's APs: [B, I, ...] → [B, G, ...]."""
        if self.total == self.of_aps.shape[0]:
            return values
        return added(values, 1, self.of_aps, self.total)

    def max(self, values: Tensor) -> Tensor:
        """The largest of each group's values, which are not negative: [B, I, ...] → [B, G, ...]."""
        zeros = values.new_zeros(len(values), self.total, *values.shape[2:])
        return zeros.scatter_reduce(1, along(self.of_aps, 1, values), values, "amax")

    def any(self, mask: Tensor) -> Tensor:
        """Whether a mask holds at any AP of each group: [B, I, ...] → [B, G, ...]."""
        return self.sum(mask.int()) > 0

    def at_aps(self, values: Tensor) -> Tensor:
        """Give each AP the values of its group: [B, G, ...] → [B, I, ...]."""
        return values if self.total == self.of_aps.shape[0] else selected(values, 1, self.of_aps)


def checked_groups(coherent: Any, aps: int, device: torch.device) -> tuple[Tensor, Groups]:
    """Check the argument `coherent`, and return it as one integer per AP, with its groups."""
    if coherent is None or isinstance(coherent, bool):
        groups = Groups.uniform(aps, bool(coherent), device)
        return groups.of_aps, groups
    given = as_tensor("coherent", coherent)
    if given.dtype == torch.bool and given.ndim == 0:
        return checked_groups(bool(given), aps, device)
    if given.dtype == torch.bool or given.is_complex() or given.shape != (aps,):
        found = f"has shape {list(given.shape)}" if given.ndim else f"is {given.item()}"
        raise InputError(
            f"coherent {'holds True and False' if given.dtype == torch.bool else found}, but it "
            f"must be True, False or one integer for each of the {aps} APs, equal within a group"
        )
    if given.is_floating_point():
        whole = given.isfinite() & (given == given.round())
        refuse_where("coherent", given, ~whole, "it must be a whole number")
    groups = Groups.of(fixed_numbers("coherent", coherent, given.detach().long()), device)
    return torch.tensor(groups.labels, device=device), groups
