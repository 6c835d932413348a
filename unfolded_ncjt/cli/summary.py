"""What `ncjt solve` says of a solution, which may come a chunk of networks at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.objectives import METRICS, Objective, score
from ..core.problem import Problem
from ..core.rates import rates as rates_of
from ..core.solution import Solution
from ..evaluation.statistics import share_with_nothing
from ..methods import DEFAULT_METHOD, TABLE
from ..protocol import fronthaul_reals
from ..solvers.fairness import without_unreachable
from ..solvers.method import WithObjective

MANY_WITH_NOTHING = 0.1


class Tally:
    """A few numbers for each network."""

    def __init__(self) -> None:
        self.columns: dict[str, list[Tensor]] = {}
        self.seconds = 0.0

    def add(self, problem: Problem, solution: Solution, seconds: float) -> None:
        """Count in the solution of some more networks."""
        self.method, self.objective = solution.method, solution.objective
        self.backend = solution.backend
        self.seconds += seconds
        for name, values in _columns(problem, solution):
            self.columns.setdefault(name, []).append(values.cpu().double().flatten())

    def __getitem__(self, name: str) -> Tensor:
        return torch.cat(self.columns[name])

    def lines(self) -> Iterator[str]:
        """The result in two lines, and then what only some methods have to say."""
        wsr = self["wsr"]
        span = f"(from {wsr.min():.3f} to {wsr.max():.3f})"
        yield f"{self.method}: mean WSR {wsr.mean():.3f} bit/s/Hz {span}"
        yield f"{self._effort()}, {self.seconds:.3g} s on the {self.backend} path"
        if self.method != "sdr":
            yield from self._on_rates()
        if "upper_bound" in self.columns:
            bound = self["upper_bound"]
            gap = (bound - wsr).max()
            yield f"mean upper bound {bound.mean():.3f} bit/s/Hz, largest gap {gap:.3g}"
        if "exchanged" in self.columns:
            yield (
                f"{self['exchanged'].mean():,.0f} real numbers exchanged per network; the "
                f"low-interaction protocol would take {self['fronthaul'].mean():,.0f}"
            )
        if self.method == "sdr" and (solved := self["converged"].bool()).any():
            power, least = (self[name][solved].mean() for name in ("power", "weakest"))
            means = f"mean total power {power:.4g}, mean least rate {least:.3f}"
            yield f"where solved: {means} bit/s/Hz"
        if self["above_limit"].any():
            yield "some UEs get more streams than they have antennas, as the stream limit is off"

    def _effort(self) -> str:
        iterations, converged = self["iterations"].mean(), self["converged"]
        count = f"{int(converged.sum())} of {len(converged)}"
        if self.method == "unfolded":
            return f"{iterations:.0f} layers"
        if self.method == "sdr":
            return f"{count} solved"
        if iterations == 0 and self.method != "brnb" and converged.all():
            return "closed form"
        return f"{iterations:.1f} iterations on average, {count} converged"

    def _on_rates(self) -> Iterator[str]:
        """What is delivered, and how the weakest UEs fare."""
        if "delivered" in self.columns:
            delivered = self["delivered"].mean()
            yield f"delivered on the true channels: mean WSR {delivered:.3f} bit/s/Hz"
        if self.objective != "sum":
            means = (self[name].mean() for name in METRICS[1:])
            yield "geometric-mean rate {:.3f}, least rate {:.3f} bit/s/Hz, on average".format(
                *means
            )
        elif (share := self["with_nothing"].mean()) >= MANY_WITH_NOTHING:
            fair = issubclass(TABLE[self.method], WithObjective)
            flags = ("" if fair else f"--method {DEFAULT_METHOD} ") + "--objective proportional"
            yield f"{share:.0%} of the UEs get nothing; {flags} serves them all"


def _columns(problem: Problem, solution: Solution) -> Iterator[tuple[str, Tensor]]:
    batch, rates = problem.as_batch(), torch.atleast_2d(solution.rates).cpu().double()
    for name in ("wsr", "iterations", "converged", "upper_bound", "exchanged"):
        if (values := getattr(solution, name)) is not None:
            yield name, values
    above_limit = (solution.streams.sum(-2).cpu() > problem.ue_antennas).any(-1)
    yield "above_limit", above_limit & (solution.mode == "ncjt")
    if solution.exchanged is not None:
        yield "fronthaul", fronthaul_reals(problem, solution.streams.cpu())[0]
    if solution.method == "sdr":
        yield "power", solution.precoders.abs().square().sum((-4, -3, -2, -1))
        yield "weakest", rates.amin(1)
    if batch.true_channels is not None:
        rates = rates_of(batch.truth, solution.precoders.view_as(batch.channels.mT), solution.mode)
        yield "delivered", (batch.weights * rates).sum(1)
    weights = without_unreachable(batch, batch.serving).weights
    for objective in list(Objective)[1:]:
        yield METRICS[objective], score(objective, weights, rates.double())
    yield "with_nothing", torch.full((len(batch),), share_with_nothing(rates.double(), weights))
