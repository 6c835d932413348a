"""The further features of a general model, for budgets that APs, antennas or samples share.

A network whose transmitters have budgets of their own has none of them, and pays nothing for them.
"""

import torch
from torch import Tensor

from ..iteration.layer_constants import SAMPLE_FLOOR
from ..iteration.reception import Reception
from ..network.network import Network
from ..network.powers import stream_powers
from ..network.samples import Samples
from ..numerics.linalg import energy
from ..numerics.precision import rounding
from .features import Observation, on_log_scale

GENERAL_SCALES = {
    "AP's power in this sample": (1e-3, 1.5, 0),
    "AP's benefit in this sample": (1e-2, 2, 0),
    "UE's rate in this sample": (1e-2, 2, 0),
    "budget's load": (1e-2, 4, 0),
    "budget's price": (1e-3, 1.5, 0),
}
"""As `features.SCALES`. The first three are relative to their mean over the samples."""
FLAGS = ("shared budgets", "samples", "subbands", "hardening")
"""What a problem may have. Each is a feature of 0 or 1, and shifts the learned start."""
GENERAL_FEATURES = len(GENERAL_SCALES) + len(FLAGS)
_SCALES = tuple(GENERAL_SCALES.values())


def flags_of(shares_budgets: bool, samples: Samples) -> tuple[bool, ...]:
    """Which of the `FLAGS` a problem has."""
    return shares_budgets, samples.total > 1, samples.subband > 1, samples.hardening


def network_flags(network: Network) -> Tensor:
    """`flags_of` these networks, as numbers."""
    flags = flags_of(network.budgets is not None, network.samples)
    return torch.stack([network.weights.new_full((), trait) for trait in flags])


def general_features(
    network: Network, beams: Tensor, reception: Reception, observed: Observation
) -> Tensor:
    """[B, K, L, N, GENERAL_FEATURES], which follow a graph controller's other features."""
    links = network.links
    in_sample = links.sum_by_group(torch.stack([observed.power, observed.benefit], 3).sum(4))
    means = torch.stack([observed.ap_power, observed.ap_benefit], 2) + SAMPLE_FLOOR
    power, benefit = links.of_group((in_sample + SAMPLE_FLOOR) / means).split(1, 3)
    rates = reception.sample_rates()[..., None, None] + SAMPLE_FLOOR
    load, price = _of_budgets(network, beams, observed)
    ratios = {
        "AP's power in this sample": power,
        "AP's benefit in this sample": benefit,
        "UE's rate in this sample": rates / network.samples.mean(rates),
        "budget's load": load,
        "budget's price": price,
    }
    logs = on_log_scale(ratios, observed, _SCALES)
    return torch.cat([logs, network_flags(network).expand(*logs.shape[:-1], -1)], -1)


def _of_budgets(network: Network, beams: Tensor, observed: Observation) -> tuple[Tensor, Tensor]:
    """How full the budgets are that each stream draws on, and their price over the first price.

    Both are means over the stream's directions. An antenna counts the fuller of its two budgets.
    """
    if (budgets := network.budgets) is None:
        return network.links.of_group(observed.ap_power)[..., None], observed.power.new_ones(())
    powers, ratio_floor = budgets.powers(beams), rounding(beams).ratio_floor
    loads = powers.sum(2, keepdim=True).expand_as(powers)
    if budgets.limits is not None:
        loads = loads.maximum(powers / (budgets.limits + ratio_floor))
    of_directions = torch.stack([loads, budgets.first_prices / budgets.prices], 2)
    of_links = network.links.of_transmitter(budgets.transmitters.gather(of_directions))
    loaded, at_first_prices = (of_links @ energy(beams[..., None], -1)).unbind(3)
    power = stream_powers(beams)
    return loaded / (power + ratio_floor), power / (at_first_prices + ratio_floor)
