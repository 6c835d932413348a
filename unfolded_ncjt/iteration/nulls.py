"""Where nulls are so deep that scaling single APs to their budgets would cost rate."""

from torch import Tensor

from ..network.network import Network
from ..numerics.linalg import energy
from ..support.tracing import is_readable
from .layer_constants import DEEP_NULLS


def mean_snr(network: Network) -> Tensor:
    """The geometric mean [B] over the UEs of 1 + Σ_t ‖F_tk‖² / N_k, at the network's prices."""
    gains, transmitters = energy(network.link_channels.of_aps.detach(), 3), network.links
    if (budgets := network.budgets) is not None:
        gains = budgets.transmitters.gather(gains / budgets.prices.detach()[:, :, None])
    snrs = network.samples.over_stream((gains.sum(3) * transmitters.serving).sum(1))
    return network.samples.mean((snrs / network.ue_antennas).log1p().mean(1)).exp()


def keeping_nulls(network: Network) -> Network:
    """The networks, in which `repriced` may scale a whole group wherever that can pay."""
    if network.budgets is None:
        return network
    is_deep = mean_snr(network) > DEEP_NULLS
    return (
        network
        if is_readable(is_deep) and not is_deep.any()
        else network._replace(keeps_nulls=is_deep)
    )
