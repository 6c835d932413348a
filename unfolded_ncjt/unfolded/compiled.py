"""A model as the native path reads it.

That path has one layer, the graph controller's. Any simpler one is that with zeros for the weights
that it lacks, so the models of release 0.1 are padded here and give the answers that they gave.
"""

import ctypes
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import native
from .checkpoints import is_frozen
from .features import GRAPH_FEATURES, MORE_SCALES, SCALES
from .layer import exponents_of
from .model import UnfoldedModel, is_standard, steady_layer
from .schedule import Schedule
from .starts import NEUTRAL, Shaping, initial_start_table, start_rows

PADDING = 16
"""As in controller.hpp, and so is the order of the matrices."""
SQUARES = ("own", "from_ue", "from_ap", "from_interferers", "from_victims", "recall")
MOST_KEPT = 16
_kept: weakref.WeakKeyDictionary[UnfoldedModel, dict[Any, "Packed"]] = weakref.WeakKeyDictionary()


class Packed(NamedTuple):
    """A `model`, and the `memory` that it points into."""

    model: native.Model
    memory: tuple[Any, ...]


def is_compilable(model: UnfoldedModel) -> bool:
    """Whether the model computes what its architecture says, which is all the library knows."""
    if is_frozen(model):
        return True
    unhooked = not any(part._forward_hooks or part._forward_pre_hooks for part in model.modules())
    return unhooked and is_standard(model)


def packed(model: UnfoldedModel, plan: Schedule, single: bool) -> Packed:
    """A user's own model may have changed since the last call, so only ours are kept."""
    if not is_frozen(model):
        return _pack(model, plan, single)
    kept = _kept.setdefault(model, {})
    if (found := kept.get((plan, single))) is None:
        if len(kept) >= MOST_KEPT:
            kept.clear()
        found = kept[plan, single] = _pack(model, plan, single)
    return found


@torch.no_grad()
def _pack(model: UnfoldedModel, plan: Schedule, single: bool) -> Packed:
    shape, dtype = model.architecture, torch.float32 if single else torch.float64
    width = -(-shape.width // PADDING) * PADDING if shape.learn in ("features", "graph") else 0
    pieces: dict[Any, Tensor] = {}
    specs = []

    def place(owner: Any, numbers: Any) -> int:
        if owner not in pieces:
            pieces[owner] = numbers(owner, width)
        return sum(len(pieces[other]) for other in list(pieces)[: list(pieces).index(owner)])

    layer: Any
    for layer in (*model.layers, steady_layer(model)):
        places = place(layer, _of_layer), place(layer.controller, _of_controller)
        exponents = (
            ()
            if layer.discount_exponents is None
            else exponents_of(layer.discount_exponents.double())
        )
        specs.append(native.LayerSpec((layer.selects, *places), tuple(map(float, exponents))))
    layers = (native.LayerSpec * len(specs))(*specs)
    steps = torch.tensor([*plan.steps, (0, 1, plan.ends_selected, 0)], device="cpu")
    # torch aligns what it allocates to whole vectors.
    parameters = torch.cat([*pieces.values()]).to(dtype)
    scales = torch.tensor([*(SCALES | MORE_SCALES).values()], dtype=dtype, device="cpu")
    table = (initial_start_table() if model.start_table is None else model.start_table).to(
        "cpu", torch.float64
    )
    traits = start_rows(table, torch.arange(plan.steps[0].starts, device="cpu"))
    shaping = NEUTRAL if model.shaping is None else Shaping.of(model.shaping.double())
    loading = 1 if model.log_loading is None else model.log_loading.double().exp()
    described = native.Model(
        (width, shape.multiplier == "exact", len(plan.steps)),
        (
            steps.data_ptr(),
            ctypes.addressof(layers),
            *(x.data_ptr() for x in (parameters, scales, traits)),
        ),
        (plan.left_out, *map(float, shaping), float(loading)),
    )
    return Packed(described, (steps, layers, parameters, scales, traits))


def _padded(values: Tensor | None, *shape: int) -> Tensor:
    """Flat, with zeros where `values` end. A matrix gets a row for each input."""
    result = torch.zeros(shape, dtype=torch.float64, device="cpu")
    if values is not None:
        result[tuple(slice(size) for size in values.t().shape)] = values.t()
    return result.flatten()


def _weight(controller: nn.Module | None, name: str, kind: str = "weight") -> Tensor | None:
    return getattr(getattr(controller, name, None), kind, None)


def _of_layer(layer: Any, width: int) -> Tensor:
    first, second = (_padded(_weight(layer.controller, n, "bias"), width) for n in ("embed", "own"))
    return torch.cat([_padded(layer.scalars, PADDING), first + _padded(layer.stage, width), second])


def _of_controller(controller: nn.Module | None, width: int) -> Tensor:
    shapes = {"embed": (GRAPH_FEATURES, width)} | dict.fromkeys(SQUARES, (width, width))
    shapes["output"] = width, PADDING
    return torch.cat([_padded(_weight(controller, name), *size) for name, size in shapes.items()])
