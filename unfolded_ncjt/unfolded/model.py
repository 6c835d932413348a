"""The unfolded model: a start and a fixed number of layers."""

import functools
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from ..core.network import Network, Reduction, reduce
from ..core.objectives import Objective
from ..core.precision import dtype_of
from ..core.problem import Problem
from ..core.rates import require_problem
from ..core.starts import eigenbeams, regularised_zf
from ..core.updates import rebalanced, reweighed
from ..solvers.fairness import without_unreachable
from ..support.checks import InputError, require_choice, require_count
from .controller import Controller
from .layer import Layer, State

LEARNED = ("nothing", "scalars", "features")
MULTIPLIERS = ("estimated", "exact")
MAX_LAYERS = 1000
MAX_WIDTH = 1024


@dataclass(frozen=True)
class Architecture:
    """Everything about a model but its weights. See `UnfoldedModel`."""

    layers: int
    learn: str
    multiplier: str
    select_after: int
    width: int

    def __post_init__(self) -> None:
        require_choice("value of learn", self.learn, LEARNED)
        require_choice("multiplier", self.multiplier, MULTIPLIERS)
        limits = {"layers": MAX_LAYERS, "select_after": self.layers, "width": MAX_WIDTH}
        for name, most in limits.items():
            value = getattr(self, name)
            require_count(name, value, 1)
            if value > most:
                raise InputError(f"{name} is {value}, but it can be at most {most}")


class UnfoldedModel(nn.Module):
    """RWMMSE-LSA unrolled into `layers` layers. One set of weights serves every network size.

    Args:
        layers: T.
        learn: "features" for steps that a small network reads off each stream, "scalars" for
            seven numbers per layer, or "nothing".
        multiplier: "estimated" for the fast layer, or "exact" for the classic update. Untrained,
            the exact model is T plain iterations of `rwmmse-lsa` from the "rzf" start.
        select_after: the layer, counted from 1, that allocates the streams. By default three
            quarters of the way through.
        width: hidden units of each layer's network.
        controller: makes a network of your own for a layer, in place of `Controller(width)`. It is
            called once per layer, without arguments.

    The parameters are real.
    """

    def __init__(
        self,
        layers: int = 5,
        learn: str = "features",
        multiplier: str = "estimated",
        select_after: int | None = None,
        width: int = 32,
        *,
        controller: Callable[[], nn.Module] | None = None,
    ) -> None:
        super().__init__()
        require_count("layers", layers, 1)
        if select_after is None:
            select_after = (3 * layers + 1) // 4
        self.architecture = Architecture(layers, learn, multiplier, select_after, width)
        if controller is not None and (learn != "features" or isinstance(controller, nn.Module)):
            raise InputError(
                'controller needs learn="features", and must make a module: give its class or a '
                "function, not an instance"
            )
        make, reads = controller or functools.partial(Controller, width), learn == "features"
        self.log_loading = None if learn == "nothing" else nn.Parameter(torch.zeros(()))
        self.layers = nn.ModuleList(
            Layer(
                learn != "nothing",
                make() if reads else None,
                multiplier == "exact",
                selects=depth == select_after,
            )
            for depth in range(1, layers + 1)
        )

    def forward(
        self, problem: Problem, precision: str = "double", objective: str = "sum"
    ) -> Tensor:
        """Feasible precoders [B, I, K, M, N], in the problem's precision and on its device.

        `precision` is that of the arithmetic: "double", or "single" for SNRs up to about 40 dB.
        `objective` is as for `solve`.
        """
        require_problem(problem)
        network, reduction = aimed(problem.as_batch(), precision, Objective.named(objective))
        precoders = reduction.lift(unroll(self, network)).to(problem.channels.dtype)
        return precoders if problem.batched else precoders[0]


def aimed(problem: Problem, precision: str, objective: Objective) -> tuple[Network, Reduction]:
    """The reduced networks under an objective, less the UEs that a fair one cannot reach."""
    if objective is not Objective.SUM:
        problem = without_unreachable(problem, problem.serving)
    network, reduction = reduce(problem, dtype_of(precision))
    return network.aiming_at(objective), reduction


def unroll(
    model: UnfoldedModel, network: Network, watch: Callable[[State], None] | None = None
) -> Tensor:
    """The beams after the last layer. `watch` is shown the start and the state after each layer."""
    loading = 1.0 if model.log_loading is None else model.log_loading.to(network.weights).exp()
    beams, previous = regularised_zf(network, eigenbeams(network), loading), None
    for layer in model.layers:
        state = State.of(network, beams, previous)
        if watch is not None:
            watch(state)
        network = rebalanced(network, state.reception)
        beams, previous = layer(reweighed(network, state.reception), state)
    if watch is not None:
        watch(State.of(network, beams, previous))
    return beams


def untrained(model: UnfoldedModel) -> UnfoldedModel:
    """The same layers with nothing learned."""
    shape = model.architecture
    return UnfoldedModel(shape.layers, "nothing", shape.multiplier, shape.select_after)


def unrolls(model: object) -> TypeGuard[UnfoldedModel]:
    """Whether calling `model` does no more than `unroll` and lift."""
    if not isinstance(model, UnfoldedModel) or model._forward_hooks or model._forward_pre_hooks:
        return False
    return type(model).forward is UnfoldedModel.forward


def is_stock(model: nn.Module) -> TypeGuard[UnfoldedModel]:
    """Whether the model can be built again from its `architecture` alone."""
    return type(model) is UnfoldedModel and has_stock_layers(model)


def has_stock_layers(model: UnfoldedModel) -> bool:
    """Whether its parts are those that its `architecture` builds, whatever its own class."""
    (_, *own), *parts = _outline(model)
    (_, *stock_own), *stock_parts = _stock_outline(model.architecture)
    return own == stock_own and parts == stock_parts


def _outline(model: UnfoldedModel) -> list[tuple[Any, ...]]:
    """The type of every module, its flags and the shapes of its parameters."""
    return [
        (
            type(part),
            [value for name, value in vars(part).items() if name in ("exact", "selects")],
            [weight.shape for weight in part._parameters.values() if weight is not None],
        )
        for part in model.modules()
    ]


@functools.cache
def _stock_outline(architecture: Architecture) -> list[tuple[Any, ...]]:
    with torch.random.fork_rng(devices=[]):
        return _outline(UnfoldedModel(**asdict(architecture)))
