"""The unfolded model as a method of `solve`."""

from dataclasses import dataclass
from functools import cached_property

import torch

from ..core.atomic import PathLike
from ..core.checks import require_count
from ..core.network import reduce
from ..core.problem import Problem, needs_gradient
from ..solvers.fixed import Rwmmse
from ..solvers.loop import Run
from ..solvers.method import Given, Method, Outcome
from .checkpoints import frozen_model
from .model import UnfoldedModel, unroll


@dataclass(frozen=True, kw_only=True)
class Unfolded(Method):
    """A trained model, followed by `refine` exact iterations."""

    checkpoint: PathLike | UnfoldedModel = "default"
    refine: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("refine", self.refine)
        self.model  # noqa: B018  # a bad checkpoint is found before any work

    @cached_property
    def model(self) -> UnfoldedModel:
        """The model that `checkpoint` names."""
        given = self.checkpoint
        return given if isinstance(given, UnfoldedModel) else frozen_model(given)

    def run(self, problem: Problem, given: Given) -> Outcome:
        outcome = self.layers(problem)
        if self.refine == 0:
            return outcome
        exact = Rwmmse(max_iterations=self.refine, tolerance=0)
        refined = exact.run(problem, Given(start=outcome.precoders))
        return refined._replace(
            history=torch.cat([outcome.history, refined.history[:, 1:]], 1),
            iterations=outcome.iterations + refined.iterations,
        )

    def layers(self, problem: Problem) -> Outcome:
        """Run the model. Its parameters alone are no reason to keep a graph."""
        with torch.set_grad_enabled(needs_gradient(problem)):
            network, reduction = reduce(problem)
            history = []
            for state in unroll(self.model, network):
                history.append(state.reception.wsr(network.weights).detach())
            depth = torch.full_like(history[0], len(history) - 1, dtype=torch.int64)
            return Outcome.of(
                Run(state.beams, torch.stack(history, 1), depth, depth < 0), reduction
            )
