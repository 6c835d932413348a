"""One unfolded RWMMSE-LSA iteration."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.iteration import BeamProblem
from ..core.linalg import add_identity
from ..core.multiplier import FULL_ABOVE_UPDATE, least_multiplier
from ..core.network import Network
from ..core.reception import Reception, Signals, propagate, receive
from ..core.streams import select_streams
from ..core.updates import (
    budget_scale,
    fit_budget,
    linear_term,
    long_stride,
    mmse_receivers,
    quadratic_term,
)
from .controller import OUTPUTS, Steps, consult, to_steps
from .features import Observation, features, observe

STRIDE_LOGIT = 3.0
"""The untrained stride, θ ≈ 0.95."""
LONGEST_STRIDE = 0.999
FULL_ABOVE_GAINS = 0.8


class State(NamedTuple):
    """What passes from layer to layer.

    Attributes:
        beams: Z [B, K, L, R, N], within the budgets.
        previous: the beams that the last update started from; None where there is no move to
            repeat, at the start and after selection.
        signals: what `beams` put at each UE.
        reception: its covariances.
    """

    beams: Tensor
    previous: Tensor | None
    signals: Signals
    reception: Reception

    @classmethod
    def of(cls, network: Network, beams: Tensor, previous: Tensor | None = None) -> "State":
        """Send `beams`, and see what arrives."""
        signals = propagate(network.channels, network.links, beams, network.error)
        return cls(beams, previous, signals, receive(signals))


class Layer(nn.Module):
    """Rescale the streams, update receivers and beams and, in one layer, select streams.

    With `exact`, the update is the classic one. Otherwise it takes a long stride with an
    estimated multiplier, which needs one Cholesky factor per AP and no search.
    """

    def __init__(
        self, learns: bool, controller: nn.Module | None, exact: bool, selects: bool
    ) -> None:
        super().__init__()
        self.exact = exact
        self.selects = selects
        self.scalars = nn.Parameter(torch.zeros(OUTPUTS)) if learns else None
        self.controller = controller

    def forward(self, network: Network, state: State) -> tuple[Tensor, Tensor | None]:
        """The new beams and the new `previous`."""
        seen = observe(network, state.beams, state.signals, state.reception)
        outputs = seen.power.new_zeros(*seen.power.shape, OUTPUTS)
        if self.scalars is not None:
            outputs = outputs + self.scalars.to(outputs)
        if self.controller is not None:
            outputs = outputs + consult(
                self.controller, features(network, state.reception, seen), seen
            )
        steps = to_steps(outputs, seen)

        gains = self._gains(steps, seen)
        beams = state.beams * gains[..., None, :]
        reception = receive(state.signals.scaled(gains))
        weighted = network._replace(weights=network.weights * steps.weight.exp())
        receivers = mmse_receivers(reception, weighted.weights)
        if self.exact:
            problem = BeamProblem.of(network, receivers.prices, receivers.targets)
            updated, multiplier = problem.solve(beams)
        else:
            quadratic = quadratic_term(network, receivers.prices)
            least = least_multiplier(quadratic, receivers.prices)
            multiplier = torch.maximum(seen.multiplier * steps.multiplier.exp(), least)
            shifted = add_identity(quadratic, multiplier)
            stride = LONGEST_STRIDE * torch.sigmoid(STRIDE_LOGIT + 2 * steps.stride)
            updated = long_stride(weighted, shifted, reception, receivers, stride)

        updated = updated.addcmul(updated - beams, steps.relaxation[..., None, :] / 2)
        if state.previous is not None:
            updated = updated.addcmul(beams - state.previous, steps.momentum[..., None, :] / 2)
        if self.selects:
            linear = linear_term(network.served, receivers.targets)
            updated = select_streams(network, updated, linear, multiplier, not self.exact)
        updated = fit_budget(network.links, updated, 1.0 if self.exact else FULL_ABOVE_UPDATE)
        return updated, None if self.selects else beams

    def _gains(self, steps: Steps, seen: Observation) -> Tensor:
        """Each stream's amplitude gain [B, K, L, N], scaled to keep the APs within budget."""
        gains = steps.gain.exp()
        full_above = steps.backoff.exp() * (1.0 if self.exact else FULL_ABOVE_GAINS)
        return gains * budget_scale(seen.links, seen.power * gains * gains, full_above[..., None])
