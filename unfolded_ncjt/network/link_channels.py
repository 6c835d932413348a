"""The channels of transmitters and of links, formed from those of the APs when first needed.

They are several times as large as the APs' own, and change with every price. The compiled path
forms its own, so a solver that runs there never needs them.
"""

from torch import Tensor

from ..numerics.indexing import taken
from ..support.derivatives import is_followed
from ..support.tracing import cached_attribute
from .budgets import Budgets
from .links import Links


class LinkChannels:
    """The channels F [B, I, K, N, R] of the APs, their errors ε [B, I, K], and who uses them.

    Where there are `budgets`, the `links` are those of their transmitters, and what is formed here
    includes their prices w: F / √w and ε / w.
    """

    def __init__(
        self, of_aps: Tensor, ap_error: Tensor | None, links: Links, budgets: Budgets | None = None
    ) -> None:
        self.of_aps, self.ap_error, self.links, self.budgets = of_aps, ap_error, links, budgets
        # The first use might come while gradients are off.
        if is_followed(of_aps, ap_error, budgets and budgets.prices):
            self.served, self.error  # noqa: B018

    def take(self, index: Tensor) -> "LinkChannels":
        """Those of the networks at `index`."""
        budgets = self.budgets and self.budgets.take(index)
        links = budgets.transmitters.links if budgets else self.links.take(index)
        error = None if self.ap_error is None else taken(self.ap_error, index)
        return LinkChannels(self.of_aps[index], error, links, budgets)

    def with_budgets(self, budgets: Budgets) -> "LinkChannels":
        """The same channels, at the transmitters and the prices of `budgets`."""
        return LinkChannels(self.of_aps, self.ap_error, budgets.transmitters.links, budgets)

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """(B, T, K, N, R) of the transmitters' channels."""
        rows, aps, ues, antennas, rank = self.of_aps.shape
        if self.budgets is None:
            return rows, aps, ues, antennas, rank
        _, transmitters, places = self.budgets.transmitters.members.shape
        return rows, transmitters, ues, antennas, places * rank

    @cached_attribute
    def of_transmitters(self) -> Tensor:
        """[B, T, K, N, R]."""
        if self.budgets is None:
            return self.of_aps
        scale = self.budgets.prices.rsqrt().to(self.of_aps.dtype)[:, :, None, None]
        return self.budgets.transmitters.gather(self.of_aps * scale)

    @cached_attribute
    def served(self) -> Tensor:
        """The channel in each slot [B, K, L, N, R]."""
        return self.links.pack(self.of_transmitters)

    @cached_attribute
    def error(self) -> Tensor | None:
        """ε [B, I, K], or with `budgets` that of each direction, [B, T, K, R]."""
        if self.budgets is None or self.ap_error is None:
            return self.ap_error
        return self.budgets.transmitters.gather(
            self.ap_error[..., None] / self.budgets.prices[:, :, None]
        )
