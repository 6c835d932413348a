"""The unfolded model as a method of `solve`."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from .. import native
from ..core.network import reduce
from ..core.problem import Problem, needs_gradient
from ..solvers.fixed import Rwmmse
from ..solvers.loop import Run
from ..solvers.method import Given, Method, Outcome
from ..support.atomic import PathLike
from ..support.checks import require_count
from .checkpoints import frozen_model
from .compiled import is_stock, run_compiled
from .model import UnfoldedModel, unroll


@dataclass(frozen=True, kw_only=True)
class Unfolded(Method):
    """A trained model, followed by `refine` exact iterations."""

    has_native_path: ClassVar[bool] = True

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

    def path(self, problem: Problem, given: Given) -> str:
        obstacle = None if is_stock(self.model) else "the model has layers or hooks of its own"
        return native.chosen(self.backend, problem, obstacle)

    def run(self, problem: Problem, given: Given) -> Outcome:
        backend = self.path(problem, given)
        if backend == "native":
            outcome = run_compiled(self.model, problem, given.out)
        else:
            outcome = self.layers(problem)
        if self.refine == 0:
            return outcome
        exact = Rwmmse(max_iterations=self.refine, tolerance=0, backend=backend)
        refined = exact.run(problem, Given(start=outcome.precoders))
        return refined._replace(
            history=torch.cat([outcome.history, refined.history[:, 1:]], 1),
            iterations=outcome.iterations + refined.iterations,
        )

    def layers(self, problem: Problem) -> Outcome:
        """Run the model. Its parameters alone are no reason to keep a graph."""
        with torch.set_grad_enabled(needs_gradient(problem)):
            network, reduction = reduce(problem)
            history: list[Tensor] = []
            beams = unroll(
                self.model,
                network,
                lambda state: history.append(state.reception.wsr(network.weights).detach()),
            )
            depth = torch.full_like(history[0], len(history) - 1, dtype=torch.int64)
            return Outcome.of(Run(beams, torch.stack(history, 1), depth, depth < 0), reduction)
