"""What switching on a new stream would gain, and the beams with it switched on."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.links import Links, masked
from ..network.network import Network
from ..network.powers import fit_budget, stream_powers
from ..numerics.eigen import principal_axes
from ..numerics.linalg import (
    add_identity,
    cholesky,
    energy,
    hermitian_part,
    inner,
    log_determinant,
    product,
    solve_general,
)
from .benefits import linearised
from .multipliers import of_transmitters
from .quadratic import error_cost
from .stages import kkt_estimate
from .starts import unit_columns
from .state import State, after
from .streams import best_streams

NEGLIGIBLE_SHARE = 1e-4
"""A stream whose MSE is within this of 1 has faded, and its place is free."""
IDLE_MULTIPLIER = 0.02
"""An AP with power to spare aims its beam as if it paid this share of the mean multiplier."""
REMOVAL_RIDGE = 1e-9
"""It keeps a covariance positive once a stream is taken out of it."""
ENTRY_POWERS = (1.0, 1 / 4, 1 / 16)
"""The powers tried for a new stream, as parts of an equal share of its AP's budget."""


class NewStreams(NamedTuple):
    """The best new stream of every link.

    Attributes:
        gain: [B, K, L], its predicted gain in WSR, in nats; −inf where the link can add none.
        beams: [B, K, L, R], its beam.
        kept: [B, K, L, N], the streams that stay on when their UE takes a new one.
    """

    gain: Tensor
    beams: Tensor
    kept: Tensor


def best_new_streams(network: Network, state: State) -> NewStreams:
    """Find each link's best new stream, and weigh its rate against its interference and power.

    The predicted gain is the exact change in WSR with all other beams held still, less λ_i times
    the power taken and plus λ_j times the power freed. A first-order estimate would do for a weak
    stream, but this is a large step, and the cost of interference is far from linear in it.
    """
    state = linearised(network, state)
    receivers = after("receivers", state.receivers)
    quadratic = after("multipliers", state.quadratic)
    network, beams = quadratic.network._replace(weights=receivers.weights), state.beams
    links, ues, reception = network.links, network.shape[2], receivers.reception
    multiplier = kkt_estimate(state).clamp(min=0)
    share = inner(reception.desired, receivers.filters, 2).unflatten(2, (links.per_ue, -1))
    live = share > NEGLIGIBLE_SHARE
    replaced = _weakest_of_full_ues(network, share, live)
    leaving = (beams * replaced[..., None, :]).sum(-1)

    # Axis 1 is the UE that takes a new stream, and axis 2 the UE that receives.
    others = ~torch.eye(ues, dtype=torch.bool, device=beams.device)
    leaving_signal = _received(network, leaving).sum(-1, keepdim=True)
    total, interference = (
        cholesky(add_identity(covariance[:, None] - removed @ removed.mH, REMOVAL_RIDGE))
        for covariance, removed in (
            (reception.covariances[:, :, 1], leaving_signal),
            (reception.covariances[:, :, 0], leaving_signal * others[..., None, None]),
        )
    )
    rates = reception._replace(is_linear=False).rates()  # the gains are those of cancelling UEs
    without = log_determinant(total) - log_determinant(interference) - rates[:, None]
    power_cost = links.of_group(multiplier)
    if (error := network.mean_error()) is not None:
        power_cost = power_cost + links.of_transmitter(error_cost(error, quadratic.traces))
    if (charged := network.power_costs()) is not None:
        sends = (charged > 0).sum(2).clamp(min=1)
        power_cost = power_cost + links.of_transmitter(charged.sum(2) / sends)
    freed = (power_cost * energy(leaving, -1)).sum(2)
    base = (without * network.weights[:, None]).sum(-1) + freed

    idle = IDLE_MULTIPLIER * multiplier.mean(1, keepdim=True)
    steering = quadratic.steering(of_transmitters(quadratic, multiplier.maximum(idle)))
    own_total = total.diagonal(dim1=1, dim2=2).movedim(-1, 1)
    directions = _best_directions(network, steering, receivers.penalties, own_total)
    arriving = _received(network, directions)
    on_total, on_interference = (
        energy(torch.linalg.solve_triangular(factor, arriving, upper=False), -2)
        for factor in (total, interference)
    )
    equal_share = links.of_group(1 / (1 + links.sum_by_group(live.sum(3, dtype=torch.float64))))
    powers = torch.stack([equal_share * part for part in ENTRY_POWERS])
    level = powers[:, :, :, None]
    changes = (level * on_total).log1p() - (level * on_interference * others[..., None]).log1p()
    gained = (changes * network.weights[:, None, :, None]).sum(-2) - powers * power_cost
    gained, best = gained.max(0)
    power = powers.gather(0, best[None])[0]

    kept = live & ~replaced
    gain = base[..., None] + gained
    usable = links.used & ~replaced.any(-1) & ~kept.all(-1) & gain.isfinite()
    may_receive = (network.weights > 0) & (network.stream_limit > 0)
    usable &= (directions != 0).any(-1) & may_receive[..., None]
    entering = torch.where(usable[..., None], directions * power.sqrt()[..., None], 0)
    return NewStreams(torch.where(usable, gain.detach(), -torch.inf), entering, kept)


def _weakest_of_full_ues(network: Network, share: Tensor, live: Tensor) -> Tensor:
    """The mask [B, K, L, N] of the stream that each UE would have to give up, if any."""
    full = live.sum((2, 3)) >= network.stream_limit
    return best_streams(torch.where(live, 2 - share, 0), full.long())


def _received(network: Network, beams: Tensor) -> Tensor:
    """One beam per link [B, K, L, R], as every UE l receives it: [B, K, K (l), N, L]."""
    links, channels = network.links, network.channels
    received = links.at_transmitters(partial(product, channels.flatten(2, 3)), beams[..., None])
    return masked(received[..., 0], links.used).unflatten(3, channels.shape[2:4]).movedim(2, -1)


def _best_directions(
    network: Network, steering: Tensor, penalties: Tensor, total: Tensor
) -> Tensor:
    """The unit beams [B, K, L, R] of most SINR per cost.

    They maximise zᴴF_ikᴴC_k⁻¹F_ik z over zᴴ(Q_i + λ_i I − F_ikᴴA_kF_ik)z, where `steering` is
    (Q_i + λ_i I)⁻¹ F_ikᴴ and `total` the factor of C_k.
    """
    links, served = network.links, network.served
    steering = masked(steering, links.used)
    grams = served @ steering
    # Woodbury's identity takes the UE's own term out of the cost.
    own_term = add_identity(-penalties[:, :, None] @ grams, 1.0)
    identity = torch.eye(total.shape[-1], dtype=total.dtype, device=total.device)
    whitening = torch.linalg.solve_triangular(total, identity, upper=False)[:, :, None]
    mixing = solve_general(own_term, whitening.mH.expand_as(own_term))
    axes = principal_axes(hermitian_part(whitening @ grams @ mixing), may_wait=True)[1]
    return unit_columns(steering @ (mixing @ axes[..., :1]))[..., 0]


def switch_on(links: Links, beams: Tensor, new_streams: NewStreams, link: Tensor) -> Tensor:
    """The beams once each network adds the new stream of its one `link`, a mask [B, K, L]."""
    affected = link.any(2)[..., None, None]
    beams = beams * (new_streams.kept | ~affected)[..., None, :]
    free = stream_powers(beams) == 0
    slot = link[..., None] & free & (free.cumsum(-1) == 1)
    return fit_budget(links, beams + new_streams.beams[..., None] * slot[..., None, :])
