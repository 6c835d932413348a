"""The training modes, which are the ways in which a step may run the model.

Each mode calls `callback` on its first state and after each layer that the loss is taken on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..iteration.stages import received, score_at
from ..iteration.state import State
from ..network.network import Network
from ..network.powers import fit_budget, stream_powers
from ..network.priced_beams import feasible
from ..unfolded.model import UnfoldedModel, schedule_of, steady_layer, unroll
from ..unfolded.schedule import SETTLING
from ..unfolded.starts import START_KINDS
from ..unfolded.unrolling import Callback
from .config import TrainingConfig

TrainingMode = Callable[[UnfoldedModel, Network, Callback], object]
MIN_LAYERS = 3
STEADY_WINDOW = 4
"""The number of steady layers that the gradient passes through in one step."""
OUTDATED_SHARE = 0.35
COMPARED_STARTS = 4


def choose_mode(config: TrainingConfig, layers: int, depth: int | None = None) -> TrainingMode:
    """Draw a mode for a model of so many `layers` from torch's generator, unless given a `depth`.

    Whatever decides its operations is drawn here, so that equal modes can share a CUDA graph.
    """
    shares = config.shallow_share, config.steady_share, config.starts_share
    left = float(torch.rand(())) if any(shares) and depth is None else 1
    if (left := left - config.shallow_share) < 0:
        return Standard(int(torch.randint(MIN_LAYERS, layers, ())) if layers > MIN_LAYERS else None)
    if (left := left - config.steady_share) < 0:
        outdated = bool(torch.rand(()) < OUTDATED_SHARE)
        further = int(torch.randint(SETTLING, ())) * bool(torch.rand(()) < 0.6)
        return Steady(layers + further, outdated)
    return best_start if left - config.starts_share < 0 else Standard(depth)


@dataclass(frozen=True)
class Standard:
    """Run all the model's layers once, or as many as `depth`."""

    depth: int | None = None

    def __call__(self, model: UnfoldedModel, network: Network, callback: Callback) -> None:
        unroll(model, network, schedule_of(model, self.depth), callback)


STANDARD = Standard()


@dataclass(frozen=True)
class Steady:
    """Run a few steady layers, from the answer at a `depth`, which may be made `outdated`."""

    depth: int
    outdated: bool

    def __call__(self, model: UnfoldedModel, network: Network, callback: Callback) -> None:
        states, plan = [], schedule_of(model, self.depth)
        with torch.no_grad():
            unroll(model, network, plan, lambda _, state, __: states.append(state))
            state = states[-1].carried()._replace(best=None, best_score=None)
            if self.outdated:
                priced = state.on(network)
                fresh = State.at(priced, _perturbed(priced, state.beams))
                state = fresh._replace(conditions=state.conditions)
        for number in range(1 + (STEADY_WINDOW // 2 if self.outdated else STEADY_WINDOW)):
            state = received(network, steady_layer(model)(network, state) if number else state)
            callback(network, state, network.weights)


def _perturbed(network: Network, beams: Tensor) -> Tensor:
    """Add an error of −35 to −10 dB to each stream, as if the channels had moved.

    Its size is drawn for each network, and the samples of a subband go on sharing their beams.
    """
    samples = network.samples
    shares = torch.rand(len(beams) // samples.total, 1, 1, 1, device=beams.device)
    size = 10 ** (-0.5 - 1.25 * shares.repeat_interleave(samples.total, 0))
    amplitudes = size * (stream_powers(beams) / beams.shape[-2]).sqrt()
    errors = samples.to_rows(torch.randn_like(samples.of_subbands(beams)))
    moved = beams + errors * amplitudes[..., None, :]
    return feasible(network, fit_budget(network.links, moved))


def best_start(model: UnfoldedModel, network: Network, callback: Callback) -> None:
    """Run each network from the best of a few starts only, so that the starts specialise."""
    samples, device, plan = network.samples, network.weights.device, schedule_of(model)
    networks = len(network.weights) // samples.total
    starts = 1 + torch.randperm(START_KINDS, device=device)[:COMPARED_STARTS]
    with torch.no_grad():
        copies = torch.arange(networks, device=device).repeat_interleave(COMPARED_STARTS)
        repeated = network.take(samples.rows_of(copies))
        state = unroll(model, repeated, plan, numbers=starts.repeat(networks)[:, None])
        state = received(repeated, state)
        scores = score_at(repeated, state)[:: samples.total]
    best_starts = starts[scores.view(networks, COMPARED_STARTS).argmax(1, keepdim=True)]
    unroll(model, network, plan, callback, numbers=best_starts)
