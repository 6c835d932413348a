"""The methods that need no iteration."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..core.network import Network, reduce
from ..core.problem import Problem
from ..solvers.fixed import FixedStreams
from ..solvers.loop import Ascent
from ..solvers.method import ChunkSolution, NetworkOptions, named_start


@dataclass(frozen=True, kw_only=True)
class Ezf(FixedStreams):
    """Local eigen zero-forcing."""

    formula: ClassVar[str] = "ezf"

    def beams(self, problem: Problem, network: Network, directions: Tensor) -> Tensor:
        """The formula, for the eigenbeams that are to be sent."""
        return named_start(self.formula, network, directions)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        network, reduction = reduce(problem)
        beams = self.beams(problem, network, self.directions(problem, given, network))
        run = Ascent.starting_at(network, beams)
        return ChunkSolution.of(replace(run, converged=torch.ones_like(run.converged)), reduction)


@dataclass(frozen=True, kw_only=True)
class Mrt(Ezf):
    """Maximum-ratio transmission."""

    formula: ClassVar[str] = "eigenbeams"
