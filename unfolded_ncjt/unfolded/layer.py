"""The learned policy of the step, which is one layer of the model."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..iteration.layer_constants import (
    FULL_ABOVE_GAINS,
    LAYER_PRICE_STEP,
    LEAST_SCORE,
    LEAST_UNRESOLVED,
    LONGEST_STRIDE,
    STRIDE_LOGIT,
)
from ..iteration.multipliers import FULL_ABOVE_UPDATE
from ..iteration.reception import Reception, Signals, reception_of
from ..iteration.stages import reception_at, weights_at, with_updated_multipliers
from ..iteration.state import State, StepSizes, after
from ..iteration.step import Policy, step
from ..iteration.streams import strongest_streams
from ..network.network import Network
from ..network.powers import budget_scale
from ..numerics.linalg import energy, inverse_forms
from ..numerics.precision import rounding
from ..support.checks import InputError
from .controller import (
    GRAPH_OUTPUTS,
    OUTPUTS,
    Departures,
    GraphController,
    departures_of,
    run_controller,
    run_graph_controller,
)
from .features import Observation, features, graph_features, observe
from .general_features import general_features


def exponents_of(learned: Tensor) -> tuple[Tensor, Tensor]:
    """The exponents a and b of `interference_discount`, bounded, from their parameters."""
    return 2 * learned[0].tanh(), learned[1].tanh() / 2


def interference_discount(
    network: Network, signals: Signals, reception: Reception, learned: Tensor
) -> Tensor:
    """The factor [B, I, K] on the penalty that AP i pays for interference at UE k.

    A UE that resolves an AP's streams x, so that xᴴC⁻¹x is near 1, can follow them with its
    receiver, and they cost it less than its penalty says. With ρ the mean of xᴴC⁻¹x over those
    streams, weighted by their received power, the factor is

        (1 − ρ)^a (1 + Σ ‖x‖²)^b

    The exponents a and b come from `learned`, and are 0 before training.
    """
    links, leaked, ratio_floor = network.links, signals.leaked, rounding(signals.leaked).ratio_floor
    shares = inverse_forms(reception.covariances[:, :, 1], leaked, reception.whiteners[:, :, 1])
    powers = energy(leaked, 2)
    of_streams = torch.stack([shares.clamp(max=1) * powers, powers], 1)
    of_links = of_streams.unflatten(3, (*links.used.shape[1:], -1)).sum(-1).permute(0, 3, 4, 1, 2)
    resolved, power = links.samples.over_draws(links.sum_by_group(of_links)).unbind(2)
    a, b = exponents_of(learned.to(power))
    unresolved = LEAST_UNRESOLVED + (1 - resolved / (power + ratio_floor)).clamp(min=0)
    return (a * unresolved.log() + b * power.log1p()).exp()


STAGES = {"receivers", "multipliers", "beams", "select"}


def _returning_a_state(stage: Callable[..., Any], name: str) -> Callable[..., State]:
    """A user's `stage`. The usual slip is to return the new tensor itself."""

    @functools.wraps(stage)
    def checked(*arguments: Any, **options: Any) -> State:
        if not isinstance(state := stage(*arguments, **options), State):
            found = type(state).__name__
            raise InputError(f"{name} returned {found}; return a state, such as state.replace(...)")
        return state

    return checked


class Layer(Policy, nn.Module):
    """One RWMMSE-LSA iteration with learned step sizes. Subclass it to change its stages.

    `UnfoldedModel(layers, layer=Mine)` calls `Mine()` once for each layer, so a subclass may have
    any parameters of its own. It overrides some of `receivers`, `multipliers`, `beams` and
    `select`, which run in that order. Each takes a `Network` and a `State`, and returns the next:

    .. code-block:: python

        class Mine(ncjt.Layer):
            def __init__(self):
                super().__init__()
                self.shift = torch.nn.Parameter(torch.zeros(()))

            def multipliers(self, network, state):
                state = super().multipliers(network, state)
                return state.replace(lam=state.lam * self.shift.exp())

    The model's `learn` and `multiplier` still set what the inherited stages do. Whatever a subclass
    returns, the model's answer meets the budgets and the stream limits.
    """

    price_step = LAYER_PRICE_STEP

    def __init__(self) -> None:
        super().__init__()
        self.exact = self.selects = self.general = self._is_guarded = False
        self.scalars: Tensor | None = None
        self.stage: Tensor | None = None
        self.discount_exponents: Tensor | None = None
        self.controller: nn.Module | None = None

    def __init_subclass__(cls) -> None:
        for name in STAGES & vars(cls).keys():
            setattr(cls, name, _returning_a_state(vars(cls)[name], f"{cls.__name__}.{name}"))

    def forward(self, network: Network, state: State) -> State:
        """Run the stages, and scale the beams to the budgets."""
        return step(network, state, self)

    def propose(self, network: Network, state: State) -> State:
        """Rescale the streams, and choose the sizes of their update.

        With `exact`, the update is the classic one. Otherwise it takes a long stride with an
        estimated multiplier, which needs one Cholesky factor per AP and no search.
        """
        state, _ = with_updated_multipliers(network, state)
        weighted = state.on(network)._replace(weights=weights_at(network, state))
        signals = after("receivers", state.signals)
        observed = observe(weighted, state.beams, signals, reception_at(state))
        outputs, memory = self._outputs(weighted, network.weights, state, observed)
        steps = departures_of(outputs, observed)
        gains = self._gains(steps, observed)
        signals = signals.scaled(gains)
        reception = reception_of(signals, None if steps.noise is None else (2 * steps.noise).exp())
        sizes = StepSizes(
            weights=weighted.weights * steps.weight.exp(),
            may_wait=False,
            # Relaxation would also overshoot each move of the prices, ever more.
            relaxation=steps.relaxation[..., None, :] / 2 if network.budgets is None else None,
            momentum=None if state.previous is None else steps.momentum[..., None, :] / 2,
            boost=None if steps.boost is None else steps.boost.exp()[..., None, :],
            selects=self.selects,
        )
        if not self.exact:
            discount = None
            if (exponents := self.discount_exponents) is not None:
                discount = interference_discount(network, signals, reception, exponents)
            sizes = sizes._replace(
                discount=discount,
                multiplier=observed.multiplier * steps.multiplier.exp(),
                stride=LONGEST_STRIDE * torch.sigmoid(STRIDE_LOGIT + 2 * steps.stride),
                aligns=True,
                least_score=LEAST_SCORE * self._is_guarded,
                full_above=FULL_ABOVE_UPDATE,
            )
        state = state.with_beams(state.beams * gains[..., None, :])
        return state._replace(reception=reception, sizes=sizes, memory=memory)

    def accept(self, network: Network, before: State, state: State) -> State:
        """After a selection there is no move to repeat, and the controller's memory is void."""
        if not self.selects:
            return state.carried()._replace(previous=before.beams)
        if type(self).select is not Policy.select:
            state = state.with_beams(strongest_streams(network, state.beams))
        return state.carried()._replace(previous=None, memory=())

    def _outputs(
        self, network: Network, weights: Tensor, state: State, observed: Observation
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The controller's outputs plus the layer's own numbers, and the controller's memory."""
        beams, reception, memory = state.beams, reception_at(state), state.memory
        if self.controller is None:
            outputs = observed.power.new_zeros(*observed.power.shape, OUTPUTS)
        elif self.stage is None:
            inputs = features(network, reception, observed)
            outputs = run_controller(self.controller, inputs, observed)
        else:
            inputs = graph_features(network, state, observed, weights)
            if self.general and not network.has_own_budgets:
                further = general_features(network, beams, reception, observed)
                inputs = torch.cat([inputs, further], -1)
            outputs, memory = run_graph_controller(
                self.controller, inputs, observed, self.stage, memory, self.general
            )
        return outputs if self.scalars is None else outputs + self.scalars.to(outputs), memory

    def _gains(self, steps: Departures, observed: Observation) -> Tensor:
        """Each stream's amplitude gain [B, K, L, N], scaled to keep the APs within budget."""
        gains = steps.gain.exp()
        full_above = steps.backoff.exp() * (1.0 if self.exact else FULL_ABOVE_GAINS)
        powers = observed.power * gains * gains
        return gains * budget_scale(observed.links, powers, full_above[..., None])


def made_layer(
    make: Callable[[], Layer], shape: Any, controller: nn.Module | None, depth: int
) -> Layer:
    """The layer at a `depth`, from 1, of a model whose `Architecture` is `shape`. 0 is steady."""
    layer = make()
    if not isinstance(layer, Layer):
        raise InputError(f"layer must make an ncjt.Layer, but it made {type(layer).__name__}")
    for name in ("exact", "selects", "general", "scalars", "stage", "controller"):
        if (value := getattr(layer, name)) is not None and value is not False:
            raise InputError(
                f"{type(layer).__name__} sets {name}, which ncjt.Layer needs; rename it"
            )
    layer.exact, layer.selects = shape.multiplier == "exact", depth == shape.select_after
    layer.general, graph = shape.general, shape.learn == "graph"
    layer._is_guarded = shape.guarded
    if shape.learn != "nothing":
        layer.scalars = nn.Parameter(torch.zeros(GRAPH_OUTPUTS if graph else OUTPUTS))
    if graph:  # this bias tells a controller that several layers share which of them is running
        width = (
            controller.own.in_features if isinstance(controller, GraphController) else shape.width
        )
        layer.stage = nn.Parameter(torch.zeros(width))
    if graph and not layer.exact:
        layer.discount_exponents = nn.Parameter(torch.zeros(2))
    # A tied controller is a submodule of the first layer alone, and the others borrow it. If it
    # were registered twice, `torch.func.functional_call` would not put its parameters back.
    if shape.tied and depth > 1:
        vars(layer)["controller"] = controller
    else:
        layer.controller = controller
    return layer
