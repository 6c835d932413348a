"""The form in which every iteration runs. `problem.reduction` makes it."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..numerics.indexing import taken
from .budgets import Budgets
from .link_channels import LinkChannels
from .links import Links
from .objectives import Objective, initial_ue_multipliers
from .samples import Samples


class Duals(NamedTuple):
    """The dual variables that move along with the beams. Each is None where a problem has none.

    Attributes:
        ue_multipliers: m [B, K] of a fair objective.
        budget_prices: w [B, I, R] of shared budgets. Beams mean nothing without their prices.
    """

    ue_multipliers: Tensor | None = None
    budget_prices: Tensor | None = None

    def map(self, change: Callable[..., Tensor], *others: "Duals") -> "Duals":
        """Apply `change` to each field, together with that field of the `others`."""
        fields = zip(self, *others, strict=True)
        return Duals(*(None if each[0] is None else change(*each) for each in fields))


NO_DUALS = Duals()


class Network(NamedTuple):
    """A batch of networks with unit noise and unit budgets. Its beams are [B, K, L, R, N].

    Attributes:
        link_channels: the channels, with the links that may carry streams and any shared budgets.
        weights: α [B, K], the largest of each network being 1.
        stream_limit: N_k [B, K].
        objective: what is maximised. A fair one leaves out the UEs of weight 0.
        ue_multipliers: m [B, K] of a fair objective (see `objectives`), and otherwise None.
    """

    link_channels: LinkChannels
    weights: Tensor
    stream_limit: Tensor
    objective: Objective = Objective.SUM
    ue_multipliers: Tensor | None = None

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
    def duals(self) -> Duals:
        """The dual variables that the networks have come to."""
        return Duals(self.ue_multipliers, self.budgets and self.budgets.prices)

    def take(self, index: Tensor) -> "Network":
        """The networks at `index`."""
        ue_multipliers = None if self.ue_multipliers is None else taken(self.ue_multipliers, index)
        fields = taken(self.weights, index), self.stream_limit[index]
        return Network(self.link_channels.take(index), *fields, self.objective, ue_multipliers)

    def with_duals(self, duals: Duals) -> "Network":
        """The same networks with other dual variables."""
        network, prices = self._replace(ue_multipliers=duals.ue_multipliers), duals.budget_prices
        if self.budgets is None or prices is None or prices is self.budgets.prices:
            return network
        return network.with_budgets(self.budgets._replace(prices=prices))

    def with_budgets(self, budgets: Budgets) -> "Network":
        """The same networks with the transmitters and the priced channels of `budgets`."""
        return self._replace(link_channels=self.link_channels.with_budgets(budgets))

    def mean_error(self) -> Tensor | None:
        """ε [B, T, K], as a mean over each transmitter's directions where those differ."""
        if self.budgets is None or self.error is None:
            return self.error
        members, aps = self.budgets.transmitters.members, self.aps
        return self.error.mean(3) / (members < aps).to(self.weights).mean(2, True).clamp(min=1e-9)

    def with_objective(self, objective: Objective) -> "Network":
        """The same networks under an objective."""
        fair = objective is not Objective.SUM
        ue_multipliers = initial_ue_multipliers(self.weights) if fair else None
        return self._replace(objective=objective, ue_multipliers=ue_multipliers)
