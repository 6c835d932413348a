"""Samples of one network: its subcarriers, or draws of its fading.

The iterations keep each sample as one row of their batch, with the F rows of a network adjacent.
What several samples share is the same in each of their rows: the beams of a subband, and a
network's rates, multipliers and score. So a formula for one sample needs only a mean in the places
where the samples meet, and those means are here.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.indexing import selected
from ..support.checks import InputError, require_choice, require_count

BOUNDS = ("instantaneous", "hardening")


class Samples(NamedTuple):
    """How the rows of a batch belong together. With one sample, every method returns its input.

    Attributes:
        total: F, the samples of each network.
        subband: how many adjacent ones share their precoders, at most F.
        hardening: whether a UE knows only the mean of what it receives over the samples.
    """

    total: int = 1
    subband: int = 1
    hardening: bool = False

    @classmethod
    def of(cls, total: int, subband: int, bound: str) -> "Samples":
        """Those of a network of `total` samples, for the arguments `subband` and `bound`."""
        return cls(total, min(int(subband), total), bound == "hardening" and total > 1)

    @property
    def subbands(self) -> int:
        """The subbands of each network. The last may be short."""
        return -(-self.total // self.subband)

    @property
    def share_streams(self) -> bool:
        """Whether a stream spans several samples, which otherwise share only budgets and rates."""
        return self.hardening or self.subband > 1

    @property
    def allocations(self) -> int:
        """How many stream allocations a network has: one per subband, or one under hardening."""
        return 1 if self.hardening else self.subbands

    def mean(self, values: Tensor) -> Tensor:
        """Give each row [B·F, ...] the mean over its network."""
        if self.total == 1:
            return values
        return values.unflatten(0, (-1, self.total)).mean(1).repeat_interleave(self.total, 0)

    def over_draws(self, values: Tensor) -> Tensor:
        """`mean` under hardening, and otherwise the `values` themselves."""
        return self.mean(values) if self.hardening else values

    def over_subband(self, values: Tensor) -> Tensor:
        """Give each row the mean over its subband."""
        return values if self.subband == 1 else self.to_rows(self.subband_means(values))

    def over_stream(self, values: Tensor) -> Tensor:
        """Give each row the mean over the samples that its streams span."""
        return self.mean(values) if self.hardening else self.over_subband(values)

    def any_over_stream(self, mask: Tensor) -> Tensor:
        """Whether a mask holds in any of those samples."""
        return self.over_stream(mask.float()) > 0 if self.share_streams else mask

    def max(self, values: Tensor) -> Tensor:
        """Give each row the largest values of its network. For a mask, that is "any"."""
        if self.total == 1:
            return values
        return values.unflatten(0, (-1, self.total)).amax(1).repeat_interleave(self.total, 0)

    def are_equal(self, values: Tensor) -> Tensor:
        """Whether each row [B·F] is of a network whose rows all have the same `values`."""
        values = values.unflatten(0, (-1, self.total))
        equal = (values[:, 0] == values[:, -1]).flatten(1).all(1)
        if not equal.is_cpu or equal.any():
            equal = (values == values[:, :1]).flatten(1).all(1)
        return equal.repeat_interleave(self.total)

    def subband_means(self, values: Tensor) -> Tensor:
        """[B·F, ...] → [B·subbands, ...]."""
        if self.subband == 1:
            return values
        sums = self._padded(values).sum(2)
        return (sums / self._sizes(sums)).flatten(0, 1)

    def stacked(self, rows: Tensor) -> Tensor:
        """Stack the matrices of each subband: [B·F, ..., n, R] → [B·subbands, ..., subband·n, R].

        They are scaled so that the product XᴴY of two stacks is the mean over the subband.
        """
        if self.subband == 1:
            return rows
        padded = self._padded(rows)
        return (padded * self._sizes(padded).rsqrt()).flatten(0, 1).movedim(1, -3).flatten(-3, -2)

    def to_rows(self, values: Tensor) -> Tensor:
        """Give each row the values of its subband: [B·subbands, ...] → [B·F, ...]."""
        if self.subband == 1:
            return values
        of_samples = torch.arange(self.total, device=values.device) // self.subband
        return selected(values.unflatten(0, (-1, self.subbands)), 1, of_samples).flatten(0, 1)

    def of_subbands(self, values: Tensor) -> Tensor:
        """Undo `to_rows`."""
        if self.subband == 1:
            return values
        return values.unflatten(0, (-1, self.total))[:, :: self.subband].flatten(0, 1)

    def rows_of(self, networks: Tensor) -> Tensor:
        """The rows of the `networks` with these numbers."""
        if self.total == 1:
            return networks
        samples = torch.arange(self.total, device=networks.device)
        return (networks[:, None] * self.total + samples).flatten()

    def in_every_network(self, values: Tensor, rows: int) -> Tensor:
        """Give so many `rows` the `values` [allocations, ...] of their stream allocation."""
        span = self.total if self.hardening else self.subband
        return values[torch.arange(rows, device=values.device) % self.total // span]

    def _padded(self, values: Tensor) -> Tensor:
        """[B·F, ...] → [B, subbands, subband, ...], with zeros after a short last subband."""
        values = values.unflatten(0, (-1, self.total))
        if missing := -self.total % self.subband:
            values = torch.cat([values, torch.zeros_like(values[:, :missing])], 1)
        return values.unflatten(1, (-1, self.subband))

    def _sizes(self, like: Tensor) -> Tensor:
        """The samples in each subband, to broadcast to `like` [B, subbands, ...]."""
        firsts = torch.arange(0, self.total, self.subband, device=like.device)
        sizes = (self.total - firsts).clamp(max=self.subband).to(like.real.dtype)
        return sizes.view(-1, *[1] * (like.ndim - 2))


NARROWBAND = Samples()


def checked_samples(channels: Tensor, subband: Any, bound: Any) -> Samples:
    """Check the arguments `subband` and `bound` against the `channels`."""
    require_count("subband", subband, 1)
    require_choice("bound", bound, BOUNDS)
    if channels.ndim == 6:
        return Samples.of(channels.shape[1], subband, bound)
    if subband > 1 or bound == "hardening":
        asked = f"subband={subband}" if subband > 1 else 'bound="hardening"'
        hint = "; if its first axis holds the samples of one network, give channels[None]"
        raise InputError(
            f"{asked} needs channels of six axes [B, F, I, K, N, M], with F samples of each "
            f"network, but channels has shape {list(channels.shape)}" + hint * (channels.ndim == 5)
        )
    return NARROWBAND
