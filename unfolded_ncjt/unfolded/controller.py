"""The learned part of a layer: from features to step sizes."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..core.layer_constants import LARGEST_MEMORY, OUTPUT_BOUND
from ..core.precision import rounding
from ..support.checks import InputError
from .features import FEATURES, GRAPH_FEATURES, Observation, ap_means


class Steps(NamedTuple):
    """How a layer departs from the plain iteration. All zeros is no departure.

    Attributes:
        gain: [B, K, L, N], ln of the amplitude gain that each stream gets first.
        relaxation: [B, K, L, N], how far it goes past its update.
        momentum: [B, K, L, N], how much of the previous layer's move it repeats.
        weight: [B, K], ln of a factor on α_k during this update.
        stride: [B, K], a shift in the logit of θ.
        backoff: [B, I], ln of a factor on the power above which an AP fills its budget.
        multiplier: [B, I], ln of a factor on the estimated λ_i.
        boost: [B, K, L, N], ln of the amplitude gain that each stream gets last.
        noise: [B, K], half the ln of a factor on the noise that the receivers assume.

    Only a graph controller gives the last two.
    """

    gain: Tensor
    relaxation: Tensor
    momentum: Tensor
    weight: Tensor
    stride: Tensor
    backoff: Tensor
    multiplier: Tensor
    boost: Tensor | None = None
    noise: Tensor | None = None


GRAPH_OUTPUTS = len(Steps._fields)
OUTPUTS = GRAPH_OUTPUTS - 2


def to_steps(outputs: Tensor, seen: Observation) -> Steps:
    """Bound each stream's outputs [B, K, L, N, OUTPUTS], and pool those of UEs and APs."""
    bounded = OUTPUT_BOUND * torch.tanh(outputs / OUTPUT_BOUND)
    of_streams, of_ues = bounded.unbind(-1), seen.mean_over_ue(bounded).flatten(1, 3).unbind(-1)
    of_aps = ap_means(seen, bounded[..., 5:7]).unbind(-1)
    return Steps(*of_streams[:3], *of_ues[3:5], *of_aps, *of_streams[7:8], *of_ues[8:])


def run_controller(controller: nn.Module, features: Tensor, seen: Observation) -> Tensor:
    """Run a controller. A user's gets its input in the precision of its own parameters."""
    if type(controller) is Controller:
        return controller(features, seen)
    outputs = controller(features.to(next(controller.parameters(), features).dtype), seen)
    expected = (*features.shape[:-1], OUTPUTS)
    if not isinstance(outputs, Tensor) or outputs.shape != expected:
        found = list(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise InputError(f"the controller returned {found}, but it must return {list(expected)}")
    return outputs.to(features.dtype)


class Linear(nn.Linear):
    """A linear layer that runs in the precision and on the device of its input."""

    def forward(self, values: Tensor) -> Tensor:
        bias = None if self.bias is None else self.bias.to(values)
        return nn.functional.linear(values, self.weight.to(values), bias)


class Controller(nn.Module):
    """A small network shared by all streams, in which each hears from its UE and its AP.

        h = relu(E f),   out = O (h + relu(W h + W_ue mean_ue(h) + W_ap mean_ap(h)))

    O starts at zero, so training starts from the untrained layer. Any module with the same
    `forward` can take its place; see `UnfoldedModel`.
    """

    FEATURES: ClassVar[int] = FEATURES
    OUTPUTS: ClassVar[int] = OUTPUTS

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed = Linear(FEATURES, width)
        self.own = Linear(width, width)
        self.from_ue = Linear(width, width, bias=False)
        self.from_ap = Linear(width, width, bias=False)
        self.output = Linear(width, OUTPUTS, bias=False)
        nn.init.zeros_(self.output.weight)

    def forward(self, features: Tensor, seen: Observation) -> Tensor:
        """[B, K, L, N, FEATURES] → [B, K, L, N, OUTPUTS]."""
        hidden = self.embed(features).relu()
        context = self.from_ue(seen.mean_over_ue(hidden)) + self.from_ap(seen.mean_over_ap(hidden))
        return self.output(hidden + (self.own(hidden) + context).relu())


class GraphController(nn.Module):
    """`Controller`, with a memory, and with messages along the interference.

        h = relu(E f + stage + R memory)
        memory' = h + relu(W h + W_ue [mean_ue(h), from its interferers] + W_ap mean_ap(h)
                           + W_victims (from its victims)),      out = O memory'

    A message is a mean weighted by the harm done. It fades where that harm is small beside the
    stream's own benefit, or beside the cost of the UE's noise. With the added weights at zero
    this is `Controller`, which is how the compiled path runs that.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed = Linear(GRAPH_FEATURES, width)
        self.own = Linear(width, width)
        self.from_ue = Linear(width, width, bias=False)
        self.from_ap = Linear(width, width, bias=False)
        self.from_interferers = Linear(width, width, bias=False)
        self.from_victims = Linear(width, width, bias=False)
        self.recall = Linear(width, width, bias=False)
        self.output = Linear(width, GRAPH_OUTPUTS, bias=False)
        nn.init.zeros_(self.output.weight)

    def forward(
        self, features: Tensor, seen: Observation, stage: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The outputs [B, K, L, N, GRAPH_OUTPUTS], and the memory [B, K, L, N, width]."""
        hidden = self.embed(features) + stage.to(features)
        if memory is not None:
            hidden = hidden + self.recall(memory.clamp(max=LARGEST_MEMORY))
        hidden = hidden.relu()
        ratio_floor, interference_costs = (
            rounding(features).ratio_floor,
            seen.interference_costs.clamp(min=0),
        )
        suffered = (
            interference_costs.sum(2, keepdim=True)
            + seen.noise_price[..., None].clamp(min=0)
            + ratio_floor
        )
        done = (
            interference_costs.sum(1)[..., None] + seen.benefit.flatten(1)[..., None] + ratio_floor
        )
        of_ues = seen.mean_over_ue(hidden).flatten(1, 3)
        at_ues = self.from_ue(of_ues) + self.from_interferers(
            interference_costs @ hidden.flatten(1, 3) / suffered
        )
        at_aps = seen.links.of_ap(self.from_ap(ap_means(seen, hidden)))
        from_victims = (interference_costs.mT @ self.from_victims(of_ues) / done).view_as(hidden)
        context = (at_ues[:, :, None] + at_aps)[:, :, :, None]
        memory = hidden + (self.own(hidden) + from_victims + context).relu()
        return self.output(memory), memory
