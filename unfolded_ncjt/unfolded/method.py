"""The unfolded model as a method of `solve`."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import native
from ..core.linalg import counting_failures
from ..core.network import Network, Reduction
from ..core.objectives import history_in_bits
from ..core.precision import DTYPES, warn_of_failures
from ..core.problem import Problem, needs_gradient, samples_of, shares_budgets
from ..core.snr import suits_single_precision
from ..core.streams import live_streams, streams_sent, strongest_streams
from ..solvers.fixed import Rwmmse
from ..solvers.given_start import at_least_the_start
from ..solvers.method import ChunkSolution, NetworkOptions, WithObjective, checked_start, joining
from ..support.atomic import PathLike
from ..support.checks import InputError, extremes, require_choice, require_count
from ..support.derivatives import is_followed
from .checkpoints import frozen_model
from .combs import by_comb, comb_count
from .compiled import is_compilable, packed
from .general_features import traits_of
from .model import UnfoldedModel, reduce_for_objective, require_depth, schedule_of, start_of, unroll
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
    layers: int | None = None
    starts: int = 1
    start: Any = None
    refine: int = 0
    precision: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_depth(self.layers, self.starts)
        require_count("refine", self.refine)
        require_choice("precision", self.precision, ("auto", *DTYPES))
        if isinstance(self.start, str):
            raise InputError(f"start must be precoders for the model, not {self.start!r}")
        if self.start is not None and self.starts > 1:
            raise InputError("give only one of start and starts")
        self.plan  # noqa: B018  # a bad checkpoint is found before any work

    @cached_property
    def model(self) -> UnfoldedModel:
        """The model that `checkpoint` names."""
        given = "fair" if self._runs_fair_model else self.checkpoint
        return given if isinstance(given, UnfoldedModel) else frozen_model(given)

    @cached_property
    def plan(self) -> Schedule:
        """The layers that will run."""
        layers = self.layers
        if layers is None and self._runs_fair_model:
            layers = FAIR_DEPTH * frozen_model(str(self.checkpoint)).architecture.layers
        return schedule_of(self.model, layers, self.starts, self.start is not None)

    @property
    def _runs_fair_model(self) -> bool:
        return self.objective != "sum" and self.checkpoint in SUM_RATE_MODELS

    def prepare(self, problem: Problem) -> NetworkOptions:
        return NetworkOptions(start=checked_start(self.start, problem, None))

    def usable_links(self, problem: Problem, given: NetworkOptions) -> Tensor:
        if given.start is None:
            return problem.serving
        return joining(problem, streams_sent(problem, given.start)[0] > 0)

    def obstacle(self, problem: Problem, given: NetworkOptions) -> str | None:
        if not is_compilable(self.model):
            return "the model has layers or hooks of its own"
        return super().obstacle(problem, given)

    def tries_single(self, problem: Problem) -> bool:
        if self.precision == "auto":
            return problem.channels.dtype == torch.complex64 and not is_reduced_in_torch(problem)
        return self.precision == "single"

    def bytes_each(self, problem: Problem) -> int:
        return self.starts * super().bytes_each(problem)

    def chunk_cost(self, problem: Problem, given: NetworkOptions) -> int:
        in_one_call = not self.refine and not is_reduced_in_torch(problem)
        if problem.samples > 1:  # each thread holds a whole comb or band
            in_one_call = in_one_call and comb_count(problem, self.goal) > 1
        if not in_one_call or self.path(problem, given) == "torch":
            return self.bytes_each(problem)
        return problem.channels.nbytes // len(problem)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        backend = self.path(problem, given)
        if backend == "torch":
            outcome = self.in_torch(problem, given)
        elif is_reduced_in_torch(problem):
            outcome = self.compiled_layers(problem, given)
        else:
            outcome = self.compiled(problem, given)
        if self.refine == 0:
            return outcome
        stopping: dict[str, Any] = {"max_iterations": self.refine, "tolerance": 0}
        classic = Rwmmse(accelerate=True, backend=backend, objective=self.objective, **stopping)
        start = outcome.precoders
        refined = classic.run(problem, NetworkOptions(start=start))
        refined = at_least_the_start(classic, problem, start, refined)
        return refined._replace(
            history=torch.cat([outcome.history, refined.history[:, 1:]], 1),
            iterations=outcome.iterations + refined.iterations,
        )

    def compiled(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Run the native path. With "auto", networks unfit for single precision rerun in double."""

        def run(
            part: Problem, options: NetworkOptions, single: bool
        ) -> tuple[ChunkSolution, Tensor]:
            model = packed(self.model, self.plan, single, traits_of(False, samples_of(part)))
            steps, checks = self.starts * len(self.plan.steps), single and self.precision == "auto"
            compiled = native.CompiledProblem(part, self.goal, given=options.start)
            combs = 1 if options.start is not None else comb_count(part, self.goal)
            answer = compiled.unfold(model, steps, options.out, single, checks, combs)
            return ChunkSolution.of_answer(answer, part, self.goal, False), answer.declined

        solution, declined = run(problem, given, self.tries_single(problem))
        all_declined, any_declined = extremes(declined)
        if all_declined:
            return run(problem, given, False)[0]
        if any_declined:
            rest, options = problem[declined], given._replace(out=None).part(declined)
            solution.adopt(declined, rest, run(rest, options, False)[0])
        return solution

    def compiled_layers(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Run the layers on the native path, and reduce and lift the networks in torch."""
        single = self.tries_single(problem)
        network, reduction, beams = self.set_up(
            problem, given.start, "single" if single else "double"
        )
        traits = traits_of(network.budgets is not None, network.samples)
        model, steps = (
            packed(self.model, self.plan, single, traits),
            self.starts * len(self.plan.steps),
        )
        if beams is None and network.samples.subband > 1:
            with torch.no_grad():
                beams = start_of(self.model, network)
        found, rates = native.unroll(model, steps, network, beams)
        precoders = reduction.lift(found.beams, found.duals.budget_prices).to(
            problem.channels.dtype
        )
        history = history_in_bits(self.goal, problem.weights, found.history)
        return _after_layers(precoders, history)._replace(
            backend="native", rates=rates, streams=live_streams(precoders).sum(-1)
        )

    def set_up(
        self, problem: Problem, start: Tensor | None, precision: str
    ) -> tuple[Network, Reduction, Tensor | None]:
        """The reduced networks, and any `start` as beams, with each UE's N_k strongest streams."""
        network, reduction = reduce_for_objective(problem, precision, self.goal)
        network, beams = NetworkOptions(start=start).with_start(network, reduction)
        return network, reduction, None if beams is None else strongest_streams(network, beams)

    def in_torch(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Run the torch path. With "auto", the precision is chosen network by network."""
        single = torch.full((len(problem),), self.tries_single(problem), device="cpu")
        if self.precision == "auto" and single[0]:
            single = suits_single_precision(problem)
        count, start = int(single.sum()), given.start
        # The model's parameters alone are no reason to keep a graph.
        followed = needs_gradient(problem) or is_followed(start)
        with torch.set_grad_enabled(followed and torch.is_grad_enabled()):
            if count in (0, len(problem)):
                precoders, history = self.unrolled(problem, start, "single" if count else "double")
            else:
                order = single.int().argsort(descending=True, stable=True)
                parts = [
                    self.unrolled(problem[index], given.part(index).start, precision)
                    for index, precision in ((order[:count], "single"), (order[count:], "double"))
                ]
                precoders, history = (
                    torch.cat(x)[order.argsort()] for x in zip(*parts, strict=True)
                )
        return _after_layers(precoders, history)

    def unrolled(
        self, problem: Problem, start: Tensor | None, precision: str
    ) -> tuple[Tensor, Tensor]:
        """The model's precoders, and its objective [B, T + 1] from the start on."""
        combs = 1 if start is not None else comb_count(problem, self.goal)
        precoders, history = by_comb(problem, combs, partial(self.layers_of, start, precision))
        return precoders, samples_of(problem).mean(history)

    def layers_of(
        self, start: Tensor | None, precision: str, problem: Problem
    ) -> tuple[Tensor, Tensor]:
        """`unrolled`, for networks that stay whole."""
        network, reduction, beams = self.set_up(problem, start, precision)
        history: list[Tensor] = []
        with counting_failures() as failures:
            beams = unroll(
                self.model, network, self.plan, lambda _, score: history.append(score), beams
            )
        warn_of_failures(int(failures.count))
        scores = torch.stack(history, 1).double()
        values = history_in_bits(self.goal, reduction.weights.detach(), scores)
        return reduction.lift(beams).to(problem.channels.dtype), values


def is_reduced_in_torch(problem: Problem) -> bool:
    """Whether the compiled path has only the layers of such a problem, and not its set-up."""
    return shares_budgets(problem) or samples_of(problem).share_streams


def _after_layers(precoders: Tensor, history: Tensor) -> ChunkSolution:
    depth = history.new_full((len(history),), history.shape[1] - 1, dtype=torch.int64)
    return ChunkSolution(precoders, history, depth, depth < 0)
