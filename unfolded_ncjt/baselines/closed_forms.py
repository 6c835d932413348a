"""The methods that need no iteration."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .. import native
from ..core.network import Network, reduce
from ..core.objectives import Objective
from ..core.problem import Problem
from ..solvers.fixed import FixedStreams
from ..solvers.loop import SolverState
from ..solvers.method import ChunkSolution, NetworkOptions, named_start
from ..support.memory import chunks_of


@dataclass(frozen=True, kw_only=True)
class Ezf(FixedStreams):
    """Local eigen zero-forcing. The other closed forms are subclasses with their own `formula`."""

    has_native_path: ClassVar[bool] = True
    formula: ClassVar[str] = "ezf"

    def beams(self, problem: Problem, network: Network, directions: Tensor) -> Tensor:
        """Return the beams [B, K, L, R, N] for the eigenbeams `directions`, of the same shape."""
        return named_start(self.formula, network, directions)

    def native_options(self) -> tuple[float, float]:
        """Return the uplink power and the power exponent for the compiled path, or zeros."""
        return 0, 0

    def chunk_cost(self, problem: Problem, given: NetworkOptions) -> int:
        compiled = self.path(problem, given) == "native"
        return problem.channels[0].nbytes if compiled else self.bytes_each(problem)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        if self.path(problem, given) == "torch":
            return self.in_torch(problem, given)
        call = native.CompiledProblem(problem, asked=given.streams)
        start = native.Start(self.formula, self.stream_rule(given))
        answer = call.closed_form(start, given.out, self.native_options())
        solution = ChunkSolution.of_answer(answer, problem, Objective.SUM, converged=True)
        for part in chunks_of(answer.declined, self.bytes_each(problem)):
            solution.adopt(part, problem[part], self.in_torch(problem[part], given.part(part)))
        return solution

    def in_torch(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Solve in torch. The compiled path leaves linearly dependent eigenbeams to this too."""
        network, reduction = reduce(problem)
        beams = self.beams(problem, network, self.directions(problem, given, network))
        state = SolverState.starting_at(network, beams)
        converged = torch.ones_like(state.converged)
        return ChunkSolution.of(state, reduction)._replace(converged=converged)


@dataclass(frozen=True, kw_only=True)
class Mrt(Ezf):
    """Maximum-ratio transmission."""

    formula: ClassVar[str] = "eigenbeams"
