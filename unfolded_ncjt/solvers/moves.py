"""Allocation that can change its mind: try a stream that is off, and keep it if the score rises."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.network import Network
from ..core.pricing import Offers, price_offers, take_offer
from .loop import WINDOW, Ascent
from .steps import Stepper

TRIAL = 2 * WINDOW
"""Iterations that a move gets to prove itself."""
PATIENCE = 4
"""A network stops after this many failed moves in a row."""
LEAST_GAIN = 1e-4


def try_moves(network: Network, run: Ascent, stepper: Stepper, until: int) -> Ascent:
    """Try each network's best untried offer, over and over, within `until` iterations in all.

    A network that takes a move is no longer `converged`.
    """
    if not (run.iterations + TRIAL <= until).any():
        return run
    with torch.no_grad():
        offers = price_offers(run.on(network), run.beams)
    failures = torch.zeros_like(run.iterations)
    while True:
        hopeful = (offers.worth.amax((1, 2)) > 0) & (failures < PATIENCE)
        active = (hopeful & (run.iterations + TRIAL <= until)).nonzero()[:, 0]
        if len(active) == 0:
            return run
        link = _best_link(offers.worth[active])
        part, offered = run.on(network).take(active), Offers(*(field[active] for field in offers))
        beams = take_offer(part.links, run.beams[active], offered, link)
        found = stepper(part, beams, (), TRIAL)
        history, before = found.history, run.score[active, None]
        rises = history[:, -1] > before[:, 0] * (1 + LEAST_GAIN)
        run = run.logged(
            active, torch.where(rises[:, None], torch.maximum(history, before), before)
        )
        offers.worth[active] = offers.worth[active].masked_fill(link, -torch.inf)
        failures[active] = (failures[active] + 1) * ~rises
        if rises.any():
            moved = active[rises]
            run = run.moved(moved, found, rises)
            run = replace(run, converged=run.converged.index_fill(0, moved, False))
            with torch.no_grad():
                fresh = price_offers(run.on(network).take(moved), found.beams[rises])
            for field, values in zip(offers, fresh, strict=True):
                field[moved] = values


def _best_link(worth: Tensor) -> Tensor:
    """The mask [B, K, L] of each network's best offer."""
    flat = worth.flatten(1)
    return torch.nn.functional.one_hot(flat.argmax(1), flat.shape[1]).bool().view_as(worth)
