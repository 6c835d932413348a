"""The learned part of a layer: from features to step sizes."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .features import FAINT, FEATURES, Observation

OUTPUT_BOUND = 6.0


class Steps(NamedTuple):
    """How a layer departs from the plain iteration. All zeros is no departure.

    Attributes:
        gain: [B, I, K, N], ln of the amplitude gain that each stream gets first.
        relaxation: [B, I, K, N], how far it goes past its update.
        momentum: [B, I, K, N], how much of the previous layer's move it repeats.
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


def mean_over_ue(values: Tensor, seen: Observation) -> Tensor:
    """Average [B, I, K, N, C] over each UE's streams, by their share: [B, 1, K, 1, C]."""
    return _weighted_mean(values, seen.share, (1, 3))


def mean_over_ap(values: Tensor, seen: Observation) -> Tensor:
    """Average [B, I, K, N, C] over each AP's streams, by their power: [B, I, 1, 1, C]."""
    return _weighted_mean(values, seen.power, (2, 3))


def _weighted_mean(values: Tensor, weights: Tensor, dim: tuple[int, int]) -> Tensor:
    shares = weights / (weights.sum(dim, keepdim=True) + FAINT)
    return (values * shares[..., None]).sum(dim, keepdim=True)


def to_steps(outputs: Tensor, seen: Observation) -> Steps:
    """Bound each stream's outputs [B, I, K, N, OUTPUTS], and pool those of UEs and APs."""
    bounded = OUTPUT_BOUND * torch.tanh(outputs / OUTPUT_BOUND)
    return Steps(
        *bounded[..., :3].unbind(-1),
        *mean_over_ue(bounded[..., 3:5], seen)[:, 0, :, 0].unbind(-1),
        *mean_over_ap(bounded[..., 5:], seen)[:, :, 0, 0].unbind(-1),
    )


class Controller(nn.Module):
    """A small network shared by all streams, in which each hears from its UE and its AP.

        h = relu(E f),   out = O (h + relu(W h + W_ue mean_ue(h) + W_ap mean_ap(h)))

    O starts at zero, so training starts from the untrained layer.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed = nn.Linear(FEATURES, width)
        self.own = nn.Linear(width, width)
        self.from_ue = nn.Linear(width, width, bias=False)
        self.from_ap = nn.Linear(width, width, bias=False)
        self.output = nn.Linear(width, OUTPUTS, bias=False)
        nn.init.zeros_(self.output.weight)

    def forward(self, features: Tensor, seen: Observation) -> Tensor:
        """[B, I, K, N, FEATURES] → [B, I, K, N, OUTPUTS]."""
        hidden = _apply(self.embed, features).relu()
        heard = (
            _apply(self.own, hidden)
            + _apply(self.from_ue, mean_over_ue(hidden, seen))
            + _apply(self.from_ap, mean_over_ap(hidden, seen))
        )
        return _apply(self.output, hidden + heard.relu())


def _apply(layer: nn.Linear, values: Tensor) -> Tensor:
    """Run a linear layer in the precision and on the device of its input."""
    bias = None if layer.bias is None else layer.bias.to(values)
    return nn.functional.linear(values, layer.weight.to(values), bias)
