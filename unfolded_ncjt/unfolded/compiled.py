"""Packing a model's weights and schedule into the arrays that the native path takes.

That path has one layer, the graph controller's. Any simpler one is that with zeros for the weights
that it lacks, so the models of release 0.1 are padded here and give the answers that they gave.
"""

import weakref
from collections.abc import MutableMapping
from typing import Any

import torch
from torch import Tensor, nn

from .. import native
from .checkpoints import is_frozen
from .features import GRAPH_FEATURES, GRAPH_SCALES, SCALES
from .general_features import GENERAL_FEATURES, GENERAL_SCALES
from .layer import exponents_of
from .model import UnfoldedModel, shaping_of, steady_layer
from .schedule import Schedule
from .standard import is_standard
from .starts import NEUTRAL, Shaping, initial_start_table, start_rows

PADDING = 16
"""Widths are padded to a multiple of this, as controller.hpp expects."""
SQUARE_MATRICES = ("own", "from_ue", "from_ap", "from_interferers", "from_victims", "recall")
"""They are packed in the order in which controller.hpp reads them."""
CACHE_SIZE = 16
_cache: MutableMapping[UnfoldedModel, dict[Any, native.Structure]] = weakref.WeakKeyDictionary()


def is_compilable(model: UnfoldedModel) -> bool:
    """Whether the model computes what its architecture says, which is all the library knows."""
    if is_frozen(model):
        return True
    unhooked = not any(part._forward_hooks or part._forward_pre_hooks for part in model.modules())
    return unhooked and is_standard(model)


def packed(
    model: UnfoldedModel, plan: Schedule, single: bool, flags: tuple[bool, ...]
) -> native.Structure:
    """Pack a model. Only frozen ones are cached, since a user's may have changed meanwhile."""
    if not is_frozen(model):
        return _pack(model, plan, single, flags)
    cached = _cache.setdefault(model, {})
    if (found := cached.get((plan, single, flags))) is None:
        if len(cached) >= CACHE_SIZE:
            cached.clear()
        found = cached[plan, single, flags] = _pack(model, plan, single, flags)
    return found


@torch.no_grad()
def _pack(
    model: UnfoldedModel, plan: Schedule, single: bool, flags: tuple[bool, ...]
) -> native.Structure:
    shape, dtype = model.architecture, torch.float32 if single else torch.float64
    width = -(-shape.width // PADDING) * PADDING if shape.learn in ("features", "graph") else 0
    pieces: dict[Any, Tensor] = {}
    specs = []

    def offset_of(owner: Any, flatten: Any) -> int:
        if owner not in pieces:
            pieces[owner] = flatten(owner, width)
        return sum(len(pieces[other]) for other in list(pieces)[: list(pieces).index(owner)])

    layer: Any
    for layer in (*model.layers, steady_layer(model)):
        learned = layer.discount_exponents
        exponents = () if learned is None else exponents_of(learned.double())
        specs.append(
            native.structure("LayerSpec")(
                selects=layer.selects,
                layer_offset=offset_of(layer, _of_layer),
                controller_offset=offset_of(layer.controller, _of_controller),
                discount_exponents=tuple(map(float, exponents)),
            )
        )
    steps = torch.tensor([*plan.steps, (0, 1, plan.ends_selected, 0)], device="cpu")
    # torch aligns what it allocates to whole vectors.
    parameters = torch.cat([*pieces.values()]).to(dtype)
    scales = torch.tensor(
        [*(SCALES | GRAPH_SCALES | GENERAL_SCALES).values()], dtype=dtype, device="cpu"
    )
    table = initial_start_table() if model.start_table is None else model.start_table
    numbers = torch.arange(plan.steps[0].starts, device="cpu")
    rows = start_rows(table.to("cpu", torch.float64), numbers)
    rows[:, :2] *= plan.backoff
    shaping: Any = shaping_of(model, rows.new_tensor(flags), rows) or NEUTRAL
    shaped = {name: float(x) for name, x in zip(Shaping._fields, shaping, strict=True)}
    loading = 1 if model.log_loading is None else model.log_loading.double().exp()
    return native.structure("Model")(
        width=width,
        exact=shape.multiplier == "exact",
        guarded=plan.guarded,
        depth=len(plan.steps),
        steps=steps,
        layers=(native.structure("LayerSpec") * len(specs))(*specs),
        parameters=parameters,
        scales=scales,
        start_rows=rows,
        left_out=plan.left_out,
        shaping=native.structure("Shaping")(**shaped, loading=float(loading)),
    )


def _padded(values: Tensor | None, *shape: int) -> Tensor:
    """Pad `values` with zeros to `shape`, and flatten them. A matrix gets a row for each input."""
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
    shapes = {"embed": (GRAPH_FEATURES, width), "embed_general": (GENERAL_FEATURES, width)}
    shapes |= dict.fromkeys(SQUARE_MATRICES, (width, width))
    shapes["output"] = width, PADDING
    return torch.cat([_padded(_weight(controller, name), *size) for name, size in shapes.items()])
