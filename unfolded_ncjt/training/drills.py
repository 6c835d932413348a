"""How a step may run the model: as it is, shallower, further on, or from its best start."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.network import Network
from ..core.reception import receive
from ..core.updates import fit_budget, stream_powers, with_updated_multipliers
from ..unfolded.layer import Iterate, State
from ..unfolded.model import UnfoldedModel, schedule_of, steady_layer, unroll
from ..unfolded.schedule import SETTLING
from ..unfolded.starts import START_KINDS
from ..unfolded.unrolling import Callback, Candidates
from .config import TrainingConfig

Drill = Callable[[UnfoldedModel, Network, Callback], object]
FEWEST_LAYERS = 3
STEADY_WINDOW = 4
STALE_SHARE = 0.35
RIVALS = 4


def choose_drill(config: TrainingConfig) -> Drill:
    """By the shares of the config, from torch's generator."""
    shares = {shallow: config.shallow_share, steady: config.steady_share, best: config.starts_share}
    left = float(torch.rand(())) if any(shares.values()) else 1
    for drill, share in shares.items():
        if (left := left - share) < 0:
            return drill
    return USUAL


def _usual(model: UnfoldedModel, network: Network, callback: Callback) -> None:
    unroll(model, network, schedule_of(model), callback)


USUAL: Drill = _usual


def shallow(model: UnfoldedModel, network: Network, callback: Callback) -> None:
    """At a random depth below the model's own."""
    own = len(model.layers)
    depth = int(torch.randint(FEWEST_LAYERS, own, ())) if own > FEWEST_LAYERS else own
    unroll(model, network, schedule_of(model, depth), callback)


def steady(model: UnfoldedModel, network: Network, callback: Callback) -> None:
    """A few steady layers: anywhere in a deep run, or on an answer that has gone stale."""
    stale, states = bool(torch.rand(()) < STALE_SHARE), []
    depth = len(model.layers) + int(torch.randint(SETTLING, ())) * bool(torch.rand(()) < 0.6)
    with torch.no_grad():
        unroll(model, network, schedule_of(model, depth), lambda state, _: states.append(state))
        iterate = (
            Iterate(_disturbed(network, states[-1].iterate.beams)) if stale else states[-1].iterate
        )
    network = network if stale else network._replace(ue_multipliers=states[-1].ue_multipliers)
    conditions = Candidates.initial(network, iterate.beams, None, None, 0).conditions
    for _ in range(STEADY_WINDOW // 2 if stale else STEADY_WINDOW):
        callback(state := State.of(network, iterate), conditions)
        network = with_updated_multipliers(network, state.reception)
        iterate = steady_layer(model)(network, state, conditions)
    callback(State.of(network, iterate), conditions)


def _disturbed(network: Network, beams: Tensor) -> Tensor:
    """Each stream is off by −35 to −10 dB, as if the channels had moved."""
    size = 10 ** (-0.5 - 1.25 * torch.rand(len(beams), 1, 1, 1, device=beams.device))
    amplitudes = size * (stream_powers(beams) / beams.shape[-2]).sqrt()
    return fit_budget(network.links, beams + torch.randn_like(beams) * amplitudes[..., None, :])


def best(model: UnfoldedModel, network: Network, callback: Callback) -> None:
    """Only the best of a few starts learns from a network, so that the starts specialise."""
    networks, device, plan = len(network.weights), network.weights.device, schedule_of(model)
    rivals = (1 + torch.randperm(START_KINDS)[:RIVALS]).to(device)
    with torch.no_grad():
        field = network.take(torch.arange(networks, device=device).repeat_interleave(RIVALS))
        beams = unroll(model, field, plan, numbers=rivals.repeat(networks)[:, None])
        scores = receive(field, beams).score(field).view(networks, RIVALS)
    winners = rivals[scores.argmax(1, keepdim=True)]
    unroll(model, network, plan, callback, numbers=winners)
