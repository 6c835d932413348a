"""The unfolded model as a method of `solve`."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from .. import native
from ..core.objectives import history_in_bits
from ..core.precision import DTYPES
from ..core.problem import Problem, needs_gradient
from ..core.snr import suits_single_precision
from ..solvers.fixed import Rwmmse
from ..solvers.method import ChunkSolution, NetworkOptions, WithObjective
from ..support.atomic import PathLike
from ..support.checks import require_choice, require_count
from .checkpoints import SHIPPED, frozen_model
from .compiled import is_compilable, run_compiled
from .layer import State
from .model import UnfoldedModel, aimed, unroll, untrained


@dataclass(frozen=True, kw_only=True)
class Unfolded(WithObjective):
    """A trained model, followed by `refine` exact iterations."""

    has_native_path: ClassVar[bool] = True

    checkpoint: PathLike | UnfoldedModel = "default"
    refine: int = 0
    precision: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("refine", self.refine)
        require_choice("precision", self.precision, ("auto", *DTYPES))
        self.model  # noqa: B018  # a bad checkpoint is found before any work

    @cached_property
    def model(self) -> UnfoldedModel:
        """The model that `checkpoint` names."""
        given = self.checkpoint
        if given in SHIPPED and self.objective != "sum":
            return untrained(frozen_model(given))  # their weights have learned to drop weak UEs
        return given if isinstance(given, UnfoldedModel) else frozen_model(given)

    def path(self, problem: Problem, given: NetworkOptions) -> str:
        obstacle = None if is_compilable(self.model) else "the model has layers or hooks of its own"
        if self.precision == "single":
            obstacle = "precision is 'single', and the native path computes in double"
        return native.chosen(self.backend, problem, obstacle)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        backend = self.path(problem, given)
        if backend == "native":
            outcome = run_compiled(self.model, problem, self.goal, given.out)
        else:
            # The model's parameters alone are no reason to keep a graph.
            with torch.set_grad_enabled(needs_gradient(problem)):
                precoders, history = self.in_suitable_precision(problem)
            depth = history.new_full((len(problem),), history.shape[1] - 1, dtype=torch.int64)
            outcome = ChunkSolution(precoders, history, depth, depth < 0)
        if self.refine == 0:
            return outcome
        exact = Rwmmse(
            max_iterations=self.refine, tolerance=0, backend=backend, objective=self.objective
        )
        refined = exact.run(problem, NetworkOptions(start=outcome.precoders))
        return refined._replace(
            history=torch.cat([outcome.history, refined.history[:, 1:]], 1),
            iterations=outcome.iterations + refined.iterations,
        )

    def in_suitable_precision(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """`layers`, with "auto" decided network by network."""
        if self.precision != "auto":
            return self.layers(problem, self.precision)
        if problem.channels.dtype != torch.complex64:
            return self.layers(problem, "double")
        single = suits_single_precision(problem)
        count = int(single.sum())
        if count in (0, len(problem)):
            return self.layers(problem, "single" if count else "double")
        order = single.int().argsort(descending=True, stable=True)
        parts = (
            self.layers(problem[order[:count]], "single"),
            self.layers(problem[order[count:]], "double"),
        )
        precoders, history = (
            torch.cat(pieces)[order.argsort()] for pieces in zip(*parts, strict=True)
        )
        return precoders, history

    def layers(self, problem: Problem, precision: str) -> tuple[Tensor, Tensor]:
        """The model's precoders, and its objective [B, T + 1] from the start on."""
        network, reduction = aimed(problem, precision, self.goal)
        history: list[Tensor] = []

        def watch(state: State) -> None:
            history.append(state.reception.score(network).detach())

        precoders = reduction.lift(unroll(self.model, network, watch))
        scores = torch.stack(history, 1).double()
        values = history_in_bits(self.goal, reduction.weights.detach(), scores)
        return precoders.to(problem.channels.dtype), values
