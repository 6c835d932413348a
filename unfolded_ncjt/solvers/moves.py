"""Allocation that can change its mind: try a stream that is off, and keep it if the WSR rises."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.network import Network
from ..core.pricing import price_offers, take_offer
from .loop import WINDOW, Run
from .steps import Stepper

TRIAL = 2 * WINDOW
"""Iterations that a move gets to prove itself."""
PATIENCE = 3
"""A network stops after this many failed moves in a row."""
HOPELESS = -0.5
"""An offer worth less than this, in nats, is not tried."""
LEAST_GAIN = 1e-4


def try_moves(network: Network, run: Run, stepper: Stepper, until: int) -> Run:
    """Try each network's best untried offer, over and over, within `until` iterations in all.

    A network that takes a move is no longer `converged`.
    """
    tried = torch.zeros_like(network.serving)
    active = torch.arange(len(tried), device=tried.device)
    while True:
        patient = tried[active].sum((1, 2)) < PATIENCE
        active = active[patient & (run.iterations[active] + TRIAL <= until)]
        if len(active) == 0:
            return run
        with torch.no_grad():
            offers = price_offers(network.take(active), run.beams[active])
        worth = offers.worth.masked_fill(tried[active], -torch.inf)
        link = _best_link(worth)
        hopeful = worth.amax((1, 2)) > HOPELESS
        beams = take_offer(run.beams[active], offers, link)[hopeful]
        active, link = active[hopeful], link[hopeful]
        if len(active) == 0:
            return run
        beams, _, history = stepper(network.take(active), beams, (), TRIAL)
        before = run.wsr[active, None]
        rises = history[:, -1] > before[:, 0] * (1 + LEAST_GAIN)
        shown = torch.where(rises[:, None], torch.maximum(history, before), before)
        run = run.logged(active, shown).moved(active[rises], beams[rises])
        run = replace(run, converged=run.converged.index_fill(0, active[rises], False))
        tried[active] = (tried[active] | link) & ~rises[:, None, None]


def _best_link(worth: Tensor) -> Tensor:
    """The mask [B, I, K] of each network's best offer."""
    flat = worth.flatten(1)
    return torch.nn.functional.one_hot(flat.argmax(1), flat.shape[1]).bool().view_as(worth)
