"""The training modes, which are the ways in which a step may run the model.

Each mode calls `callback` on its first state and after each layer that the loss is taken on.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..core.network import Network
from ..core.reception import receive
from ..core.repricing import feasible, with_prices
from ..core.updates import fit_budget, stream_powers, with_updated_multipliers
from ..unfolded.layer import Iterate, State
from ..unfolded.model import UnfoldedModel, schedule_of, steady_layer, unroll
from ..unfolded.schedule import SETTLING
from ..unfolded.starts import START_KINDS
from ..unfolded.unrolling import Callback, Candidates, after_layer
from .config import TrainingConfig

TrainingMode = Callable[[UnfoldedModel, Network, Callback], object]
MIN_LAYERS = 3
STEADY_WINDOW = 4
"""The number of steady layers that the gradient passes through in one step."""
OUTDATED_SHARE = 0.35
COMPARED_STARTS = 4


def choose_mode(config: TrainingConfig, depth: int | None = None) -> TrainingMode:
    """Draw a mode from torch's generator with the shares of the config, unless given a `depth`."""
    if depth is not None:
        return partial(standard, depth=depth)
    shares = {
        shallow: config.shallow_share,
        steady: config.steady_share,
        best_start: config.starts_share,
    }
    left = float(torch.rand(())) if any(shares.values()) else 1
    for mode, share in shares.items():
        if (left := left - share) < 0:
            return mode
    return standard


def standard(
    model: UnfoldedModel, network: Network, callback: Callback, depth: int | None = None
) -> None:
    """Run all the model's layers once, or as many as `depth`."""
    unroll(model, network, schedule_of(model, depth), callback)


def shallow(model: UnfoldedModel, network: Network, callback: Callback) -> None:
    """Run the model at a random depth below its own."""
    own = len(model.layers)
    depth = int(torch.randint(MIN_LAYERS, own, ())) if own > MIN_LAYERS else own
    unroll(model, network, schedule_of(model, depth), callback)


def steady(model: UnfoldedModel, network: Network, callback: Callback) -> None:
    """Run a few steady layers, from a point in a deep run or from an outdated answer."""
    outdated, states = bool(torch.rand(()) < OUTDATED_SHARE), []
    depth = len(model.layers) + int(torch.randint(SETTLING, ())) * bool(torch.rand(()) < 0.6)
    with torch.no_grad():
        unroll(model, network, schedule_of(model, depth), lambda state, _: states.append(state))
        last, iterate = states[-1].network, states[-1].iterate
        if outdated:
            iterate = Iterate(_perturbed(last, iterate.beams))
    network = last._replace(ue_multipliers=network.ue_multipliers) if outdated else last
    conditions = Candidates.initial(network, iterate.beams, None, None, 0).conditions
    for _ in range(STEADY_WINDOW // 2 if outdated else STEADY_WINDOW):
        callback(state := State.of(network, iterate), conditions)
        network, _ = with_updated_multipliers(network, state.reception)
        iterate = steady_layer(model)(network, state, conditions)
        network, iterate = after_layer(network, iterate, is_last=False)
    callback(State.of(network, iterate), conditions)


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
    starts = (1 + torch.randperm(START_KINDS)[:COMPARED_STARTS]).to(device)
    with torch.no_grad():
        copies = torch.arange(networks, device=device).repeat_interleave(COMPARED_STARTS)
        repeated = network.take(samples.rows_of(copies))
        beams = unroll(model, repeated, plan, numbers=starts.repeat(networks)[:, None])
        beams = with_prices(repeated, beams)
        scores = receive(repeated, beams).score(repeated)[:: samples.total]
    best_starts = starts[scores.view(networks, COMPARED_STARTS).argmax(1, keepdim=True)]
    unroll(model, network, plan, callback, numbers=best_starts)
