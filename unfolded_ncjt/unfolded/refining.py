"""The classic iterations that follow the layers: `refine`, linear receivers and steering."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..engine.loop import Run
from ..engine.steered_run import STEPS_PER_ROUND
from ..engine.steering import Array
from ..iteration.acceleration import ACCELERATED
from ..iteration.policies import ALIGNING
from ..iteration.state import State
from ..iteration.streams import strongest_streams
from ..native import Start
from ..network.objectives import Objective
from ..network.priced_beams import with_prices
from ..numerics.precision import DOUBLE
from ..problem.problem import Problem, receiver_of
from ..scoring.rates import for_linear_receivers, with_turned_streams
from ..solvers.allocation import RwmmseLsa
from ..solvers.fixed import Rwmmse
from ..solvers.given_start import at_least_the_start, or_better
from ..solvers.method import ChunkSolution, NetworkOptions
from ..solvers.set_up import set_up
from ..solvers.steered import begin_steering, with_every_ue
from .runs import ModelRun
from .starts import reactivated

LINEAR_STEPS = 40
"""The layers design for cancelling receivers, and so many iterations suit that to linear ones."""
RESELECTION_STEPS = 5 * STEPS_PER_ROUND
MOST_STEPS = 40 * STEPS_PER_ROUND
TOLERANCE_AFTER_LAYERS = 1e-2
"""Steering ends as soon as the constraints are met and a round has changed less than this."""


def refined(
    problem: Problem, layers: ChunkSolution, objective: str, steps: int, backend: str
) -> ChunkSolution:
    """The answer of the `layers` after so many accelerated iterations, which never lower it."""
    start, is_linear = layers.precoders, receiver_of(problem) == "linear"
    stopping: dict[str, Any] = {"max_iterations": steps + is_linear * LINEAR_STEPS, "tolerance": 0}
    classic = Rwmmse(accelerate=True, backend=backend, objective=objective, **stopping)
    if not layers.is_decoupled:  # so that both backends end with the same phases
        start = for_linear_receivers(problem, start)
    if is_linear:
        start = with_turned_streams(problem, start)
    found = at_least_the_start(
        classic, problem, start, classic.run(problem, NetworkOptions(start=start))
    )
    # Layers that scored by other receivers get the value of their answer.
    earlier = found.history[:, :1].expand_as(layers.history) if is_linear else layers.history
    # The layers of some networks may end before those of others.
    log = Run(State(start), earlier, layers.iterations, layers.converged)
    log = log.logged(torch.arange(len(start), device=start.device), found.history[:, 1:])
    return found._replace(history=log.history, iterations=log.iterations)


def or_selected_anew(
    problem: Problem, found: ChunkSolution, objective: str, backend: str
) -> ChunkSolution:
    """The better of an answer for linear receivers and one whose streams were selected for them."""
    brief: dict[str, Any] = {"start": "rzf", "moves": False, "max_iterations": LINEAR_STEPS}
    solver = RwmmseLsa(objective=objective, backend=backend, **brief)
    return or_better(solver, problem, solver.run(problem, NetworkOptions()).precoders, found)


def steered_answer(
    problem: Problem,
    given: NetworkOptions,
    runs: Sequence[ModelRun],
    retries_all: bool,
    steps: int,
    backend: str,
) -> ChunkSolution:
    """Steer the answer of the first of the `runs` until it meets the criteria, and `steps` more.

    Any second run gets the networks that are not met, or all if it `retries_all`. Its weights are
    those under which proportional fairness has the slopes that the steering has come to.
    """
    network, (begun,), finish, _ = set_up(problem, given, [Start("rzf")], Objective.SUM, backend)
    assert given.judge is not None and given.numbers is not None
    first, reachable = begun.state, given.judge.reachable[given.numbers]
    own = None if given.start is None else strongest_streams(network, first.beams)
    has_floor = given.judge.min_rates[given.numbers] > 0
    counted = (network.weights + has_floor * (network.weights == 0)) * reachable
    of_layers = runs[0].on(network._replace(weights=counted), own)
    run = begin_steering(network, of_layers, given, selects=True, adds_streams=True)
    if own is not None:
        run.offer(first.with_beams(own))
    elif network.links.per_ue > 1 or problem._max_streams is not None:
        # The layers have selected the streams for another objective, and at full power.
        fresh = with_prices(run.state.on(network), first.beams, first.budget_prices)
        run.begin(run.state.with_beams(reactivated(network, run.state.beams, fresh)))
        run.iterate(ACCELERATED, RESELECTION_STEPS, are_answers=False)
        run.select(ALIGNING)

    def steer(among: Array | None = None) -> None:
        run.state = run.state.with_beams(strongest_streams(network, run.state.beams))
        run.iterate(ACCELERATED, MOST_STEPS, TOLERANCE_AFTER_LAYERS, among, settled_rounds=1)

    steer()
    if len(runs) > 1 and (among := (run.shortfall > 0) | retries_all).any():
        rows, last = run.rows_of(np.flatnonzero(among)), run.expanded().expansion
        assert last is not None
        weights = last.weights * last.rates * reachable
        weights = weights / weights.amax(1, keepdim=True).clamp(min=DOUBLE.tiny)
        found = runs[1].on(network._replace(weights=weights).take(rows))
        run.begin(with_every_ue(network, run.state.answer().put(rows, found), True), among)
        steer(among)
    run.iterate(ACCELERATED, steps)
    return finish(run.result())
