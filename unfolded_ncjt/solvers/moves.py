"""Moves of single streams: switch a new one on, and keep it if the score rises."""

from dataclasses import replace

import torch
from torch import Tensor

from ..engine.backend import Iteration, best_new_streams
from ..engine.loop import WINDOW, Run
from ..iteration.new_streams import NewStreams, switch_on
from ..iteration.state import State
from ..network.network import Network

TRIAL = 2 * WINDOW
"""Iterations after which a move is judged."""
PATIENCE = 4
"""A network stops after this many failed moves in a row."""
LEAST_GAIN = 1e-4


def try_moves(network: Network, run: Run, iteration: Iteration, until: int) -> Run:
    """Try each network's best untried new stream, again and again, up to `until` iterations in all.

    A network that takes a move is no longer `converged`.
    """
    if not (run.iterations + TRIAL <= until).any():
        return run
    new_streams = _allowed_streams(network, run.state)
    failures = torch.zeros_like(run.iterations)
    while True:
        promising = (new_streams.gain.amax((1, 2)) > 0) & (failures < PATIENCE)
        active = (promising & (run.iterations + TRIAL <= until)).nonzero()[:, 0]
        if len(active) == 0:
            return run
        link = _best_link(new_streams.gain[active])
        part, state = run.part(network, active)
        proposed = NewStreams(*(field[active] for field in new_streams))
        beams = switch_on(part.links, state.beams, proposed, link)
        found, history = iteration(part, state.with_beams(beams), TRIAL)
        before = run.score[active, None]
        rises = history[:, -1] > before[:, 0] * (1 + LEAST_GAIN)
        run = run.logged(
            active, torch.where(rises[:, None], torch.maximum(history, before), before)
        )
        new_streams.gain[active] = new_streams.gain[active].masked_fill(link, -torch.inf)
        failures[active] = (failures[active] + 1) * ~rises
        if rises.any():
            moved = active[rises]
            run = run.moved(moved, found.answer().take(rises))
            run = replace(run, converged=run.converged.index_fill(0, moved, False))
            fresh = _allowed_streams(*run.part(network, moved))
            for field, values in zip(new_streams, fresh, strict=True):
                field[moved] = values


def _allowed_streams(network: Network, state: State) -> NewStreams:
    """A UE at its limit gives up a stream for a new one, which it cannot if its limit is 0."""
    found = best_new_streams(network, state)
    barred = (network.stream_limit == 0)[..., None]
    return found._replace(gain=found.gain.masked_fill(barred, -torch.inf))


def _best_link(gain: Tensor) -> Tensor:
    """The mask [B, K, L] of each network's link of largest predicted gain."""
    flat = gain.flatten(1)
    return torch.nn.functional.one_hot(flat.argmax(1), flat.shape[1]).bool().view_as(gain)
