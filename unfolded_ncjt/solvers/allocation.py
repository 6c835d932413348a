"""RWMMSE-LSA and RWMMSE-LUS: beamforming with stream allocation."""

import math
from dataclasses import dataclass, replace
from functools import reduce as fold

import torch
from torch import Tensor

from ..engine.loop import Run, better_of, chosen
from ..engine.steered_run import SteeredRun, beats
from ..iteration.nulls import keeping_nulls
from ..native import Start
from ..network.links import Links
from ..network.network import Network
from ..network.objectives import Objective
from ..problem.footprint import Footprint
from ..problem.problem import Problem, samples_of, serving_links
from ..problem.reduction import network_bytes
from .method import (
    ChunkSolution,
    NetworkOptions,
    checked_start,
    iteration_bytes,
)
from .phases import ITERATIONS_PER_START, Allocating, random_run
from .sample_allocation import allocate_samples
from .search import SMALL_NETWORK, cheap_tries, streams_compete
from .set_up import SetUp, set_up
from .steered import steer_allocation

MOST_RANDOM_STARTS = 8
MAX_MIN_STARTS = 3
"""Under max-min all closed forms can end on one poor optimum, which the search does not leave."""
SLIGHT_INTERFERENCE = 0.11
"""Below this share of the benefit, interference leaves a second start nothing to find."""
HIGH_RATE = 4.5
"""That holds up to so many nats per UE antenna, since at a high SNR any interference is slight."""
AGREEMENT = 0.01
"""A network is searched if its first two starts end further apart than this share."""


@dataclass(frozen=True, kw_only=True)
class RwmmseLsa(Allocating):
    """Warm up with every candidate stream on, keep each UE's N_k best, and iterate to convergence.

    Without a `start`, several are tried and each network goes on with its best. `moves` then
    searches further where streams compete, and each of `restarts` does it all again from a random
    start. With `accelerate=False, moves=False, warmup=0` and a `start`, it is the paper's own.
    """

    def prepare(self, problem: Problem) -> NetworkOptions:
        return NetworkOptions(start=checked_start(self.start, problem, problem.serving))

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        begun = self.starting_runs(problem, given, None)
        return begun.finish(self.solved(problem, begun, given))

    def solved(self, problem: Problem, begun: SetUp, given: NetworkOptions) -> Run:
        """The run that each network ends with."""
        if given.judge is not None:
            return steer_allocation(self, begun.network, begun.runs[0].state, given)
        if begun.network.samples.total == 1:
            return self.allocate(begun.network, begun.runs)
        return allocate_samples(self, problem, begun)

    def starting_runs(
        self, problem: Problem, given: NetworkOptions, every_link: Links | None
    ) -> SetUp:
        """Set up the start that was given or named, or else the closed forms."""
        names = ["rzf", "eigenbeams", "ezf"]
        is_small = math.prod(problem.shape[1:4]) <= SMALL_NETWORK and self.searches
        has_rivals = given.judge is None and (samples_of(problem).total == 1 or is_small)
        names = names if has_rivals else names[:1]
        names = [self.start] if isinstance(self.start, str) else names
        starts = [Start(name, "even" if name == "ezf" else "all") for name in names]
        backend = self.path(problem, given)
        begun = set_up(
            problem, given, starts, self.goal, backend, every_link=every_link, adds_streams=True
        )
        return begun._replace(network=keeping_nulls(begun.network))

    def usable_links(self, problem: Problem, given: NetworkOptions) -> Tensor:
        return self.candidates(problem).serving

    def candidates(self, problem: Problem) -> Links:
        """The links that may get streams."""
        return serving_links(problem)

    def rough_bytes(self, problem: Problem) -> int:
        _, _, ues, antennas, _ = problem.shape
        new_streams = 16 * 8 * (ues * antennas) ** 2
        return network_bytes(problem, self.candidates(problem)) + problem.samples * new_streams

    def peak_bytes(self, problem: Problem, backend: str) -> int:
        has_rivals = problem.samples == 1 or self.searches or self.restarts > 0
        arrays = Footprint(problem, self.candidates(problem))
        return iteration_bytes(problem, arrays, backend, has_rivals)

    def random_starts(self, network: Network) -> int:
        """How many random starts to add.

        In a small network one poor choice costs a large share of the rate, and a try is cheap.
        """
        tries = cheap_tries(network)
        if self.start is not None or self.max_iterations <= ITERATIONS_PER_START or not tries:
            return 0
        if self.searches:
            return MAX_MIN_STARTS if self.goal is Objective.MAX_MIN else 0
        return min(MOST_RANDOM_STARTS, tries)

    def allocate(self, network: Network, starts: list[Run]) -> Run:
        """Solve on the links of `network`."""
        generator, more = self.generator(0), range(self.random_starts(network))
        starts = [*starts, *(random_run(network, generator, False) for _ in more)]
        if not self.searches:
            run = fold(better_of, (self.pruned(network, start) for start in starts))
        elif cheap_tries(network):
            run = self.best_pruned(network, starts)
            run = self.searched(network, run, torch.ones_like(run.converged), generator)
        else:
            run, among = self.with_second_start(
                network, self.pruned(network, starts[0]), starts[1:2]
            )
            # Even shares of the streams win only where streams compete.
            for start in starts[2:] if among.any() else []:
                run = better_of(run, self.pruned(network, start, among), among)
            run = self.searched(network, run, among, generator)
        return self.with_restarts(network, self.finished(network, run))

    def with_second_start(
        self, network: Network, run: Run, second: list[Run]
    ) -> tuple[Run, Tensor]:
        """Compare `run` with the `second` start, if any. Also says which networks [B] to search."""
        always, doubtful = torch.zeros_like(run.converged), torch.ones_like(run.converged)
        if self.goal is Objective.SUM:
            doubtful = streams_compete(network, run.state, SLIGHT_INTERFERENCE)
            doubtful |= run.score > HIGH_RATE * (network.weights * network.ue_antennas).sum(1)
        if not doubtful.any():
            return run, always
        for start in second:
            other = self.pruned(network, start, doubtful)
            scores = run.score, other.score
            always |= doubtful & (torch.minimum(*scores) < (1 - AGREEMENT) * torch.maximum(*scores))
            run = better_of(run, other, doubtful)
        return run, always | streams_compete(network, run.state)


@dataclass(frozen=True, kw_only=True)
class RwmmseLus(RwmmseLsa):
    """RWMMSE-LSA with every AP a candidate for every UE."""

    def prepare(self, problem: Problem) -> NetworkOptions:
        return NetworkOptions(start=checked_start(self.start, problem, None))

    def limits_kept(self) -> tuple[str, ...]:
        return ("streams",)

    def candidates(self, problem: Problem) -> Links:
        _, aps, ues, _, _ = problem.shape
        return Links(torch.ones_like(problem.serving), ues, aps, samples=samples_of(problem))

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        begun = self.starting_runs(problem, given, self.candidates(problem))
        network, finish, run = begun.network, begun.finish, self.solved(problem, begun, given)
        if self.start is not None or problem.serving.all():
            return finish(run)
        # The answer within the serving sets is an answer here too, so LUS never ends below it.
        plain = RwmmseLsa(**vars(self))
        begun = plain.starting_runs(problem, given, None)
        served, within = begun.network, plain.solved(problem, begun, given)
        source, target = (
            x.budgets.transmitters if x.budgets else x.links for x in (served, network)
        )
        beams = target.pack(source.unpack(within.state.beams))
        within = replace(within, state=within.state.with_beams(beams))
        if given.judge is None or given.numbers is None:
            return finish(better_of(within, run))
        first, second = (
            SteeredRun(network, x.state, given.judge, given.numbers) for x in (within, run)
        )
        wins = torch.from_numpy(beats(second.gain, second.shortfall, first.gain, first.shortfall))
        return finish(
            chosen(wins.repeat_interleave(network.samples.total).to(beams.device), run, within)
        )
