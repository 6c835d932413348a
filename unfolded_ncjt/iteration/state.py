"""The one state that every step takes and returns, and the sizes of a step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..network.link_channels import LinkChannels
from ..network.network import Network
from ..network.objectives import initial_ue_multipliers
from ..numerics.indexing import choose, taken
from ..support.checks import InputError
from .beams import linear_term
from .multipliers import least_multiplier
from .quadratic import Quadratic
from .receivers import Receivers, given_receivers, mse_weights_of
from .reception import Reception, Signals
from .streams import live_streams

Term = TypeVar("Term")
CARRIED = 9
"""The first fields of a `State` go from step to step. The rest can be found again from them."""


class StepSizes(NamedTuple):
    """How a step departs from the paper's. A policy proposes them, and the defaults are none.

    Attributes:
        weights: α [B, K] during this step, in place of the objective's.
        discount: [B, G, K], a factor on the penalty that each group pays at each UE.
        multiplier: an estimate of λ [B, G], which saves finding it.
        guess: the λ [B, T] from which a search begins, in place of the KKT estimate.
        may_wait: whether a search may wait for a GPU, to learn that it can end early.
        stride: θ [B, K] of a `long_stride`.
        fills_above: the `full_above` of a `fit_budget` that follows the update at once.
        relaxation: how far the beams go past their update, as a share of its move.
        momentum: the share of the last step's move that they repeat.
        boost: a last factor on their amplitude. These three broadcast to the beams.
        selects: whether each UE then keeps only its N_k best streams.
        aligns: whether each link's streams are aligned before that.
        least_score: an aligned stream needs more than this share of its link's best score.
        full_above: that of the final `fit_budget`, or None if the beams are fitted already.
    """

    weights: Tensor | None = None
    discount: Tensor | None = None
    multiplier: Tensor | None = None
    guess: Tensor | None = None
    may_wait: bool = True
    stride: Tensor | None = None
    fills_above: Tensor | None = None
    relaxation: Tensor | None = None
    momentum: Tensor | None = None
    boost: Tensor | None = None
    selects: bool = False
    aligns: bool = False
    least_score: float = 0.0
    full_above: float | None = 1.0


class State(NamedTuple):
    r"""The beams of an iteration, and the terms that the stages of a step have found so far.

    Everything is normalised, so that noise and budgets are 1. There are T transmitters of R
    antenna directions each, and L slots for the transmitters that serve a UE. A transmitter is an
    AP, or the coherent APs that send one stream together. Where a problem has samples, each is one
    of the B rows. Only `beams`, the properties and
    `replace` are public.

    Attributes:
        beams: The precoders in the reduced space, Z [B, K, L, R, N]. Each column is a stream.
    """

    beams: Tensor  # they include the `budget_prices`, as `previous` and `best` do
    ue_multipliers: Tensor | None = None  # m [B, K] of a fair objective
    budget_prices: Tensor | None = None  # w [B, I, R] of shared budgets
    previous: Tensor | None = None  # the beams from which momentum measures the last move
    memory: tuple[Tensor, ...] = ()  # the policy's own
    conditions: Tensor | None = None  # what a graph controller is told of the run
    best: Tensor | None = None  # the incumbent, where one is kept
    best_score: Tensor | None = None
    score: Tensor | None = None  # that of the beams, where a history shows the incumbent's

    priced: LinkChannels | None = None  # the channels at the `budget_prices`
    signals: Signals | None = None
    outcome: tuple[Tensor, Tensor] | None = None  # the rates and `ap_powers`, from compiled steps
    reception: Reception | None = None
    sizes: StepSizes = StepSizes()
    receivers: Receivers | None = None
    quadratic: Quadratic | None = None
    linear: Tensor | None = None
    multiplier: Tensor | None = None
    minimiser: Tensor | None = None  # the exact update, which the search for λ finds on its way

    @property
    def H(self) -> Tensor:
        """The channels [B, T, K, N, R] from each transmitter to each UE."""
        return after("receivers", self.priced).of_transmitters

    @property
    def U(self) -> Tensor:
        r"""The MMSE receivers :math:`U_k = C_k^{-1} S_k` [B, K, N, L·N], after `receivers`."""
        return after("receivers", self.receivers).filters

    @property
    def W(self) -> Tensor:
        r"""Their weights :math:`W_k = (I - U_k^H S_k)^{-1}` [B, K, L·N, L·N], after `receivers`."""
        return mse_weights_of(after("receivers", self.receivers))

    @property
    def Q(self) -> Tensor:
        r""":math:`Q_t = \sum_k \alpha_k H_{tk}^H U_k W_k U_k^H H_{tk}` [B, T, R, R].

        It is there after `multipliers`, and includes the cost of any estimation errors.
        """
        return after("multipliers", self.quadratic).dense()

    @property
    def B(self) -> Tensor:
        r""":math:`B_{tk} = H_{tk}^H (\alpha_k U_k W_k)_t` [B, K, L, R, N], after `multipliers`.

        The exact update solves :math:`(Q_t + \lambda_t I) Z_{tk} = B_{tk}`.
        """
        samples = after("multipliers", self.quadratic).network.samples
        return samples.over_subband(self.linear_term())

    @property
    def lam(self) -> Tensor:
        r"""The power multipliers :math:`\lambda_t` [B, T], after `multipliers`."""
        return after("multipliers", self.multiplier)

    def replace(
        self,
        *,
        U: Tensor | None = None,
        W: Tensor | None = None,
        Q: Tensor | None = None,
        lam: Tensor | None = None,
        beams: Tensor | None = None,
    ) -> "State":
        """Return the state with your own terms, which the later stages then use.

        Each has the shape of the one that it replaces. Give `U` and `W` before `multipliers`, and
        `Q` and `lam` after it. Keep `W` and `Q` positive semidefinite. Streams that are off stay
        off, and the samples of a subband get the mean of their `beams`.

        Raises:
            InputError: If a term has another shape, or the stage that finds it has not run.
        """
        state, samples = self, after("receivers", self.priced).links.samples
        live = samples.any_over_stream(live_streams(self.beams))
        if U is not None or W is not None:
            terms = _like("U", U, self.U), _like("W", W, self.W)
            receivers = given_receivers(after("receivers", self.receivers), *terms, live)
            state = state._replace(receivers=receivers, quadratic=None, linear=None)
            state = state._replace(multiplier=None, minimiser=None)
        if Q is not None or lam is not None:
            quadratic = after("multipliers", state.quadratic)
            if Q is not None:
                quadratic = quadratic._replace(matrix=_like("Q", Q, self.Q), power_cost=None)
            multiplier = _like("lam", lam, self.lam).maximum(least_multiplier(quadratic))
            state = state._replace(quadratic=quadratic, multiplier=multiplier, minimiser=None)
        if beams is not None:
            beams = samples.over_subband(_like("beams", beams, self.beams))
            state = state.with_beams(beams * live[..., None, :])
        return state

    @classmethod
    def at(cls, network: Network, beams: Tensor) -> "State":
        """The state before the first step. The `beams` include the network's own prices."""
        multipliers = initial_ue_multipliers(network.weights) if network.is_fair else None
        prices = network.budgets and network.budgets.prices
        return cls(beams, multipliers, prices, priced=network.link_channels)

    def on(self, network: Network) -> Network:
        """The networks as they look at this state's prices."""
        if self.budget_prices is None or self.priced is None:
            return network.at(self.budget_prices)
        return network._replace(link_channels=self.priced)

    def linear_term(self) -> Tensor:
        """B in each sample, which a step with an estimated multiplier forms only if it must."""
        if self.linear is not None:
            return self.linear
        served = after("multipliers", self.quadratic).network.served
        return linear_term(served, after("receivers", self.receivers).targets)

    def sized(self, **sizes: Any) -> "State":
        """The state with some other `StepSizes`."""
        return self._replace(sizes=self.sizes._replace(**sizes))

    def with_beams(self, beams: Tensor) -> "State":
        """The state with other beams, which have not been received yet."""
        return self._replace(beams=beams, signals=None, outcome=None, reception=None)

    def with_best(self, score: Tensor, margin: float = 0.0) -> "State":
        """Make the beams the incumbent wherever their `score` beats it by that share."""
        if self.best is None or self.best_score is None:
            return self._replace(best=self.beams, best_score=score)
        pick = partial(choose, score > self.best_score * (1 + margin))
        best, best_score = pick(self.beams, self.best), pick(score, self.best_score)
        return self._replace(best=best, best_score=best_score)

    def carried(self) -> "State":
        """The state without the terms of its step."""
        return State(*self[: CARRIED + 1])  # type: ignore[arg-type]

    def answer(self) -> "State":
        """The incumbent or else the beams, with their duals and nothing more."""
        beams = self.beams if self.best is None else self.best
        return State(beams, self.ue_multipliers, self.budget_prices)

    def take(self, index: Tensor) -> "State":
        """The states of the networks at `index`."""
        return self._mapped(lambda values: taken(values, index))

    def where(self, mask: Tensor, other: "State") -> "State":
        """This state in the networks of a `mask` [B], and the `other` elsewhere."""
        return self._mapped(partial(choose, mask), other)

    def put(self, index: Tensor, part: "State") -> "State":
        """The state in which the networks at a sorted `index` have that of a `part`."""
        if len(index) == len(self.beams):
            return part
        return self._mapped(lambda old, new: old.index_put((index,), new), part)

    def followed_by(self, others: Sequence["State"]) -> "State":
        """One batch of this state's networks and then those of the `others`."""
        return self._mapped(lambda *parts: torch.cat(parts), *others)

    def _mapped(self, change: Callable[..., Tensor], *others: "State") -> "State":
        def changed(*fields: Any) -> Any:
            if isinstance(fields[0], tuple):
                return tuple(change(*each) for each in zip(*fields, strict=True))
            return None if fields[0] is None else change(*fields)

        return State(*[changed(*[x[place] for x in (self, *others)]) for place in range(CARRIED)])


def after(stage: str, term: Term | None) -> Term:
    """A `term` of a state, which that `stage` must have found."""
    if term is None:
        raise InputError(f"this needs a state that has been through the stage {stage}")
    return term


def _like(name: str, given: Tensor | None, old: Tensor) -> Tensor:
    if given is None:
        return old
    if not isinstance(given, Tensor) or given.shape != old.shape:
        found = f"shape {list(given.shape)}" if torch.is_tensor(given) else type(given).__name__
        raise InputError(f"{name} must be a tensor of shape {list(old.shape)}, not {found}")
    if given.is_complex() and not old.is_complex():
        raise InputError(f"{name} must be real")
    return given.to(old.dtype)
