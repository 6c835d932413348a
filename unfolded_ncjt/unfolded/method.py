"""The unfolded model as a method of `solve`."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..iteration.streams import streams_sent
from ..network.objectives import Objective
from ..numerics.precision import DTYPES
from ..problem import footprint
from ..problem.parts import flat_rows, split
from ..problem.problem import Problem, designed_for, samples_of
from ..problem.rows import separately
from ..solvers.method import (
    ChunkSolution,
    NetworkOptions,
    WithObjective,
    checked_start,
    iteration_bytes,
    joinable_links,
)
from ..support.atomic import PathLike
from ..support.checks import InputError, require_choice, require_count
from ..support.devices import CPU, lacks_double
from ..support.memory import require_memory, with_holes
from .auto_depth import AUTO, SHORT_SEARCH, Effort, at_auto_depth, most_starts
from .checkpoints import frozen_model
from .combs import comb_count
from .compiled import is_compilable
from .model import UnfoldedModel, require_depth, schedule_of
from .own_loss import warn_of_ranking
from .refining import or_selected_anew, refined, steered_answer
from .runs import ModelRun, is_reduced_in_torch, tries_single
from .schedule import Schedule

SUM_RATE_MODELS = ("default", "fast")
"""They have learned to drop weak UEs, so under a fair objective "fair" runs in their place."""
FAIR_DEPTH = 2
"""It runs at this multiple of their depth, since the weights must settle as well as the beams."""


@dataclass(frozen=True, kw_only=True)
class Unfolded(WithObjective):
    """A trained model at any depth, from one start or several, and `refine` classic iterations."""

    has_native_path: ClassVar[bool] = True

    checkpoint: PathLike | UnfoldedModel = "default"
    layers: int | str | None = None
    starts: int = 1
    start: Any = None
    refine: int = 0
    precision: str = "auto"
    max_streams: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_depth(self.layers, self.starts)
        require_count("refine", self.refine)
        require_choice("precision", self.precision, ("auto", *DTYPES))
        if isinstance(self.start, str):
            raise InputError(f"start must be precoders for the model, not {self.start!r}")
        if self.start is not None and self.starts > 1:
            raise InputError("give only one of start and starts")
        if self.start is not None and self.layers == AUTO:
            raise InputError('layers="auto" chooses its own starts, so it takes no start')
        self.plan  # noqa: B018  # a bad checkpoint is found before any work

    @cached_property
    def model(self) -> UnfoldedModel:
        """The model that `checkpoint` names."""
        return self.model_for(CPU)

    def model_for(self, device: torch.device) -> UnfoldedModel:
        """The same for a problem on a `device`. A model from a file is kept there."""
        given = "fair" if self._runs_fair_model else self.checkpoint
        if not isinstance(given, UnfoldedModel):
            return frozen_model(given, device)
        weight = next(given.parameters(), None)
        # `solve` has moved a problem from such a device to the CPU.
        on_cpu = weight is not None and lacks_double(weight.device)
        return copy.deepcopy(given).cpu() if on_cpu else given

    @cached_property
    def plan(self) -> Schedule:
        """The layers that will run, unless each network gets its own."""
        layers = None if isinstance(self.layers, str) else self.layers
        if layers is None and self._runs_fair_model:
            layers = FAIR_DEPTH * frozen_model(str(self.checkpoint)).architecture.layers
        return schedule_of(self.model, layers, self.starts, self.start is not None)

    @property
    def _runs_fair_model(self) -> bool:
        return self.nearest_named is not Objective.SUM and self.checkpoint in SUM_RATE_MODELS

    @property
    def _iterates(self) -> bool:
        """Whether classic iterations follow the layers."""
        return self.refine > 0 or self.needs_steering or self.receiver == "linear"

    def prepare(self, problem: Problem) -> NetworkOptions:
        refines, continues = self.refine > 0, self.start is not None
        warn_of_ranking(self.model, self.layers, self.starts, refine=refines, start=continues)
        return NetworkOptions(start=checked_start(self.start, problem, None))

    def parts(self, problem: Problem, given: NetworkOptions) -> list[Tensor] | None:
        flat = flat_rows(problem) if given.start is None else None
        return super().parts(problem, given) or split(flat)

    def usable_links(self, problem: Problem, given: NetworkOptions) -> Tensor:
        if given.start is None:
            return problem.serving
        return joinable_links(problem, streams_sent(problem, given.start)[0] > 0)

    def obstacle(self, problem: Problem, given: NetworkOptions) -> str | None:
        if not is_compilable(self.model):
            return "the model has layers or hooks of its own"
        return super().obstacle(problem, given)

    def tries_single(self, problem: Problem) -> bool:
        return tries_single(problem, self.precision) and not self.needs_steering

    def rough_bytes(self, problem: Problem) -> int:
        return self.starts * super().rough_bytes(problem)

    def peak_bytes(self, problem: Problem, backend: str) -> int:
        refining = (
            iteration_bytes(problem, footprint.Footprint(problem), backend) if self._iterates else 0
        )
        return max(self._run_bytes(problem, backend, self.starts), refining)

    def _run_bytes(self, problem: Problem, backend: str, starts: int) -> int:
        arrays = footprint.Footprint(problem, width=self.model.architecture.width)
        combs = comb_count(problem, self.nearest_named)
        share = 2 if self.precision == "single" else 1
        if backend == "torch":
            layers = starts * arrays.bytes(footprint.ITERATION, footprint.LAYER) // share
            return max(
                layers, arrays.bytes(footprint.START) // share, arrays.scoring(footprint.KEPT)
            )
        held = [footprint.COMPILED, footprint.COMPILED_LAYER, *[footprint.COMPILED_START] * starts]
        if is_reduced_in_torch(problem, self.start is not None):
            starting = arrays.bytes(footprint.START) if samples_of(problem).subband > 1 else 0
            layers = arrays.bytes(footprint.HANDED_OVER, *held)
            return max(
                max(starting, layers) // share, arrays.bytes(footprint.LIFTING, footprint.KEPT)
            )
        # Each thread holds a comb, or else a network.
        arrays = footprint.Footprint(problem, width=self.model.architecture.width, roomy=True)
        teeth = -(-arrays.samples // combs)
        each = arrays.bytes(footprint.COMPILED_REDUCTION, *held, samples=teeth) // share
        threads = min(torch.get_num_threads(), len(problem) * combs)
        return threads * each + arrays.bytes({"links": 2})

    def chunk_cost(self, problem: Problem, given: NetworkOptions) -> int:
        in_one_call = not self._iterates and not is_reduced_in_torch(
            problem, self.start is not None
        )
        if problem.samples > 1:  # each thread holds a whole comb or band
            in_one_call = in_one_call and comb_count(problem, self.nearest_named) > 1
        if not in_one_call or self.path(problem, given) == "torch":
            return self.rough_bytes(problem)
        return problem.channels.nbytes // len(problem)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        backend, goal = self.path(problem, given), self.nearest_named
        model = self.model if problem.channels.is_cpu else self.model_for(problem.channels.device)
        if given.judge is None:
            # The layers know only cancelling receivers.
            outcome = self._of_layers(model, designed_for(problem), given, backend)
            if not self._iterates:
                return outcome
            outcome = refined(problem, outcome, self.objective_name, self.refine, backend)
            if self.receiver == "linear" and self.layers == AUTO:
                return or_selected_anew(problem, outcome, self.objective_name, backend)
            return outcome
        first = schedule_of(model, len(self.plan.steps), 1, given.start is not None)
        second = self.plan
        if self.layers == AUTO:
            second = schedule_of(model, SHORT_SEARCH, most_starts(problem), searches=True)
        plans = [first] if second == first else [first, second]
        runs = [ModelRun(model, plan, goal, "double") for plan in plans]
        return steered_answer(problem, given, runs, self.starts > 1, self.refine, backend)

    def _of_layers(
        self, model: UnfoldedModel, problem: Problem, given: NetworkOptions, backend: str
    ) -> ChunkSolution:
        if given.start is None and (flat := flat_rows(problem)) is not None and flat.all():
            problem = separately(problem)

        def attempt(rows: Tensor | None, effort: Effort) -> ChunkSolution:
            plan = schedule_of(self.model, *effort, searches=True)
            run = ModelRun(model, plan, self.goal, self.precision, measures=True)
            if rows is None:
                return run.solve(problem, given, backend)
            part = problem[rows]
            if effort.starts > 1:  # only some networks get these, so `solve` has not asked for them
                needed = with_holes(self._run_bytes(part[:1], backend, effort.starts))
                advice = "give a number of layers"
                require_memory('the search of layers="auto"', needed, rows.device, advice)
            return run.solve(part, NetworkOptions(), backend)

        if self.layers == AUTO:
            return at_auto_depth(problem, self.goal, len(self.model.layers), attempt)
        return ModelRun(model, self.plan, self.goal, self.precision).solve(problem, given, backend)
