"""The course of RWMMSE-LSA on networks with several samples."""

from dataclasses import replace

import torch
from torch import Tensor

from ..engine.loop import WINDOW, Run, better_of, iterate_until
from ..network.network import Network
from ..network.objectives import Objective
from ..network.priced_beams import with_prices
from ..problem.problem import Problem, samples_of
from ..problem.rows import separately
from .method import Method, NetworkOptions
from .phases import Allocating
from .search import cheap_tries, streams_compete
from .set_up import SetUp

COMPETITIVE = 0.5
"""Precoders for single samples are iterated on where they reach this share of the best score."""
BEFORE_FAIR_SEARCH = 10 * WINDOW
"""The iterations in which the UE multipliers settle, before UEs try to take turns."""


def allocate_samples(method: Allocating, problem: Problem, begun: SetUp) -> Run:
    """Solve for all samples together. With a search, it never ends below `narrowband_precoders`."""
    network, floor = begun.network, None
    run = method.best_pruned(network, begun.runs)
    if method.start is None and method.searches and begun.reduction is not None:
        known = begun.reduction.project(narrowband_precoders(method, problem))
        priced = with_prices(run.state.on(network), known)
        floor = Run.starting_at(network, run.state.with_beams(priced))
        among, until = floor.score > COMPETITIVE * run.score, int(run.iterations.max())
        iteration = method.main_iteration()
        run = better_of(run, iterate_until(network, floor, iteration, until, among=among))
    # Where each sample has been searched by itself, nothing is left to find.
    is_searched = (
        floor is not None and method.goal is Objective.SUM and not network.samples.share_streams
    )
    if method.searches and not is_searched:
        run = _searched(method, network, run)
    run = method.with_restarts(network, method.finished(network, run))
    return run if floor is None else better_of(run, replace(floor, converged=run.converged))


def _searched(method: Allocating, network: Network, run: Run) -> Run:
    if method.goal is not Objective.SUM and network.samples.allocations > 1:
        until = min(BEFORE_FAIR_SEARCH, method.max_iterations - 2 * WINDOW)
        run = iterate_until(network, run, method.main_iteration(), until)
        among = torch.ones_like(run.converged)
    else:
        among = streams_compete(network, run.state) | (cheap_tries(network) > 0)
    return method.searched(network, run, among, method.generator(0))


def narrowband_precoders(method: Method, problem: Problem) -> Tensor:
    """Precoders for each row of the `problem`, from the `method` on the centre of its subband.

    Samples by themselves say little about a fair objective or the hardening bound. There one sample
    stands for the whole network, which is cheap, and right where the samples are alike.
    """
    samples, rows = samples_of(problem), torch.arange(len(problem), device=problem.channels.device)
    span = samples.subband
    if samples.hardening or method.goal is not Objective.SUM:
        span = samples.total
    place = rows % samples.total
    first = place // span * span
    centres = rows - place + (first + (first + span).clamp(max=samples.total) - 1) // 2
    solved, of_rows = centres.unique(return_inverse=True)
    return method.run(separately(problem[solved]), NetworkOptions()).precoders[of_rows]
