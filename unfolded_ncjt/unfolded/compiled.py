"""Running a model on the native path."""

import math

import torch
from torch import Tensor

from .. import native
from ..core.objectives import Objective, history_in_bits
from ..core.precision import DOUBLE
from ..core.problem import Problem
from ..solvers.method import ChunkSolution
from . import controller, layer
from .model import UnfoldedModel, is_stock

CONSTANTS = (
    DOUBLE.faint,
    controller.OUTPUT_BOUND,
    layer.STRIDE_LOGIT,
    layer.LONGEST_STRIDE,
    layer.FULL_ABOVE_GAINS,
)


def is_compilable(model: UnfoldedModel) -> bool:
    """Whether the model computes what its architecture says, which is all the library knows."""
    unhooked = not any(part._forward_hooks or part._forward_pre_hooks for part in model.modules())
    return unhooked and is_stock(model)


@torch.no_grad()
def run_compiled(
    model: UnfoldedModel, problem: Problem, objective: Objective, out: Tensor | None
) -> ChunkSolution:
    """The model's answer, with the precoders written to `out` if it is given."""
    shape = model.architecture
    # `parameters` lists a layer's scalars and then its controller, as the library reads them.
    tensors = [weight.flatten() for weight in model.layers.parameters()]
    flat = torch.cat(tensors) if tensors else torch.zeros(shape.layers * controller.OUTPUTS)
    loading = 1.0 if model.log_loading is None else math.exp(model.log_loading)
    width = shape.width if shape.learn == "features" else 0
    precoders = problem.channels.new_empty(problem.channels.mT.shape) if out is None else out
    streams, rates, scores = native.unfold(
        problem,
        objective,
        (shape.layers, shape.select_after, shape.multiplier == "exact", width),
        flat.to("cpu", torch.float64),
        (loading, *CONSTANTS),
        precoders,
    )
    history = history_in_bits(objective, problem.weights, scores)
    depth = streams.new_full((len(problem),), shape.layers)
    return ChunkSolution(precoders, history, depth, depth < 0, "native", rates, streams)
