"""How much memory a training step takes."""

from torch import nn

from ..iteration.layer_constants import FINAL_UPDATES
from ..numerics.precision import dtype_of
from ..problem.footprint import Footprint
from ..problem.parts import shares_budgets
from ..problem.problem import Problem
from ..support.memory import with_holes
from ..unfolded.model import UnfoldedModel

BACKWARD = {"bases": 2, "reduced": 1, "signals": 10, "links": 2}
"""What the reduction and the backward pass of one layer hold, beside the graph."""
UPDATE = {"transmitters": 3, "beams": 2, "signals": 2, "factors": 5, "systems": 1, "blocks": 33}
"""What autograd keeps of each update of the beams."""
PRICES = {"beams": 12, "prices": 31, "errors": 2}
"""What it keeps besides, where APs, antennas or samples share their budgets."""
CONTROLLER = {"hidden": 1, "signals": 1, "blocks": 1, "streams": 69, "links": 2}


def step_bytes(model: nn.Module, problem: Problem, precision: str, depth: int | None = None) -> int:
    """Estimate the peak of a step on this batch. The graph of a user's own model is not known."""
    if not isinstance(model, UnfoldedModel):
        return with_holes(len(problem) * Footprint(problem).scoring())
    arrays, is_shared = Footprint(problem, width=model.architecture.width), shares_budgets(problem)
    layers = depth or len(model.layers)
    update = arrays.bytes(UPDATE, PRICES if is_shared or problem.samples > 1 else {})
    graph = layers * arrays.bytes(CONTROLLER) + (layers + FINAL_UPDATES * is_shared) * update
    needed = (arrays.bytes(BACKWARD) + graph) * dtype_of(precision).itemsize // 16
    return with_holes(len(problem) * max(needed, arrays.bytes({"channels": 4})))
