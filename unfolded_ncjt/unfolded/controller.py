"""The learned part of a layer: from features to step sizes."""

import inspect
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..iteration.layer_constants import LARGEST_MEMORY, OUTPUT_BOUND
from ..numerics.precision import rounding
from ..support.checks import InputError
from .features import FEATURES, GRAPH_FEATURES, Observation, ap_means
from .general_features import GENERAL_FEATURES


class Departures(NamedTuple):
    """How a layer departs from the plain iteration. All zeros is no departure.

    Attributes:
        gain: [B, K, L, N], ln of the amplitude gain that each stream gets first.
        relaxation: [B, K, L, N], how far it goes past its update.
        momentum: [B, K, L, N], how much of the previous layer's move it repeats.
        weight: [B, K], ln of a factor on α_k during this update.
        stride: [B, K], half the shift in the logit of θ.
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


GRAPH_OUTPUTS = len(Departures._fields)
OUTPUTS = GRAPH_OUTPUTS - 2


def departures_of(outputs: Tensor, observed: Observation) -> Departures:
    """Bound each stream's outputs [B, K, L, N, OUTPUTS], and pool those of UEs and APs.

    A stream that spans several samples takes the mean of its outputs, and an AP that of its steps.
    """
    samples = observed.links.samples
    bounded = samples.over_stream(OUTPUT_BOUND * torch.tanh(outputs / OUTPUT_BOUND))
    of_streams, of_ues = bounded.unbind(-1), observed.mean_over_ue(bounded).flatten(1, 3).unbind(-1)
    of_aps = samples.mean(ap_means(observed, bounded[..., 5:7])).unbind(-1)
    return Departures(*of_streams[:3], *of_ues[3:5], *of_aps, *of_streams[7:8], *of_ues[8:])


def run_controller(controller: nn.Module, features: Tensor, observed: Observation) -> Tensor:
    """Run a controller. A user's gets its input in the precision of its own parameters."""
    if type(controller) is Controller:
        return controller(features, observed)
    outputs = controller(features.to(next(controller.parameters(), features).dtype), observed)
    return _checked(outputs, features, OUTPUTS)


def run_graph_controller(
    controller: nn.Module,
    features: Tensor,
    observed: Observation,
    stage: Tensor,
    memory: tuple[Tensor, ...],
    general: bool,
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Likewise for the graph architecture. A user's gets as many features on every problem."""
    recalled = memory[0] if memory else None
    if type(controller) is GraphController:
        outputs, recalled = controller(features, observed, stage, recalled)
        return outputs, (recalled,)
    dtype = next(controller.parameters(), features).dtype
    missing = GRAPH_FEATURES + general * GENERAL_FEATURES - features.shape[-1]
    seen = Observation._make(x.to(dtype) if isinstance(x, Tensor) else x for x in observed)
    inputs = nn.functional.pad(features, (0, missing)).to(dtype)
    found = controller(inputs, seen, stage.to(inputs), recalled)
    if not isinstance(found, tuple) or len(found) != 2:
        raise InputError(
            "a graph controller must return its outputs and its memory, or None for it"
        )
    return _checked(found[0], features, GRAPH_OUTPUTS), () if found[1] is None else found[1:]


def require_graph_forward(controller: Any) -> None:
    """Refuse a module that cannot be called as a `GraphController` is."""
    try:
        inspect.signature(getattr(controller, "forward", controller)).bind(*range(4))
    except TypeError:
        raise InputError(
            'learn="graph" needs a forward that takes (features, observed, stage, memory), '
            f"but that of {type(controller).__name__} does not; subclass ncjt.GraphController, or "
            'give learn="features"'
        ) from None


def _checked(outputs: Any, features: Tensor, count: int) -> Tensor:
    expected = (*features.shape[:-1], count)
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
    r"""The small network that sets the steps of one layer. All streams share its weights.

    Each stream's features :math:`f` are embedded, and combined with the means over the streams of
    the same UE and of the same AP:

    .. math::

        h = \operatorname{relu}(E f), \qquad
        \text{out} = O \left(h + \operatorname{relu}(W h + W_\text{UE} \bar h_\text{UE}
        + W_\text{AP} \bar h_\text{AP})\right)

    :math:`O` starts at zero, so training starts from the untrained layer. Any module with the same
    `forward` can take this one's place, as in `UnfoldedModel(layers=4, controller=MyController)`.

    The 16 features are ratios on a log scale, each roughly centred and of unit size. None depends
    on units or on the size of the network. In order, they are:

    - Of the stream: its power as a part of its AP's budget; its SNR against the noise and the
      other UEs' streams; its share, which is one minus its MSE; its MSE; its whole cost, of
      interference and power, over its benefit; its interference cost over its benefit; the noise
      in its MSE over its share; and its part of its AP's benefit. The benefit is the slope of its
      UE's weighted rate in ln(power), and the interference cost is that of what other UEs lose.
    - Of its link: the gain per UE antenna.
    - Of its UE: the interference and noise per antenna; the weight; the rate per antenna; and the
      summed share per antenna.
    - Of its AP: the multiplier λ over the benefit; the power; and the benefit.

    The seven outputs of each stream are as follows, and zeros give the untrained layer. The layer
    bounds each to ±6 with a tanh. It averages those of a UE with `Observation.mean_over_ue`, and
    those of an AP with `Observation.mean_over_ap`.

    0. The gain: ln of a factor on the stream's amplitude before the update.
    1. The over-relaxation: the stream goes past its update by half this times the update's move.
    2. The momentum: the stream repeats half this times the previous layer's move.
    3. The weight, per UE: ln of a factor on α during this update.
    4. The stride, per UE: half the shift in the logit of the long stride θ, 0.95 untrained.
    5. The back-off, per AP: ln of a factor on the power above which the AP fills its budget.
    6. The multiplier, per AP: ln of a factor on the estimate of λ.

    Args:
        width: The number of hidden units.

    Attributes:
        FEATURES: The number of features of a stream, 16.
        OUTPUTS: The number of outputs of a stream, 7.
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
        """Compute each stream's outputs from its features.

        Args:
            features: [B, K, L, N, FEATURES]. L is the most APs that serve a UE, and spare slots
                are padding. A controller of your own gets them in the precision of its parameters.
            seen: The streams' powers and shares, and the means over UEs and APs.

        Returns:
            The outputs [B, K, L, N, OUTPUTS].
        """
        hidden = self.embed(features).relu()
        context = self.from_ue(seen.mean_over_ue(hidden)) + self.from_ap(seen.mean_over_ap(hidden))
        return self.output(hidden + (self.own(hidden) + context).relu())


class GraphController(nn.Module):
    r"""The controller of the shipped models: `Controller` with a memory, and with messages.

    .. math::

        h = \operatorname{relu}(E f + \text{stage} + R\, \text{memory}), \qquad
        \text{memory}' = h + \operatorname{relu}(W h + \text{means} + \text{messages}), \qquad
        \text{out} = O\, \text{memory}'

    A message is a mean weighted by interference costs. A UE gets one from the streams that
    interfere with it, and a stream from its victims, the UEs that it interferes with. It fades
    where that cost is small beside the cost of the UE's noise, or beside the stream's own benefit.

    A subclass, or any module with the same `forward`, can take this one's place, as in
    `UnfoldedModel(4, learn="graph", controller=Mine)`.

    The first 16 features and the first 7 outputs are those of `Controller`. Then come four features
    for extreme SNRs, the link's gain in use, the stream's last move, two of estimation errors, two
    of fairness, and four conditions of the run. A general model adds nine, of shared budgets and
    samples, which are zero where a problem has neither. The further outputs are:

    7. The boost: ln of a factor on the stream's amplitude after the update.
    8. The noise, per UE: half the ln of a factor on the noise that its receiver assumes.

    Args:
        width: The number of hidden units.
        general: Whether it reads the nine further features of a general model.

    Attributes:
        FEATURES: The number of features of a stream, 30, without those nine.
        OUTPUTS: The number of outputs of a stream, 9.
    """

    FEATURES: ClassVar[int] = GRAPH_FEATURES
    OUTPUTS: ClassVar[int] = GRAPH_OUTPUTS

    def __init__(self, width: int = 32, general: bool = False) -> None:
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
        self.embed_general = Linear(GENERAL_FEATURES, width, bias=False) if general else None
        if self.embed_general is not None:
            nn.init.zeros_(self.embed_general.weight)

    def forward(
        self, features: Tensor, observed: Observation, stage: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Compute each stream's outputs, and what the next layer is to recall.

        Args:
            features: [B, K, L, N, FEATURES], and nine more in a general model.
            observed: The streams' powers and shares, and the means over UEs and APs.
            stage: [width], a learned vector that tells the layers of a tied model apart.
            memory: What the last layer returned, or None at the start and after selection.

        Returns:
            The outputs [B, K, L, N, OUTPUTS], and the memory. That is [B, K, L, N, width] here,
            and may be any tensor with a B axis, or None.
        """
        hidden = self.embed(features[..., :GRAPH_FEATURES]) + stage.to(features)
        if self.embed_general is not None and features.shape[-1] > GRAPH_FEATURES:
            hidden = hidden + self.embed_general(features[..., GRAPH_FEATURES:])
        if memory is not None:
            hidden = hidden + self.recall(memory.clamp(max=LARGEST_MEMORY))
        hidden = hidden.relu()
        ratio_floor, costs = rounding(features).ratio_floor, observed.costs_by_ue.clamp(min=0)
        noise_cost = observed.noise_penalty[..., None].clamp(min=0)
        cost_incurred = costs.sum(2, keepdim=True) + noise_cost + ratio_floor
        cost_caused = costs.sum(1)[..., None] + observed.benefit.flatten(1)[..., None] + ratio_floor
        of_ues = observed.mean_over_ue(hidden).flatten(1, 3)
        interferers = costs @ hidden.flatten(1, 3) / cost_incurred
        at_ues = self.from_ue(of_ues) + self.from_interferers(interferers)
        at_aps = observed.links.of_group(self.from_ap(ap_means(observed, hidden)))
        from_victims = (costs.mT @ self.from_victims(of_ues) / cost_caused).view_as(hidden)
        context = (at_ues[:, :, None] + at_aps)[:, :, :, None]
        memory = hidden + (self.own(hidden) + from_victims + context).relu()
        return self.output(memory), memory
