"""What every method is: checked options, and a way to solve one chunk of networks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .. import native
from ..engine.backend import advance
from ..engine.loop import Run
from ..iteration.policies import BALANCING
from ..iteration.starts import local_ezf, matched, regularised_zf
from ..iteration.state import State
from ..iteration.streams import live_streams, streams_sent
from ..network.network import Network
from ..network.objectives import OBJECTIVES, Objective, history_in_bits
from ..network.powers import fit_budget
from ..network.priced_beams import feasible, with_prices, without_prices
from ..problem import footprint
from ..problem.criteria import Criteria, Judge
from ..problem.parts import parts_of, shares_budgets
from ..problem.precoders import checked_precoders
from ..problem.problem import Problem, designed_for, groups_of, receiver_of, samples_of
from ..problem.reduction import Reduction, network_bytes
from ..problem.rows import repeated, to_rows
from ..scoring.linear_receivers import RECEIVERS
from ..scoring.rates import for_linear_receivers, unchecked_rates, with_turned_streams
from ..support.checks import (
    InputError,
    refuse_where,
    require_choice,
    require_count,
    require_flag,
    require_number,
)
from ..support.derivatives import is_followed
from ..support.memory import SMALL_BYTES, with_holes

STARTS = ("ezf", "rzf", "eigenbeams")
FAIR_STOPPING = {"max_iterations": 200, "tolerance": 1e-3}
STEERED_STOPPING = {"max_iterations": 800, "tolerance": 1e-4}
BALANCING_PASSES = 5
BY_OBJECTIVE: Any = object()


class NetworkOptions(NamedTuple):
    """The options that differ from network to network, checked and with a B axis.

    `out` is where the precoders will end up. A method may write there to save a copy. `numbers`
    are the places of the networks in the whole batch, for messages. With `turns`, the streams of
    every link will be turned for linear receivers, which the compiled path does as it lifts them.
    There is a `judge` of the whole batch where the method has to steer.
    """

    streams: Tensor | None = None
    start: Tensor | None = None
    out: Tensor | None = None
    min_rates: Tensor | None = None
    numbers: Tensor | None = None
    turns: bool = False
    judge: Judge | None = None

    def part(self, run: slice | Tensor) -> "NetworkOptions":
        """Those of some networks."""
        parts: dict[str, Any] = {n: x[run] for n, x in self._asdict().items() if torch.is_tensor(x)}
        return self._replace(**parts)

    def in_rows(self, problem: Problem) -> "NetworkOptions":
        """Those of each row of the `problem`. Subbands have no `out` that rows could write to."""
        streams, start, out, min_rates, numbers, turns, judge = self
        streams, min_rates, numbers = (
            None if x is None else repeated(problem, x) for x in (streams, min_rates, numbers)
        )
        start = None if start is None else to_rows(problem, start)
        out = out.flatten(0, 1) if out is not None and samples_of(problem).subband == 1 else None
        return NetworkOptions(streams, start, out, min_rates, numbers, turns, judge)

    def start_beams(self, reduction: Reduction) -> Tensor | None:
        """`start`, if there is one, as beams. Shared budgets are left to `with_start`."""
        if self.start is None:
            return None
        beams = reduction.project(self.start)
        return beams if reduction.transmitters else fit_budget(reduction.links, beams)

    def with_start(self, network: Network, reduction: Reduction) -> tuple[Network, Tensor | None]:
        """The networks, and any `start` as their beams: within the budgets, at prices that suit."""
        if (beams := self.start_beams(reduction)) is None or network.budgets is None:
            return network, beams
        beams = without_prices(network, feasible(network, with_prices(network, beams)))
        # At those prices, an update of the beams would about meet the true budgets.
        for _ in range(BALANCING_PASSES):
            state = State.at(network, with_prices(network, beams))
            network = advance(BALANCING, network, state, 1)[0].on(network)
        return network, with_prices(network, beams)


class ChunkSolution(NamedTuple):
    """A method's answer for one chunk. `rates` and `streams` are derived where left out.

    `evidence` is what `unfolded.auto_depth` decides by, where a model's run has measured it.
    `is_decoupled` says that the streams suit a linear receiver already.
    """

    precoders: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    backend: str = "torch"
    rates: Tensor | None = None
    streams: Tensor | None = None
    upper_bound: Tensor | None = None
    exchanged: Tensor | None = None
    evidence: Tensor | None = None
    is_decoupled: bool = False

    @classmethod
    def of(
        cls, run: Run, reduction: Reduction, objective: Objective = Objective.SUM
    ) -> "ChunkSolution":
        """Lift a run to the user's antennas and units."""
        history = history_in_bits(objective, reduction.weights.detach(), run.history)
        precoders = reduction.lift(run.state.beams, run.state.budget_prices)
        return cls(precoders, history, run.iterations, run.converged)

    @classmethod
    def of_answer(
        cls, answer: native.Answer, problem: Problem, objective: Objective, converged: bool
    ) -> "ChunkSolution":
        """What one call of the compiled path gave."""
        precoders, streams, rates, scores, declined, evidence = answer
        history = history_in_bits(objective, problem.weights, scores)
        depth = streams.new_full(declined.shape, scores.shape[1] - 1)
        stopped = torch.full_like(declined, converged)
        return cls(precoders, history, depth, stopped, "native", rates, streams, evidence=evidence)

    def scored(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """The precoders in the problem's precision, their rates and their stream counts."""
        found = self.precoders.to(problem.channels.dtype)
        rates = unchecked_rates(problem, found) if self.rates is None else self.rates
        return found, rates, live_streams(found).sum(-1) if self.streams is None else self.streams

    def adopt(self, index: Tensor, problem: Problem, other: "ChunkSolution") -> None:
        """Overwrite the networks in `index` with the `other` solution, of those networks alone."""
        assert self.rates is not None and self.streams is not None
        self.precoders[index], self.rates[index], self.streams[index] = other.scored(problem)
        self.history[index] = other.history
        if self.evidence is not None and other.evidence is not None:
            self.evidence[index] = other.evidence


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A method of `solve`. Its fields are its options.

    `solve` calls `prepare` once with the whole problem, and then `run` on each chunk of it. A
    chunk has a row for each sample (see `network.samples`).
    """

    mode: ClassVar[str | None] = None
    """The transmission that it designs for, where that is not the problem's own."""
    takes_shared_budgets: ClassVar[bool] = True
    """Whether it solves for budgets that APs, antennas or samples share."""
    has_native_path: ClassVar[bool] = False
    needs_known_channels: ClassVar[bool] = False
    draws_own_bar: ClassVar[bool] = False
    turns_every_link: ClassVar[bool] = False
    """Whether its streams are turned for linear receivers under NCJT too."""

    backend: str = "auto"
    progress: bool = False

    def __post_init__(self) -> None:
        """Check the options that need no problem."""
        require_choice("backend", self.backend, native.BACKENDS)
        require_flag("progress", self.progress)
        if self.backend == "native" and not self.has_native_path:
            raise InputError("backend is 'native', but this method has only the torch path")

    def path(self, problem: Problem, given: NetworkOptions) -> str:
        """The backend that will run: "native" or "torch"."""
        if not self.has_native_path:
            return "torch"
        return native.chosen(
            self.backend, problem, self.obstacle(problem, given), self.tries_single(problem)
        )

    def obstacle(self, problem: Problem, given: NetworkOptions) -> str | None:
        """Why the problem or the options rule the native path out, if they do."""
        return "start requires gradients" if is_followed(given.start) else None

    def substitute(self) -> str:
        """What to call in its place, where it does not take shared budgets."""
        return "rwmmse-lsa or unfolded"

    def tries_single(self, problem: Problem) -> bool:
        """Whether it computes in single precision where the networks allow."""
        return False

    def designed(self, problem: Problem) -> Problem:
        """The problem with the receivers and the stream limits that the options ask for."""
        return problem

    def criteria(self) -> Criteria | None:
        """What its answers are judged by, if that is more than its `goal`."""
        return None

    def prepare(self, problem: Problem) -> NetworkOptions:
        """Check the options against the whole problem."""
        return NetworkOptions()

    @property
    def goal(self) -> Objective:
        """What the method maximises."""
        return Objective.SUM

    def parts(self, problem: Problem, given: NetworkOptions) -> list[Tensor] | None:
        """The rows of a chunk that have to be run apart, if there are such."""
        return parts_of(problem)

    def usable_links(self, problem: Problem, given: NetworkOptions) -> Tensor:
        """The links [B, I, K] that may carry a stream."""
        return problem.serving

    def limits_kept(self) -> tuple[str, ...]:
        """Which of `violations`, apart from the budgets, its answers never have."""
        return "serving", "streams"

    def turned(self, problem: Problem, precoders: Tensor) -> Tensor:
        """Its answer, as it suits linear receivers. One that was designed for them does already."""
        if receiver_of(problem) == "linear":
            return precoders
        turn = with_turned_streams if self.turns_every_link else for_linear_receivers
        return turn(problem, precoders)

    def bytes_each(self, problem: Problem) -> int:
        """The working memory without which not even one network at a time can be solved."""
        if (rough := self.rough_bytes(problem)) < SMALL_BYTES:
            return rough
        start = getattr(self, "start", None)
        given = NetworkOptions(start=start if torch.is_tensor(start) else None)
        return with_holes(self.peak_bytes(problem, self.path(problem, given)))

    def rough_bytes(self, problem: Problem) -> int:
        """A quick and generous size of one network."""
        return network_bytes(problem)

    def peak_bytes(self, problem: Problem, backend: str) -> int:
        """`bytes_each` on a backend, from the arrays that its stages hold."""
        return self.rough_bytes(problem)

    def chunk_cost(self, problem: Problem, given: NetworkOptions) -> int:
        """The memory that each network adds to a chunk. Compiled code may need less of it."""
        return self.rough_bytes(problem)

    @abstractmethod
    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Solve a chunk, which has a B axis."""


@dataclass(frozen=True, kw_only=True)
class WithObjective(Criteria, Method):
    """A method that follows any `Criteria`, for either receiver."""

    receiver: str = "sic"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_consistent()
        require_choice("receiver", self.receiver, RECEIVERS)

    @property
    def goal(self) -> Objective:
        is_named = self.objective in OBJECTIVES
        return Objective(OBJECTIVES.index(str(self.objective))) if is_named else Objective.SUM

    def criteria(self) -> Criteria | None:
        return self if self.needs_steering else None

    def designed(self, problem: Problem) -> Problem:
        return designed_for(problem, self.receiver, getattr(self, "max_streams", None))


@dataclass(frozen=True, kw_only=True)
class Iterative(Method):
    """A method that iterates from a start. It leaves a link's streams in any mixture."""

    turns_every_link: ClassVar[bool] = True

    start: Any = None
    max_iterations: int = 500
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("max_iterations", self.max_iterations)
        require_number("tolerance", self.tolerance, 0)
        if isinstance(self.start, str):
            require_choice("start", self.start, STARTS)


@dataclass(frozen=True, kw_only=True)
class WmmseMethod(Iterative, WithObjective):
    """A method that runs the WMMSE iteration. A fair run has a long flat tail, so stops sooner."""

    has_native_path: ClassVar[bool] = True

    max_iterations: int = BY_OBJECTIVE
    tolerance: float = BY_OBJECTIVE

    def __post_init__(self) -> None:
        for name, fair in FAIR_STOPPING.items():
            if getattr(self, name) is BY_OBJECTIVE:
                default = getattr(Iterative, name) if self.objective == "sum" else fair
                default = STEERED_STOPPING[name] if self.needs_steering else default
                object.__setattr__(self, name, default)
        super().__post_init__()


def iteration_bytes(
    problem: Problem, arrays: footprint.Footprint, backend: str, allocates: bool = False
) -> int:
    """The peak of setting up, iterating and finishing, as `set_up` divides them among backends."""
    held = [footprint.ALLOCATION] * allocates
    if backend == "torch":
        stage = [footprint.ITERATION, *[footprint.NEW_STREAMS] * allocates]
    else:
        stage = [footprint.COMPILED, footprint.COMPILED_ITERATION]
        if not shares_budgets(problem) and samples_of(problem).total == 1:
            reduction = arrays.bytes(footprint.COMPILED, footprint.COMPILED_REDUCTION, *held)
            return max(reduction, arrays.bytes(*stage, *held))
        stage.append(footprint.HANDED_OVER)
    starting, iterating = arrays.bytes(footprint.START, *held), arrays.bytes(*stage, *held)
    return max(starting, iterating, arrays.scoring(footprint.KEPT, *held))


def checked_start(given: Any, problem: Problem, serving: Tensor | None) -> Tensor | None:
    """The precoders given as `start`, if any. They must respect `serving`."""
    if given is None or isinstance(given, str):
        return None
    start = checked_precoders("start", problem, given)
    antennas = problem.shape[3]
    if start.shape[-1] > antennas:
        raise InputError(f"start has {start.shape[-1]} columns per link, but N is {antennas}")
    if serving is not None:
        counts = streams_sent(problem, start)[0].view_as(serving)
        rule = "that AP does not serve that UE"
        refuse_where("the stream count of start", counts, (counts > 0) & ~serving, rule)
    return torch.nn.functional.pad(start, (0, antennas - start.shape[-1]))


def joinable_links(problem: Problem, sending: Tensor) -> Tensor:
    """The serving links [B, I, K] that are `sending`, or can join in a stream of their group."""
    groups = groups_of(problem)
    return problem.serving & groups.at_aps(groups.any(sending))


def named_start(name: str, network: Network, directions: Tensor) -> Tensor:
    """The beams of one of `STARTS`, from the eigenbeams that are to be sent."""
    formula = {"rzf": regularised_zf, "ezf": local_ezf, "eigenbeams": matched}[name]
    return formula(network, directions)
