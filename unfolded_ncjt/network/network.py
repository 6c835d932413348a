"""The form in which every iteration runs. `problem.reduction` makes it."""

from typing import Any, NamedTuple

from torch import Tensor

from ..numerics.indexing import taken
from .budgets import Budgets
from .link_channels import LinkChannels
from .links import Links
from .objectives import Expansion, Objective
from .powers import stream_powers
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
    ue_antennas: Tensor  # N_k [B, K]
    stream_limit: Tensor  # [B, K], which is N_k unless `max_streams` is less
    objective: Objective = Objective.SUM  # a fair one leaves out the UEs of weight 0
    expansion: Expansion | None = None  # it takes the place of the objective and the weights
    is_linear: bool = False  # whether the UEs decode each stream by itself
    keeps_nulls: Tensor | None = None  # [B], where `repriced` may scale a group as a whole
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
        ue_antennas: Tensor,
        links: Links,
        error: Tensor | None = None,
    ) -> "Network":
        """Build the networks in which each AP is a transmitter with a budget of its own."""
        return cls(LinkChannels(channels, error, links), weights, ue_antennas, ue_antennas)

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

    @property
    def is_curved(self) -> bool:
        """Whether the objective's slope in a rate falls as that rate rises."""
        return self.is_fair or self.expansion is not None

    def ap_powers(self, beams: Tensor) -> Tensor:
        """The share [B, I] of its budget that each AP sends, as a mean over the samples."""
        if self.budgets is not None:
            return self.budgets.powers(beams).sum(2)
        return self.links.mean_by_group(stream_powers(beams).sum(3))

    def power_costs(self) -> Tensor | None:
        """What the objective charges for power [B, T, 1], or with `budgets` [B, T, R]."""
        if self.expansion is None:
            return None
        costs = self.expansion.power_costs[..., None]
        if self.budgets is None:
            return costs
        return self.budgets.transmitters.gather(costs / self.budgets.prices)

    def take(self, index: Tensor) -> "Network":
        """The networks at `index`."""
        return self._replace(
            link_channels=self.link_channels.take(index),
            weights=taken(self.weights, index),
            ue_antennas=self.ue_antennas[index],
            stream_limit=self.stream_limit[index],
            keeps_nulls=None if self.keeps_nulls is None else self.keeps_nulls[index],
            expansion=self.expansion and Expansion(*(x[index] for x in self.expansion)),
        )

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
