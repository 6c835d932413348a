"""The summary that `ncjt solve` prints."""

import argparse
from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from ..evaluation.statistics import share_with_nothing
from ..files.description import samples_text
from ..iteration.streams import live_streams
from ..methods import DEFAULT_METHOD, TABLE
from ..network.objectives import METRICS, OBJECTIVES, Objective, score
from ..problem.criteria import EFFICIENCY, LEAST_POWER
from ..problem.precoders import precoder_shape
from ..problem.problem import Problem, groups_of, has_sample_axis
from ..problem.solution import Solution
from ..protocol import fronthaul_reals
from ..scoring.rates import rates as rates_of
from ..solvers.fairness import without_unreachable
from ..solvers.method import WithObjective
from ..unfolded.auto_depth import AUTO

UNSERVED_SHARE_TO_REPORT = 0.1
VALUES = {
    EFFICIENCY: "mean energy efficiency {:.4g} bit/s/Hz per unit of power",
    LEAST_POWER: "mean total power {:.4g}",
}


class Summary:
    """Collects a few statistics of each network, since a solution may come in chunks."""

    def __init__(self, counts_depths: bool = False, has_min_rates: bool = False) -> None:
        self.counts_depths, self.has_min_rates = counts_depths, has_min_rates
        self.statistics: dict[str, list[Tensor]] = {}
        self.seconds = 0.0

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Summary":
        """That for the flags of `ncjt solve`."""
        has_min_rates = arguments.min_rates is not None
        only_layers = arguments.objective in (None, *OBJECTIVES) and not has_min_rates
        return cls(arguments.layers == AUTO and only_layers, has_min_rates)

    def add(self, problem: Problem, solution: Solution, seconds: float) -> None:
        """Add the solution of some more networks, which took `seconds`."""
        self.method, self.objective = solution.method, solution.objective
        self.backend, self.receiver = solution.backend, solution.receiver
        self.samples = samples_text(problem) if has_sample_axis(problem) else None
        self.seconds += seconds
        for name, values in _statistics(problem, solution):
            self.statistics.setdefault(name, []).append(values.cpu().double().flatten())

    def __getitem__(self, name: str) -> Tensor:
        return torch.cat(self.statistics[name])

    def lines(self) -> Iterator[str]:
        """Yield two lines on the WSR and the effort, and then those that only some methods have."""
        wsr = self["wsr"]
        span = f"(from {wsr.min():.3f} to {wsr.max():.3f})"
        yield f"{self.method}: mean WSR {wsr.mean():.3f} bit/s/Hz {span}"
        yield f"{self._iterations_text()}, {self.seconds:.3g} s on the {self.backend} path"
        if self.counts_depths:
            yield self._depths_text()
        if self.samples is not None:
            yield f"rates are taken over {self.samples}"
        if self.receiver == "linear":
            yield "rates are those of linear receivers"
        if self.objective in VALUES and self.method != "sdr":
            yield VALUES[self.objective].format(self["value"].mean())
        if self.has_min_rates and self.method != "sdr":
            met = int(self["feasible"].sum())
            yield f"the minimum rates are met in {met} of {len(wsr)} networks"
        if self.method != "sdr":
            yield from self._rate_lines()
        if "upper_bound" in self.statistics:
            bound = self["upper_bound"]
            gap = (bound - wsr).max()
            yield f"mean upper bound {bound.mean():.3f} bit/s/Hz, largest gap {gap:.3g}"
        if "exchanged" in self.statistics:
            yield (
                f"{self['exchanged'].mean():,.0f} real numbers exchanged per network; the "
                f"low-interaction protocol would take {self['fronthaul'].mean():,.0f}"
            )
        if self.method == "sdr" and (solved := self["converged"].bool()).any():
            power, least = (self[name][solved].mean() for name in ("power", "least"))
            means = f"mean total power {power:.4g}, mean least rate {least:.3f}"
            yield f"where solved: {means} bit/s/Hz"
        if self["above_limit"].any():
            yield "some UEs get more streams than they have antennas, as the stream limit is off"

    def _iterations_text(self) -> str:
        iterations, converged = self["iterations"].mean(), self["converged"]
        count = f"{int(converged.sum())} of {len(converged)}"
        if self.counts_depths:
            return f"{iterations:.1f} layers on average"
        if self.method == "unfolded" and not self.has_min_rates and self.objective in OBJECTIVES:
            return f"{iterations:.0f} layers"
        if self.method == "sdr":
            return f"{count} solved"
        if iterations == 0 and self.method != "brnb" and converged.all():
            return "closed form"
        return f"{iterations:.1f} iterations on average, {count} converged"

    def _depths_text(self) -> str:
        depths = sorted(Counter(self["iterations"].tolist()).items())
        return ", ".join(
            f"{count:,} network{'s' * (count > 1)} got {depth:.0f} layer{'s' * (depth > 1)}"
            for depth, count in depths
        )

    def _rate_lines(self) -> Iterator[str]:
        """The WSR on the true channels, and how the weakest UEs fare."""
        if "delivered" in self.statistics:
            delivered = self["delivered"].mean()
            yield f"delivered on the true channels: mean WSR {delivered:.3f} bit/s/Hz"
        if self.objective != "sum" or self.has_min_rates:
            means = (self[name].mean() for name in METRICS[1:])
            yield "geometric-mean rate {:.3f}, least rate {:.3f} bit/s/Hz, on average".format(
                *means
            )
        elif (share := self["unserved"].mean()) >= UNSERVED_SHARE_TO_REPORT:
            fair = issubclass(TABLE[self.method], WithObjective)
            flags = ("" if fair else f"--method {DEFAULT_METHOD} ") + "--objective proportional"
            flags += " --coherent" if self.method == "cjt" and not fair else ""
            yield f"{share:.0%} of the UEs get nothing; {flags} serves them all"


def _statistics(problem: Problem, solution: Solution) -> Iterator[tuple[str, Tensor]]:
    """Yield each statistic that applies to the solution, by name."""
    batch, rates = problem.as_batch(), torch.atleast_2d(solution.rates).cpu().double()
    for name in ("wsr", "iterations", "converged", "value", "feasible", "upper_bound", "exchanged"):
        if (values := getattr(solution, name)) is not None:
            yield name, values
    streams = solution.streams.cpu().reshape(-1, *batch.shape[1:3])  # a row for each subband
    if solution.mode != "ncjt":
        live = live_streams(solution.precoders).cpu().reshape(*streams.shape, -1)
        streams = groups_of(batch).in_mode(solution.mode).any(live).sum(-1)
    yield "above_limit", (streams.sum(1) > batch.ue_antennas).any(-1)
    if solution.exchanged is not None:
        yield "fronthaul", fronthaul_reals(problem, solution.streams.cpu())[0]
    if solution.method == "sdr":
        yield "power", solution.precoders.abs().square().sum((-4, -3, -2, -1))
        yield "least", rates.amin(1)
    if batch.true_channels is not None:
        precoders = solution.precoders.view(precoder_shape(batch))
        rates = rates_of(batch.truth, precoders, solution.mode, receiver=solution.receiver)
        yield "delivered", (batch.weights * rates).sum(1)
    weights = without_unreachable(batch, batch.serving).weights
    for objective in list(Objective)[1:]:
        yield METRICS[objective], score(objective, weights, rates.double())
    yield "unserved", torch.full((len(batch),), share_with_nothing(rates.double(), weights))
