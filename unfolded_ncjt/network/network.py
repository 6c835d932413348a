"""The form in which every iteration runs. `problem.reduction` makes it."""

from typing import Any, NamedTuple

from torch import Tensor

from ..numerics.indexing import taken
from .budgets import Budgets
from .link_channels import LinkChannels
from .links import Links
from .objectives import Objective
from .samples import Samples


class Network(NamedTuple):
    """A batch of networks with unit noise and unit budgets, which no step changes.

    The stages of a `Layer` and of `unfolded_ncjt.wmmse` get it beside the `State`. Only the
    attribute and the method listed here are public.

    Attributes:
        weights: α [B, K], scaled so that the largest of each network is 1.
    """

    link_channels: LinkChannels  # with the links that may carry streams, and any shared budgets
    weights: Tensor
    stream_limit: Tensor  # N_k [B, K]
    objective: Objective = Objective.SUM  # a fair one leaves out the UEs of weight 0
    backend: str = "torch"  # where `engine.backend` runs its iterations
    origin: Any = None  # the problem and its reduction, for `wmmse.lift`

    def per_link(self, values: Tensor) -> Tensor:
        """Give each link the `values` of its transmitter: [B, T, ...] → [B, K, L, ...]."""
        return self.links.of_transmitter(values)

    @classmethod
    def of(
        cls,
        channels: Tensor,
        weights: Tensor,
        stream_limit: Tensor,
        links: Links,
        error: Tensor | None = None,
    ) -> "Network":
        """Build the networks in which each AP is a transmitter with a budget of its own."""
        return cls(LinkChannels(channels, error, links), weights, stream_limit)

    @property
    def channels(self) -> Tensor:
        """F [B, T, K, N, R] of each transmitter. For an AP, R = min(M, K·N) once reduced."""
        return self.link_channels.of_transmitters

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """That of `channels`, without forming them."""
        return self.link_channels.shape

    @property
    def served(self) -> Tensor:
        """The channel in each slot [B, K, L, N, R]."""
        return self.link_channels.served

    @property
    def error(self) -> Tensor | None:
        """ε_ik = P_i e_ik / σ_k² [B, I, K], or None where the channels are known.

        With `budgets`, each direction has its own, [B, T, K, R].
        """
        return self.link_channels.error

    @property
    def links(self) -> Links:
        """Those that may carry streams."""
        return self.link_channels.links

    @property
    def budgets(self) -> Budgets | None:
        """The true budgets, if shared. `channels`, `error` and the beams then include prices."""
        return self.link_channels.budgets

    @property
    def aps(self) -> int:
        """The number of APs."""
        return self.link_channels.of_aps.shape[1]

    @property
    def samples(self) -> Samples:
        """Which rows are one network."""
        return self.links.samples

    @property
    def has_own_budgets(self) -> bool:
        """Whether each budget is that of one transmitter in one sample, so that λ can be exact."""
        return self.budgets is None and self.samples.total == 1

    @property
    def is_fair(self) -> bool:
        """Whether the objective has UE multipliers."""
        return self.objective is not Objective.SUM

    def take(self, index: Tensor) -> "Network":
        """The networks at `index`."""
        fields = taken(self.weights, index), self.stream_limit[index]
        return Network(self.link_channels.take(index), *fields, self.objective, self.backend)

    def at(self, prices: Tensor | None) -> "Network":
        """The same networks, as they look at other `prices` of their shared budgets."""
        if self.budgets is None or prices is None or prices is self.budgets.prices:
            return self
        return self.with_budgets(self.budgets._replace(prices=prices))

    def with_budgets(self, budgets: Budgets) -> "Network":
        """The same networks with the transmitters and the priced channels of `budgets`."""
        return self._replace(link_channels=self.link_channels.with_budgets(budgets))

    def mean_error(self) -> Tensor | None:
        """ε [B, T, K], as a mean over each transmitter's directions where those differ."""
        if self.budgets is None or self.error is None:
            return self.error
        members, aps = self.budgets.transmitters.members, self.aps
        return self.error.mean(3) / (members < aps).to(self.weights).mean(2, True).clamp(min=1e-9)
