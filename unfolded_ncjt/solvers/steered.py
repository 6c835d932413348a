"""The courses of the solvers under criteria that need steering."""

import numpy as np
import torch

from ..engine.loop import Run
from ..engine.steered_run import STEPS_PER_ROUND, SteeredRun
from ..engine.steering import Array
from ..iteration.acceleration import ACCELERATED, SAFEGUARDED
from ..iteration.policies import ALIGNING, SELECTING
from ..iteration.state import State
from ..iteration.streams import strongest_streams
from ..network.network import Network
from ..network.priced_beams import feasible
from .fairness import activate_every_ue
from .method import NetworkOptions
from .phases import Allocating, random_run
from .search import cheap_tries, streams_compete

STEERED_WARMUP = 6 * STEPS_PER_ROUND
"""The weights must settle before they can say which streams are needed."""


def begin_steering(
    network: Network, start: State, given: NetworkOptions, selects: bool, adds_streams: bool
) -> SteeredRun:
    """The run whose first answer is the `start`, in the stream limits if the method `selects`."""
    assert given.judge is not None and given.numbers is not None
    first = start.with_beams(strongest_streams(network, start.beams)) if selects else start
    run = SteeredRun(network, first, given.judge, given.numbers)
    run.begin(with_every_ue(network, start, adds_streams))
    return run


def with_every_ue(network: Network, state: State, adds_streams: bool) -> State:
    """A UE that sends nothing would not answer to any weight."""
    priced = state.on(network)._replace(weights=(network.stream_limit > 0).to(network.weights))
    return state.with_beams(feasible(priced, activate_every_ue(priced, state.beams, adds_streams)))


def steer_allocation(
    method: Allocating, network: Network, start: State, given: NetworkOptions
) -> Run:
    """RWMMSE-LSA: warm up, select, iterate, search and iterate again, and so for each restart."""
    run = begin_steering(network, start, given, selects=True, adds_streams=True)
    policy = ACCELERATED if method.accelerate else SAFEGUARDED
    if (budget := method.max_iterations) == 0:
        return run.result()
    warmup = min(STEERED_WARMUP, budget // 3) if method.warmup is None else method.warmup
    warmup = min(warmup, budget - 1)
    for number in range(1 + method.restarts):
        generator, ends = method.generator(number), run.iterations + budget
        if number > 0:
            drawn = random_run(network, generator, number % 2 == 1).state
            run.begin(with_every_ue(network, drawn, adds_streams=True))
        run.iterate(policy, warmup, are_answers=False)
        run.select(ALIGNING if method.accelerate else SELECTING)
        before_search = (ends - run.iterations) // (2 if method.searches else 1)
        run.iterate(policy, before_search, method.tolerance)
        if method.searches:
            moved = _search(method, run, generator)
            run.iterate(policy, ends - run.iterations, method.tolerance, moved | ~run.converged)
            if (unmet := (run.shortfall > 0) & (run.iterations < ends)).any():
                _reallocate(method, run, unmet, number)
                run.iterate(policy, ends - run.iterations, method.tolerance, unmet)
    return run.result()


def _search(method: Allocating, run: SteeredRun, generator: torch.Generator) -> Array:
    """Search under the present expansion where streams compete. Returns which networks moved."""
    expanded, total = run.expanded(), run.network.samples.total
    assert expanded.expansion is not None
    among = streams_compete(run.network._replace(weights=expanded.expansion.weights), run.state)
    unmet = torch.from_numpy(np.repeat(run.shortfall > 0, total)).to(among.device)
    among |= unmet | (cheap_tries(expanded) > 0)
    found = method.searched(expanded, Run.starting_at(expanded, run.state), among, generator)
    run.state = found.state
    return (found.iterations > 0)[::total].numpy(force=True)


def _reallocate(method: Allocating, run: SteeredRun, among: Array, number: int) -> None:
    """Begin anew at the best WSR for the present weights, which are largest where rates lag.

    A UE's streams may be on APs that cannot give it enough, and no weight would move them.
    """
    rows, expansion = run.rows_of(np.flatnonzero(among)), run.expanded().expansion
    assert expansion is not None
    found = method.restarted(run.network._replace(weights=expansion.weights).take(rows), number)
    run.begin(with_every_ue(run.network, run.state.answer().put(rows, found.state), True), among)
