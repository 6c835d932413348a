"""The learned part of a layer: from features to step sizes."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..support.checks import InputError
from .features import FEATURES, Observation, ap_means

OUTPUT_BOUND = 6.0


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
    """

    gain: Tensor
    relaxation: Tensor
    momentum: Tensor
    weight: Tensor
    stride: Tensor
    backoff: Tensor
    multiplier: Tensor


OUTPUTS = len(Steps._fields)


def to_steps(outputs: Tensor, seen: Observation) -> Steps:
    """Bound each stream's outputs [B, K, L, N, OUTPUTS], and pool those of UEs and APs."""
    bounded = OUTPUT_BOUND * torch.tanh(outputs / OUTPUT_BOUND)
    of_streams, of_ues, of_aps = bounded.split([3, 2, 2], -1)
    return Steps(
        *of_streams.unbind(-1),
        *seen.mean_over_ue(of_ues).flatten(1, 3).unbind(-1),
        *ap_means(seen, of_aps).unbind(-1),
    )


def consult(controller: nn.Module, features: Tensor, seen: Observation) -> Tensor:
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
