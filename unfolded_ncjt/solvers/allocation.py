"""RWMMSE-LSA and RWMMSE-LUS: beamforming with stream allocation."""

from dataclasses import dataclass, replace
from functools import reduce as fold

import torch
from torch import Tensor

from ..core.iteration import UpdateRule
from ..core.links import Links
from ..core.network import Network, network_bytes
from ..core.objectives import Objective
from ..core.problem import Problem, samples_of, serving_links
from ..core.starts import eigenbeams, random_start, regularised_zf
from ..core.streams import strongest_streams
from ..native import Start
from ..support.checks import require_count, require_flag
from .fairness import activate_every_ue
from .loop import WINDOW, SolverState, better_of, iterate_until
from .method import (
    ChunkSolution,
    Iterative,
    NetworkOptions,
    WmmseMethod,
    checked_start,
)
from .moves import try_moves
from .sample_allocation import allocate_samples
from .search import search, smallness, streams_compete
from .set_up import SetUp, set_up
from .steps import Stepper, wmmse_stepper
from .subband_search import search_subbands

DEFAULT_WARMUP = 14
SETTLING = 2 * WINDOW
"""Iterations after selection before the starts are compared."""
ITERATIONS_PER_START = DEFAULT_WARMUP + 1 + SETTLING
MOST_RANDOM_STARTS = 8
SLIGHT_INTERFERENCE = 0.11
"""Below this share of the benefit, interference leaves a second start nothing to find."""
HIGH_RATE = 4.5
"""That holds up to so many nats per UE antenna, since at a high SNR any interference is slight."""
AGREEMENT = 0.01
"""A network is searched if its first two starts end further apart than this share."""


def random_starts(network: Network) -> int:
    """How many random starts to add.

    In a small network one poor choice costs a large share of the rate, and a try is cheap.
    """
    return min(MOST_RANDOM_STARTS, smallness(network))


def _random_state(network: Network, generator: torch.Generator, back_off: bool) -> SolverState:
    beams = random_start(network, eigenbeams(network), generator, back_off)
    return SolverState.starting_at(network, activate_every_ue(network, beams, True))


@dataclass(frozen=True, kw_only=True)
class RwmmseLsa(WmmseMethod):
    """Warm up with every candidate stream on, keep each UE's N_k best, and iterate to convergence.

    Without a `start`, several are tried and each network goes on with its best. `moves` then
    searches further where streams compete, and each of `restarts` does it all again from a random
    start. With `accelerate=False, moves=False, warmup=0` and a `start`, it is the paper's own.
    """

    warmup: int | None = None
    accelerate: bool = True
    moves: bool = True
    restarts: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.warmup is not None:
            require_count("warmup", self.warmup)
        require_flag("accelerate", self.accelerate)
        require_flag("moves", self.moves)
        require_count("restarts", self.restarts)
        require_count("seed", self.seed)

    def prepare(self, problem: Problem) -> NetworkOptions:
        return NetworkOptions(start=checked_start(self.start, problem, problem.serving))

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        backend = self.path(problem, given)
        begun = self.starting_states(problem, given, backend, None)
        return begun.finish(self.solved(problem, begun, backend))

    def solved(self, problem: Problem, begun: SetUp, backend: str) -> SolverState:
        """The run that each network ends with."""
        if begun.network.samples.total == 1:
            return self.allocate(begun.network, begun.runs, backend)
        return allocate_samples(self, problem, begun, backend)

    def starting_states(
        self, problem: Problem, given: NetworkOptions, backend: str, every_link: Links | None
    ) -> SetUp:
        """Set up the start that was given or named, or else the closed forms."""
        names = ["rzf", "eigenbeams", "ezf"]
        names = names if samples_of(problem).total == 1 else names[:1]
        names = [self.start] if isinstance(self.start, str) else names
        starts = [Start(name, "even" if name == "ezf" else "all") for name in names]
        return set_up(
            problem, given, starts, self.goal, backend, every_link=every_link, adds_streams=True
        )

    def usable_links(self, problem: Problem, given: NetworkOptions) -> Tensor:
        return self.candidates(problem).serving

    def candidates(self, problem: Problem) -> Links:
        """The links that may get streams."""
        return serving_links(problem)

    def bytes_each(self, problem: Problem) -> int:
        _, _, ues, antennas, _ = problem.shape
        pricing = 16 * 8 * (ues * antennas) ** 2
        return network_bytes(problem, self.candidates(problem)) + problem.samples * pricing

    def main_stepper(self, backend: str) -> Stepper:
        """The iteration between changes of allocation."""
        rule = UpdateRule.ACCELERATED if self.accelerate else UpdateRule.PLAIN
        return wmmse_stepper(rule, backend)

    def allocate(self, network: Network, starts: list[SolverState], backend: str) -> SolverState:
        """Solve on the links of `network`. Without a search, small networks get more starts."""
        generator = self.generator(0)
        if self.start is None and self.max_iterations > ITERATIONS_PER_START and not self.searches:
            more = range(random_starts(network))
            starts = [*starts, *(_random_state(network, generator, False) for _ in more)]
        run = self.pruned(network, starts[0], backend)
        if not self.searches:
            run = fold(
                better_of, [self.pruned(network, start, backend) for start in starts[1:]], run
            )
        else:
            run, among = self.with_second_start(network, run, starts[1:2], backend)
            # Even shares of the streams win only where streams compete.
            for start in starts[2:] if among.any() else []:
                run = better_of(run, self.pruned(network, start, backend, among), among)
            run = self.searched(network, run, among, generator, backend)
        return self.with_restarts(network, self.finished(network, run, backend), backend)

    def with_second_start(
        self, network: Network, run: SolverState, second: list[SolverState], backend: str
    ) -> tuple[SolverState, Tensor]:
        """Compare `run` with the `second` start, if any. Also says which networks [B] to search."""
        always = torch.full_like(run.converged, smallness(network) > 0)
        doubtful = always | (self.goal is not Objective.SUM)
        if not doubtful.all():
            doubtful = streams_compete(run.on(network), run.beams, backend, SLIGHT_INTERFERENCE)
            doubtful |= run.score > HIGH_RATE * (network.weights * network.stream_limit).sum(1)
        if not doubtful.any():
            return run, always
        for start in second:
            other = self.pruned(network, start, backend, doubtful)
            scores = run.score, other.score
            always |= doubtful & (torch.minimum(*scores) < (1 - AGREEMENT) * torch.maximum(*scores))
            run = better_of(run, other, doubtful)
        return run, always | streams_compete(run.on(network), run.beams, backend)

    def with_restarts(self, network: Network, run: SolverState, backend: str) -> SolverState:
        """The best of a finished `run` and of the `restarts`."""
        for number in range(1, self.restarts + 1):
            run = better_of(run, self.restarted(network, number, backend))
        return run

    def restarted(self, network: Network, number: int, backend: str) -> SolverState:
        """A whole run from a random start, in every other one of which the APs are backed off."""
        generator = self.generator(number)
        run = self.pruned(network, _random_state(network, generator, number % 2 == 1), backend)
        if self.searches:
            run = self.searched(network, run, torch.ones_like(run.converged), generator, backend)
        return self.finished(network, run, backend)

    def generator(self, restart: int) -> torch.Generator:
        """Each restart has its own, or its draws would depend on how long the last one searched."""
        return torch.Generator("cpu").manual_seed((int(self.seed) + 1_000_003 * restart) % 2**63)

    @property
    def searches(self) -> bool:
        """Whether moves are allowed, and the run is long enough to finish what a search finds."""
        before_search = ITERATIONS_PER_START if self.warmup is None else self.warmup + 1 + SETTLING
        return self.moves and self.max_iterations >= before_search + 4 * WINDOW

    def searched(
        self,
        network: Network,
        run: SolverState,
        among: Tensor,
        generator: torch.Generator,
        backend: str,
    ) -> SolverState:
        """Search in the networks `among`, and go on from any better beams that are found."""
        index = among.nonzero()[:, 0]
        if len(index) == 0:
            return run
        part = run.on(network).take(index)
        start = regularised_zf(part, eigenbeams(part))
        find = search if network.samples.total == 1 else search_subbands
        found = find(part, run.beams[index], run.score[index], start, generator, backend)
        better = found.history[:, -1] > run.score[index]
        if not better.any():
            return run
        index = index[better]
        run = run.moved(index, found, better)
        return run.stepped(network, index, self.main_stepper(backend), WINDOW)

    def finished(self, network: Network, run: SolverState, backend: str) -> SolverState:
        """Iterate to convergence, try the moves, and iterate again wherever one was taken."""
        budget, tolerance, stepper = self.max_iterations, self.tolerance, self.main_stepper(backend)
        if not self.moves or network.samples.total > 1:
            return iterate_until(network, run, stepper, budget, tolerance)
        run = iterate_until(network, run, stepper, budget, tolerance or Iterative.tolerance)
        run = try_moves(network, run, stepper, budget, backend)
        if tolerance == 0:
            run = replace(run, converged=torch.zeros_like(run.converged))
        return iterate_until(network, run, stepper, budget, tolerance, among=~run.converged)

    def pruned(
        self, network: Network, start: SolverState, backend: str, among: Tensor | None = None
    ) -> SolverState:
        """Take one start through the warm-up, the selection and `SETTLING`, where `among`."""
        budget, stepper = self.max_iterations, self.main_stepper(backend)
        if budget == 0:
            kept = strongest_streams(network, start.beams)
            return SolverState.starting_at(start.on(network), kept)
        # A short run keeps a third of its iterations for after the selection.
        warmup = min(DEFAULT_WARMUP, (2 * budget - 1) // 3) if self.warmup is None else self.warmup
        warmup = min(warmup, budget - 1)
        run = iterate_until(network, start, stepper, warmup, among=among)
        rule = UpdateRule.ALIGNING if self.accelerate else UpdateRule.SELECTING
        index = (torch.ones_like(run.converged) if among is None else among).nonzero()[:, 0]
        run = run.stepped(network, index, wmmse_stepper(rule, backend), 1)
        return iterate_until(network, run, stepper, min(budget, warmup + 1 + SETTLING), among=among)


@dataclass(frozen=True, kw_only=True)
class RwmmseLus(RwmmseLsa):
    """RWMMSE-LSA with every AP a candidate for every UE."""

    def prepare(self, problem: Problem) -> NetworkOptions:
        return NetworkOptions(start=checked_start(self.start, problem, None))

    def constraints(self) -> tuple[str, ...]:
        return ("streams",)

    def candidates(self, problem: Problem) -> Links:
        _, aps, ues, _, _ = problem.shape
        return Links(torch.ones_like(problem.serving), ues, aps, samples=samples_of(problem))

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        backend = self.path(problem, given)
        every_link = self.candidates(problem)
        begun = self.starting_states(problem, given, backend, every_link)
        network, finish, run = begun.network, begun.finish, self.solved(problem, begun, backend)
        if self.start is not None or problem.serving.all():
            return finish(run)
        # The answer within the serving sets is an answer here too, so LUS never ends below it.
        plain = RwmmseLsa(**vars(self))
        begun = plain.starting_states(problem, given, backend, None)
        served, within = begun.network, plain.solved(problem, begun, backend)
        source, target = (
            x.budgets.transmitters if x.budgets else x.links for x in (served, network)
        )
        beams = target.pack(source.unpack(within.beams))
        return finish(better_of(replace(within, beams=beams), run))
