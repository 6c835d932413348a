"""From a problem to reduced networks and their starts, and back from a run, on either backend."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import native
from ..engine.backend import rates_at
from ..engine.loop import Run
from ..iteration.starts import eigenbeams
from ..iteration.state import State
from ..iteration.streams import even_streams, first_streams
from ..native import Start
from ..network.links import Links
from ..network.network import Network
from ..network.objectives import BITS_PER_NAT, Objective, history_in_bits
from ..problem.parts import shares_budgets
from ..problem.problem import Problem, groups_of, receiver_of, samples_of
from ..problem.reduction import Reduction, in_basis, normalise, reduce
from .fairness import activate_every_ue
from .method import ChunkSolution, NetworkOptions, named_start

GIVEN = Start("given")


class SetUp(NamedTuple):
    """The `network` to iterate in, a run for each start, and the function that lifts a result.

    There is a `reduction` where torch has made it.
    """

    network: Network
    runs: list[Run]
    finish: Callable[[Run], ChunkSolution]
    reduction: Reduction | None


def stream_counts(problem: Problem, rule: str, asked: Tensor | None) -> Tensor:
    """How many streams [B, G, K] each group sends to each UE.

    The `rule` is "all", "even" for N_k streams shared evenly, or "asked" for the counts `asked`
    [B, I, K], of which a group takes the largest.
    """
    groups, (batch, _, ues, antennas, _) = groups_of(problem), problem.shape
    if rule == "all":
        return problem.ue_antennas.new_full((batch, groups.total, ues), antennas)
    return groups.max(asked) if rule == "asked" and asked is not None else even_streams(problem)


def sent_directions(
    problem: Problem, network: Network, rule: str, asked: Tensor | None, directions: Tensor
) -> Tensor:
    """Keep those of the eigenbeams `directions` that `stream_counts` sends."""
    counts = network.links.pack(network.links.to_transmitters(stream_counts(problem, rule, asked)))
    return directions * first_streams(counts, problem.shape[3])[..., None, :]


def closed_forms(
    problem: Problem,
    network: Network,
    starts: Sequence[Start],
    asked: Tensor | None = None,
) -> list[Tensor]:
    """The beams of each start, for networks that torch has reduced."""
    directions = cache(partial(eigenbeams, network))
    compiled = network.backend == "native" and network.samples.subband == 1
    return [
        native.regularised_zf(network)
        if compiled and (formula, rule) == ("rzf", "all")
        else named_start(
            formula, network, sent_directions(problem, network, rule, asked, directions())
        )
        for formula, rule in starts
    ]


def set_up(
    problem: Problem,
    given: NetworkOptions,
    starts: Sequence[Start],
    goal: Objective,
    backend: str,
    *,
    reduced: bool = True,
    every_link: Links | None = None,
    adds_streams: bool = False,
) -> SetUp:
    """Reduce the networks, and form the `starts`, or else `given.start` if there is one.

    Under a fair objective no UE may start silent. One without a stream gets some only if the method
    `adds_streams`. `every_link` takes the place of the serving links.
    """
    scores, starts = None, starts if given.start is None else [GIVEN]
    finish: Callable[[Run], ChunkSolution]
    reduction = None
    goal = goal if given.judge is None else Objective.SUM  # an expansion will take its place
    if backend == "native" and not shares_budgets(problem) and samples_of(problem).total == 1:
        call = native.CompiledProblem(
            problem, goal, every_link, reduced, given.streams, given.start
        )
        channels, stacked, scores, declined = call.set_up(starts)
        network, _ = in_basis(problem, channels, None, every_link)
        if declined.any():
            scores, some = None, given.streams if given.streams is None else given.streams[declined]
            redone = closed_forms(problem[declined], network.take(declined), starts, some)
            stacked[:, declined] = torch.stack(redone)
        each, finish = list(stacked), partial(_lifted, call, given)
    else:
        network, reduction = (reduce if reduced else normalise)(problem, links=every_link)
        network = network._replace(objective=goal, backend=backend)
        network, beams = given.with_start(network, reduction)
        each = closed_forms(problem, network, starts, given.streams) if beams is None else [beams]
        finish = partial(_lifted_in_torch, network, reduction)
    network = network._replace(objective=goal, backend=backend)
    if goal is not Objective.SUM:
        scores, each = None, [activate_every_ue(network, beams, adds_streams) for beams in each]
    scores = None if network.is_linear else scores
    runs = [
        Run.starting_at(network, State.at(network, beams))
        if scores is None
        else Run.scoring(State.at(network, beams), scores[:, place])
        for place, beams in enumerate(each)
    ]
    if given.judge is not None:  # such a history is in the user's unit already
        return SetUp(
            network, runs, lambda run: finish(run)._replace(history=run.history), reduction
        )
    return SetUp(network, runs, finish, reduction)


def _lifted_in_torch(network: Network, reduction: Reduction, run: Run) -> ChunkSolution:
    solution = ChunkSolution.of(run, reduction, network.objective)
    if network.backend == "torch":  # the rates are then found with their gradient
        return solution
    return solution._replace(backend="native", rates=rates_at(network, run.state) * BITS_PER_NAT)


def _lifted(call: native.CompiledProblem, given: NetworkOptions, run: Run) -> ChunkSolution:
    precoders, streams, rates, *_ = call.lift(run.state.beams, given.out, given.turns)
    history = history_in_bits(call.objective, call.problem.weights, run.history)
    return ChunkSolution(
        precoders,
        history,
        run.iterations,
        run.converged,
        "native",
        rates if receiver_of(call.problem) == "sic" else None,
        streams,
        is_decoupled=given.turns,
    )
