"""The methods that keep the number of streams on each link fixed."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from ..engine.backend import Iteration, advance
from ..engine.loop import Run, iterate_until
from ..iteration.acceleration import ACCELERATED, SAFEGUARDED
from ..iteration.policies import PLAIN
from ..iteration.starts import eigenbeams
from ..iteration.streams import streams_sent
from ..native import Start
from ..network.network import Network
from ..network.objectives import Objective
from ..problem.footprint import Footprint
from ..problem.parts import shares_budgets
from ..problem.problem import Problem, expand, groups_of
from ..problem.reduction import network_bytes
from ..support.checks import count_tensor, refuse_where, require_flag
from .method import (
    ChunkSolution,
    Iterative,
    Method,
    NetworkOptions,
    WmmseMethod,
    checked_start,
    iteration_bytes,
    joinable_links,
)
from .set_up import sent_directions, set_up
from .steered import begin_steering


@dataclass(frozen=True, kw_only=True)
class FixedStreams(Method):
    """A method with given stream counts D_ik. `stream_limit=False` lets Σ_i D_ik exceed N_k."""

    streams: Any = None
    stream_limit: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("stream_limit", self.stream_limit)

    def prepare(self, problem: Problem) -> NetworkOptions:
        if self.streams is None:
            return NetworkOptions()
        asked = count_tensor("streams", self.streams, problem.channels.device)
        streams = expand(problem, "streams", asked, "IK") * problem.serving
        total = groups_of(problem).max(streams.view(-1, *streams.shape[-2:])).sum(1)
        self.require_within_limit("streams", problem, streams, total)
        return NetworkOptions(streams if problem.batched else streams[None])

    def limits_kept(self) -> tuple[str, ...]:
        return super().limits_kept() if self.stream_limit else ("serving",)

    def require_within_limit(
        self, name: str, problem: Problem, streams: Tensor, total: Tensor
    ) -> None:
        """Refuse counts [..., I, K] above N_k or, unless allowed, such a `total` [B, K]."""
        limit = problem.ue_antennas
        refuse_where(name, streams, streams > limit, "that is more than the UE's N_k antennas")
        if self.stream_limit:
            total = total.view_as(problem.weights)
            rule = "that is more than the UE's N_k antennas (stream_limit=False allows it)"
            refuse_where(f"the sum over serving APs of {name}", total, total > limit, rule)

    def stream_rule(self, given: NetworkOptions) -> str:
        """How many of each link's eigenbeams are sent."""
        return "asked" if given.streams is not None else "even" if self.stream_limit else "all"

    def directions(self, problem: Problem, given: NetworkOptions, network: Network) -> Tensor:
        """The eigenbeams [B, K, L, R, N] of the streams to send."""
        rule = self.stream_rule(given)
        return sent_directions(problem, network, rule, given.streams, eigenbeams(network))


@dataclass(frozen=True, kw_only=True)
class FixedIterative(FixedStreams, Iterative):
    """An iteration with fixed streams, which starts from Local EZF unless told otherwise."""

    reduced: ClassVar[bool] = True
    """Whether it iterates in the reduced space, rather than on all M antennas."""

    def prepare(self, problem: Problem) -> NetworkOptions:
        streams = super().prepare(problem).streams
        start = checked_start(self.start, problem, problem.serving)
        if start is not None:
            of_links, total = streams_sent(problem, start)
            name, counts = "the stream count of start", of_links.view_as(problem.serving)
            self.require_within_limit(name, problem, counts, total)
            if streams is not None:
                refuse_where(name, counts, counts > streams.view_as(counts), "streams allows fewer")
        return NetworkOptions(streams, start)

    def rough_bytes(self, problem: Problem) -> int:
        return network_bytes(problem, reduced=self.reduced)

    def peak_bytes(self, problem: Problem, backend: str) -> int:
        arrays = Footprint(
            problem, reduced=self.reduced, stream_limit=self.stream_limit, selects=False
        )
        return iteration_bytes(problem, arrays, backend)

    def usable_links(self, problem: Problem, given: NetworkOptions) -> Tensor:
        if given.start is not None:
            return joinable_links(problem, streams_sent(problem, given.start)[0] > 0)
        return (
            problem.serving if given.streams is None else joinable_links(problem, given.streams > 0)
        )

    def iteration(self) -> Iteration:
        """The iteration."""
        return partial(advance, PLAIN)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        backend = self.path(problem, given)
        # A transmitter's own zero-forcing would not see the UEs of other transmitters.
        default = "rzf" if shares_budgets(problem) else "ezf"
        name = self.start if isinstance(self.start, str) else default
        starts = [Start(name, self.stream_rule(given))]
        network, (run,), finish, _ = set_up(
            problem, given, starts, self.goal, backend, reduced=self.reduced
        )
        return finish(self.iterated(network, run, given))

    def iterated(self, network: Network, run: Run, given: NetworkOptions) -> Run:
        """The `run` at its end."""
        return iterate_until(network, run, self.iteration(), self.max_iterations, self.tolerance)


@dataclass(frozen=True, kw_only=True)
class Rwmmse(FixedIterative, WmmseMethod):
    """WMMSE in the reduced space. By default it accelerates only beyond the WSR."""

    accelerate: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.accelerate is not None:
            require_flag("accelerate", self.accelerate)

    def iteration(self) -> Iteration:
        accelerated = self.goal is not Objective.SUM if self.accelerate is None else self.accelerate
        return partial(advance, ACCELERATED if accelerated else PLAIN)

    def iterated(self, network: Network, run: Run, given: NetworkOptions) -> Run:
        if given.judge is None:
            return super().iterated(network, run, given)
        steered = begin_steering(network, run.state, given, selects=False, adds_streams=False)
        policy = SAFEGUARDED if self.accelerate is not None and not self.accelerate else ACCELERATED
        steered.iterate(policy, self.max_iterations, self.tolerance)
        return steered.result()


@dataclass(frozen=True, kw_only=True)
class Wmmse(Rwmmse):
    """The same iteration on all M antennas, with M×M systems."""

    reduced: ClassVar[bool] = False
