"""One run of a model by a schedule, on the backend and in the precision that suit a problem."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import native
from ..iteration.starts import MOST_STACKED
from ..iteration.state import State
from ..network.network import Network
from ..network.objectives import Objective, history_in_bits
from ..problem.parts import in_parts, shares_budgets, split
from ..problem.problem import Problem, groups_of, needs_gradient, samples_of
from ..problem.snr import suits_single_precision
from ..solvers.method import ChunkSolution, NetworkOptions
from ..support.checks import extremes
from ..support.derivatives import is_followed
from .combs import comb_count
from .compiled import packed
from .general_features import flags_of
from .model import UnfoldedModel, run_layers, set_up_layers, start_of, unroll
from .schedule import Schedule


class ModelRun(NamedTuple):
    """A `model`, its `plan`, the `goal` and the option `precision`.

    If it `measures`, it also returns the `evidence_of` its answer.
    """

    model: UnfoldedModel
    plan: Schedule
    goal: Objective
    precision: str
    measures: bool = False

    @property
    def steps(self) -> int:
        """A bound on the layers that one network goes through."""
        return self.plan.steps[0].starts * len(self.plan.steps)

    def tries_single(self, problem: Problem) -> bool:
        """Whether it computes in single precision where the networks allow."""
        return tries_single(problem, self.precision)

    def solve(self, problem: Problem, given: NetworkOptions, backend: str) -> ChunkSolution:
        """Solve a chunk."""
        if backend == "torch":
            return self.in_torch(problem, given)
        if is_reduced_in_torch(problem, given.start is not None):
            return self.compiled_layers(problem, given)
        return self.compiled(problem, given)

    def compiled(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Run the native path. With "auto", networks unfit for single precision rerun in double."""

        def run(
            part: Problem, options: NetworkOptions, single: bool
        ) -> tuple[ChunkSolution, Tensor]:
            flags = flags_of(shares_budgets(part), samples_of(part))
            model = packed(self.model, self.plan, single, flags)
            checks = single and self.precision == "auto"
            compiled = native.CompiledProblem(part, self.goal, given=options.start)
            combs = 1 if options.start is not None else comb_count(part, self.goal)
            answer = compiled.unfold(
                model, self.steps, options.out, single, checks, combs, self.measures
            )
            solution = ChunkSolution.of_answer(answer, part, self.goal, False)
            return solution._replace(is_decoupled=True), answer.declined

        solution, declined = run(problem, given, self.tries_single(problem))
        all_declined, any_declined = extremes(declined)
        if all_declined and samples_of(problem).total == 1:  # so nothing was written
            return run(problem, given, False)[0]
        if any_declined:
            rest, options = problem[declined], given._replace(out=None).part(declined)
            solution.adopt(declined, rest, run(rest, options, False)[0])
        return solution

    def compiled_layers(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Run the layers on the native path, and reduce and lift the networks in torch."""
        single = self.precision == "single"
        precision = "single" if single else "double"
        network, reduction, beams = set_up_layers(problem, precision, self.goal, given.start)
        state, scores, rates, evidence = self._compiled_on(network, beams, single)
        precoders = reduction.lift(state.beams, state.budget_prices).to(problem.channels.dtype)
        history = history_in_bits(self.goal, problem.weights, scores)
        return _after_layers(precoders, history)._replace(
            backend="native", rates=rates, evidence=evidence, is_decoupled=True
        )

    def on(self, network: Network, beams: Tensor | None = None) -> State:
        """The answer on networks that a solver has set up, in double precision."""
        network = network._replace(objective=self.goal, is_linear=False)
        if network.backend == "native":
            return self._compiled_on(network, beams, False)[0]
        with torch.no_grad():
            return unroll(self.model, network, self.plan, None, beams)._replace(ue_multipliers=None)

    def _compiled_on(
        self, network: Network, beams: Tensor | None, single: bool
    ) -> tuple[State, Tensor, Tensor, Tensor | None]:
        flags = flags_of(network.budgets is not None, network.samples)
        if beams is None and network.samples.subband > 1:
            with torch.no_grad():
                beams = start_of(self.model, network)
        model = packed(self.model, self.plan, single, flags)
        return native.unroll(model, self.steps, network, beams, self.measures)

    def in_torch(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Run the torch path. With "auto", the precision is chosen network by network."""
        single = torch.full((len(problem),), self.tries_single(problem), device="cpu")
        if self.precision == "auto" and single[0]:
            single = suits_single_precision(problem)
        # The model's parameters alone are no reason to keep a graph.
        followed = needs_gradient(problem) or is_followed(given.start)

        def of_part(index: Tensor, precision: str) -> list[Tensor]:
            return self.unrolled(problem[index], given.part(index).start, precision)

        with torch.set_grad_enabled(followed and torch.is_grad_enabled()):
            if (parts := split(single)) is not None:
                return _after_layers(*in_parts(parts, of_part, ("single", "double")))
            precision = "single" if single[0] else "double"
            return _after_layers(*self.unrolled(problem, given.start, precision))

    def unrolled(self, problem: Problem, start: Tensor | None, precision: str) -> list[Tensor]:
        """The model's precoders, its objective [B, T + 1] from the start on, and any evidence."""
        model, plan, goal = self[:3]
        found = run_layers(model, precision, goal, plan, problem, start, True, self.measures)
        history = history_in_bits(goal, problem.weights.detach(), found[1])
        return [found[0], *map(samples_of(problem).mean, (history, *found[2:]))]


def tries_single(problem: Problem, precision: str) -> bool:
    """Whether the option `precision` takes single precision for the networks that suit it."""
    if precision != "auto":
        return precision == "single"
    if problem.channels.dtype != torch.complex64 or is_reduced_in_torch(problem):
        return False
    if not (shares_budgets(problem) or samples_of(problem).share_streams):
        return True
    # Prices and shared streams magnify rounding where the UEs compete for too few antennas.
    _, _, ues, antennas, ap_antennas = problem.shape
    return max(groups_of(problem).sizes) * ap_antennas >= ues * antennas


def is_reduced_in_torch(problem: Problem, continues: bool = False) -> bool:
    """Whether the compiled path has only the layers of such a run, and not its set-up.

    The run `continues` from a given start, or else it takes the model's own.
    """
    (_, _, ues, antennas, ap_antennas), samples = problem.shape, samples_of(problem)
    if continues and (shares_budgets(problem) or samples.share_streams):
        return True
    stacked = samples.subband * antennas
    is_rare = samples.hardening or stacked > MOST_STACKED or ap_antennas > stacked * ues
    return samples.subband > 1 and is_rare


def _after_layers(
    precoders: Tensor, history: Tensor, evidence: Tensor | None = None
) -> ChunkSolution:
    depth = history.new_full((len(history),), history.shape[1] - 1, dtype=torch.int64)
    return ChunkSolution(precoders, history, depth, depth < 0, evidence=evidence)
