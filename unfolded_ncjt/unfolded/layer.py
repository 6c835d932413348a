"""One unfolded RWMMSE-LSA iteration."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.iteration import beam_problem
from ..core.linalg import add_identity
from ..core.network import Network
from ..core.reception import Reception, Signals, propagate, receive
from ..core.streams import select_streams
from ..core.updates import budget_scale, fit_budget, long_stride
from .controller import OUTPUTS, Controller, Steps, to_steps
from .features import features, observe

STRIDE_LOGIT = 3.0
"""The untrained stride, θ ≈ 0.95."""
LONGEST_STRIDE = 0.999
FULL_ABOVE_GAINS = 0.8
FULL_ABOVE_UPDATE = 0.5
"""An estimated multiplier misses the budget, so an AP that comes this near it fills it."""


class State(NamedTuple):
    """What passes from layer to layer.

    Attributes:
        beams: Z [B, I, K, R, N], within the budgets.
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
        signals = propagate(network.channels, beams)
        return cls(beams, previous, signals, receive(signals))


class Layer(nn.Module):
    """Rescale the streams, update receivers and beams and, in one layer, select streams.

    With `exact`, the update is the classic one. Otherwise it takes a long stride with an
    estimated multiplier, which needs one Cholesky factor per AP and no search.
    """

    def __init__(self, learn: str, width: int, exact: bool, selects: bool) -> None:
        super().__init__()
        self.exact = exact
        self.selects = selects
        self.scalars = None if learn == "nothing" else nn.Parameter(torch.zeros(OUTPUTS))
        self.controller = Controller(width) if learn == "features" else None

    def forward(self, network: Network, state: State) -> State:
        seen = observe(network, state.beams, state.signals, state.reception)
        outputs = seen.power.new_zeros(*seen.power.shape, OUTPUTS)
        if self.scalars is not None:
            outputs = outputs + self.scalars.to(outputs)
        if self.controller is not None:
            outputs = outputs + self.controller(features(network, state.reception, seen), seen)
        steps = to_steps(outputs, seen)

        gains = self._gains(steps, seen.power)
        beams = state.beams * gains[..., None, :]
        reception = receive(state.signals.scaled(gains))
        channels, weights = network.channels, network.weights * steps.weight.exp()
        problem, receivers = beam_problem(channels, reception, weights)
        if self.exact:
            updated, multiplier = problem.solve(beams)
        else:
            multiplier = torch.maximum(seen.multiplier * steps.multiplier.exp(), problem.least)
            shifted = add_identity(problem.quadratic, multiplier)
            stride = LONGEST_STRIDE * torch.sigmoid(STRIDE_LOGIT + 2 * steps.stride[:, None])
            updated = long_stride(channels, shifted, reception, receivers, weights, stride)

        updated = updated + (updated - beams) * (steps.relaxation[..., None, :] / 2)
        if state.previous is not None:
            updated = updated + (beams - state.previous) * (steps.momentum[..., None, :] / 2)
        if self.selects:
            limit = network.stream_limit
            updated = select_streams(updated, problem.linear, multiplier, limit, not self.exact)
        updated = fit_budget(updated, 1.0 if self.exact else FULL_ABOVE_UPDATE)
        return State.of(network, updated, None if self.selects else beams)

    def _gains(self, steps: Steps, power: Tensor) -> Tensor:
        """Each stream's amplitude gain [B, I, K, N], scaled to keep the APs within budget."""
        gains = steps.gain.exp()
        full_above = steps.backoff.exp() * (1.0 if self.exact else FULL_ABOVE_GAINS)
        return gains * budget_scale(power * gains.square(), full_above)[..., None, None]
