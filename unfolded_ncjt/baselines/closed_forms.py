"""The methods that need no iteration."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from ..core.network import reduce
from ..core.problem import Problem
from ..solvers.fixed import FixedStreams
from ..solvers.loop import Ascent
from ..solvers.method import ChunkSolution, NetworkOptions, named_start


@dataclass(frozen=True, kw_only=True)
class Ezf(FixedStreams):
    """Local eigen zero-forcing."""

    formula: ClassVar[str] = "ezf"

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        network, reduction = reduce(problem)
        beams = named_start(self.formula, network, self.directions(problem, given, network))
        run = Ascent.starting_at(network, beams)
        return ChunkSolution.of(replace(run, converged=torch.ones_like(run.converged)), reduction)


@dataclass(frozen=True, kw_only=True)
class Mrt(Ezf):
    """Maximum-ratio transmission."""

    formula: ClassVar[str] = "eigenbeams"
