"""Moves of single streams: switch a new one on, and keep it if the score rises."""

from dataclasses import replace

import torch
from torch import Tensor

from .. import native
from ..iteration.new_streams import NewStreams, best_new_streams, switch_on
from ..network.network import Network
from .loop import WINDOW, SolverState
from .steps import Stepper

TRIAL = 2 * WINDOW
"""Iterations after which a move is judged."""
PATIENCE = 4
"""A network stops after this many failed moves in a row."""
LEAST_GAIN = 1e-4


def try_moves(
    network: Network, run: SolverState, stepper: Stepper, until: int, backend: str
) -> SolverState:
    """Try each network's best untried new stream, again and again, up to `until` iterations in all.

    A network that takes a move is no longer `converged`.
    """
    if not (run.iterations + TRIAL <= until).any():
        return run
    price = native.best_new_streams if backend == "native" else best_new_streams
    new_streams = price(run.on(network), run.beams)
    failures = torch.zeros_like(run.iterations)
    while True:
        promising = (new_streams.gain.amax((1, 2)) > 0) & (failures < PATIENCE)
        active = (promising & (run.iterations + TRIAL <= until)).nonzero()[:, 0]
        if len(active) == 0:
            return run
        link = _best_link(new_streams.gain[active])
        part = run.on(network).take(active)
        proposed = NewStreams(*(field[active] for field in new_streams))
        beams = switch_on(part.links, run.beams[active], proposed, link)
        found = stepper(part, beams, (), TRIAL)
        history, before = found.history, run.score[active, None]
        rises = history[:, -1] > before[:, 0] * (1 + LEAST_GAIN)
        run = run.logged(
            active, torch.where(rises[:, None], torch.maximum(history, before), before)
        )
        new_streams.gain[active] = new_streams.gain[active].masked_fill(link, -torch.inf)
        failures[active] = (failures[active] + 1) * ~rises
        if rises.any():
            moved = active[rises]
            run = run.moved(moved, found, rises)
            run = replace(run, converged=run.converged.index_fill(0, moved, False))
            fresh = price(run.on(network).take(moved), found.beams[rises])
            for field, values in zip(new_streams, fresh, strict=True):
                field[moved] = values


def _best_link(gain: Tensor) -> Tensor:
    """The mask [B, K, L] of each network's link of largest predicted gain."""
    flat = gain.flatten(1)
    return torch.nn.functional.one_hot(flat.argmax(1), flat.shape[1]).bool().view_as(gain)
