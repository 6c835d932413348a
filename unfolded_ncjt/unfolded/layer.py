"""One unfolded RWMMSE-LSA iteration."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..iteration.layer_constants import (
    FULL_ABOVE_GAINS,
    LEAST_UNRESOLVED,
    LONGEST_STRIDE,
    STRIDE_LOGIT,
)
from ..iteration.multipliers import FULL_ABOVE_UPDATE, least_multiplier
from ..iteration.quadratic import Quadratic
from ..iteration.reception import Reception, Signals, propagate, reception_of
from ..iteration.step import BeamProblem, priced_update
from ..iteration.streams import select_streams
from ..iteration.updates import (
    budget_scale,
    fit_budget,
    linear_term,
    long_stride,
    mmse_receivers,
    stream_powers,
    with_marginal_weights,
)
from ..network.network import Network
from ..numerics.linalg import energy, inverse_forms
from ..numerics.precision import rounding
from .controller import (
    GRAPH_OUTPUTS,
    OUTPUTS,
    Departures,
    GraphController,
    departures_of,
    run_controller,
)
from .features import Observation, features, graph_features, observe
from .general_features import general_features


class Iterate(NamedTuple):
    """The current beams, with what a layer needs of the one before.

    Attributes:
        beams: Z [B, K, L, R, N], within the budgets.
        previous: the beams that the last update started from; None where there is no move to
            repeat, at the start and after selection.
        memory: a graph controller's [B, K, L, N, width], forgotten together with `previous`.
    """

    beams: Tensor
    previous: Tensor | None = None
    memory: Tensor | None = None


class State(NamedTuple):
    """An `iterate`, the `signals` that it puts at each UE, their covariances and its `network`."""

    iterate: Iterate
    signals: Signals
    reception: Reception
    network: Network

    @classmethod
    def of(cls, network: Network, iterate: Iterate) -> "State":
        """Propagate the beams of `iterate` to the UEs."""
        signals = propagate(network.channels, network.links, iterate.beams, network.error)
        return cls(iterate, signals, reception_of(signals), network)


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


class Layer(nn.Module):
    """Rescale the streams, update receivers and beams and, in one layer, select streams.

    With `exact`, the update is the classic one. Otherwise it takes a long stride with an
    estimated multiplier, which needs one Cholesky factor per AP and no search. A layer that
    `learns` adds numbers of its own to the outputs of its `controller`, if it has one.
    """

    def __init__(
        self,
        learns: bool,
        controller: nn.Module | None,
        exact: bool,
        selects: bool,
        borrows: bool = False,
    ) -> None:
        super().__init__()
        self.exact = exact
        self.selects = selects
        graph = isinstance(controller, GraphController)
        outputs = GRAPH_OUTPUTS if graph else OUTPUTS
        self.scalars = nn.Parameter(torch.zeros(outputs)) if learns else None
        # This bias tells a controller that several layers share which of them is running.
        self.stage = None
        if isinstance(controller, GraphController):
            self.stage = nn.Parameter(torch.zeros(controller.own.in_features))
        self.discount_exponents = nn.Parameter(torch.zeros(2)) if graph and not exact else None
        # A tied controller is a submodule of the first layer alone, and the others borrow it. If it
        # were registered twice, `torch.func.functional_call` would not put its parameters back.
        if borrows:
            vars(self)["controller"] = controller
        else:
            self.controller = controller

    def forward(self, network: Network, state: State, conditions: Tensor) -> Iterate:
        """Run one iteration. Under a fair objective it climbs the WSR of the marginal weights."""
        weights, (beams, previous, _) = network.weights, state.iterate
        network = with_marginal_weights(network, state.reception)
        observed = observe(network, beams, state.signals, state.reception)
        outputs, memory = observed.power.new_zeros(*observed.power.shape, OUTPUTS), None
        if self.stage is not None and self.controller is not None:
            move = 0 * observed.power if previous is None else stream_powers(beams - previous)
            inputs = graph_features(network, state.reception, observed, weights, move, conditions)
            if self.controller.embed_general is not None and not network.has_own_budgets:
                further = general_features(network, beams, state.reception, observed)
                inputs = torch.cat([inputs, further], -1)
            outputs, memory = self.controller(inputs, observed, self.stage, state.iterate.memory)
        elif self.controller is not None:
            inputs = features(network, state.reception, observed)
            outputs = run_controller(self.controller, inputs, observed)
        if self.scalars is not None:
            outputs = outputs + self.scalars.to(outputs)
        steps = departures_of(outputs, observed)

        gains = self._gains(steps, observed)
        beams = beams * gains[..., None, :]
        noise_factors = None if steps.noise is None else (2 * steps.noise).exp()
        signals = state.signals.scaled(gains)
        reception = reception_of(signals, noise_factors)
        weighted = network._replace(weights=network.weights * steps.weight.exp())
        receivers = mmse_receivers(reception, weighted.weights)
        if self.exact and network.has_own_budgets:
            problem = BeamProblem.of(network, receivers.penalties, receivers.targets)
            updated, multiplier = problem.solve(beams, may_wait=False)
        elif self.exact:
            problem = BeamProblem.of(weighted, receivers.penalties, receivers.targets)
            no_stride = torch.zeros_like(weights)
            updated, multiplier = priced_update(
                weighted, beams, reception, problem, receivers, no_stride
            )
        else:
            discount = None
            if (exponents := self.discount_exponents) is not None:
                discount = interference_discount(network, signals, reception, exponents)
            quadratic = Quadratic.of(network, receivers.penalties, discount)
            multiplier = network.links.to_transmitters(observed.multiplier * steps.multiplier.exp())
            multiplier = multiplier.maximum(least_multiplier(quadratic, receivers.penalties))
            stride = LONGEST_STRIDE * torch.sigmoid(STRIDE_LOGIT + 2 * steps.stride)
            updated = long_stride(
                weighted, quadratic, multiplier, reception, receivers, stride, discount
            )

        if network.budgets is None:  # it would also overshoot each move of the prices, ever more
            updated = updated.addcmul(updated - beams, steps.relaxation[..., None, :] / 2)
        if previous is not None:
            updated = updated.addcmul(beams - previous, steps.momentum[..., None, :] / 2)
        if steps.boost is not None:
            updated = updated * steps.boost.exp()[..., None, :]
        if self.selects:
            linear = linear_term(network.served, receivers.targets)
            updated = select_streams(network, updated, linear, multiplier, not self.exact)
        updated = fit_budget(network.links, updated, 1.0 if self.exact else FULL_ABOVE_UPDATE)
        return Iterate(updated) if self.selects else Iterate(updated, beams, memory)

    def _gains(self, steps: Departures, observed: Observation) -> Tensor:
        """Each stream's amplitude gain [B, K, L, N], scaled to keep the APs within budget."""
        gains = steps.gain.exp()
        full_above = steps.backoff.exp() * (1.0 if self.exact else FULL_ABOVE_GAINS)
        powers = observed.power * gains * gains
        return gains * budget_scale(observed.links, powers, full_above[..., None])
