"""What a stream that is off would be worth, and the beams with it switched on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .iteration import beam_problem, listen
from .linalg import (
    add_identity,
    cholesky,
    cholesky_solve,
    columns,
    energy,
    hermitian_part,
    inner,
    links_of,
    log_determinant,
    principal_axes,
)
from .multiplier import kkt_multiplier
from .network import Network
from .reception import per_link
from .starts import unit_columns
from .streams import best_streams
from .updates import fit_budget, stream_powers

NEGLIGIBLE_SHARE = 1e-4
"""A stream whose MSE is within this of 1 has faded, and its place is free."""
IDLE_PRICE = 0.02
"""An AP with power to spare aims its beam as if it paid this share of the mean multiplier."""
ENTRY_POWERS = (1, 1 / 4, 1 / 16)
"""The powers tried for a new stream, as parts of an equal share of its AP's budget."""


class Offers(NamedTuple):
    """The best new stream of every link.

    Attributes:
        worth: [B, I, K], the forecast gain in nats; −inf where the link has nothing to offer.
        beams: [B, I, K, R], its beam.
        kept: [B, I, K, N], the streams that stay when their UE takes an offer.
    """

    worth: Tensor
    beams: Tensor
    kept: Tensor


def price_offers(network: Network, beams: Tensor) -> Offers:
    """Price each link's best new stream by its rate against the interference and power it costs.

    The worth is the exact change in WSR with all other beams held still, less λ_i times the power
    taken and plus λ_j times the power freed. A first-order price would do for a faint stream, but
    a move is a large step, and the harm of interference is far from linear in it.
    """
    channels = network.channels
    aps, ues = channels.shape[1:3]
    reception = listen(network, beams)
    problem, receivers = beam_problem(channels, reception, network.weights)
    multiplier = kkt_multiplier(beams, problem.quadratic, problem.linear).clamp(min=0)
    share = inner(per_link(reception.own, aps), per_link(receivers.filters, aps), -2)
    live = share > NEGLIGIBLE_SHARE
    replaced = _weakest_of_full_ues(share, live, network.stream_limit)
    leaving = (beams * replaced[..., None, :]).sum(-1)

    # Axis 1 is the UE that takes an offer, and axis 2 the UE that listens.
    others = ~torch.eye(ues, dtype=torch.bool, device=beams.device)
    gone = _heard(channels, leaving).sum(-1, keepdim=True)
    total, interference = (
        cholesky(add_identity((factor @ factor.mH)[:, None] - removed @ removed.mH, 1e-9))
        for factor, removed in (
            (reception.total, gone),
            (reception.interference, gone * others[..., None, None]),
        )
    )
    without = log_determinant(total) - log_determinant(interference) - reception.rates()[:, None]
    freed = (multiplier[..., None] * energy(leaving, -1)).sum(1)
    base = (without * network.weights[:, None]).sum(-1) + freed

    idle = IDLE_PRICE * multiplier.mean(1, keepdim=True)
    cost = add_identity(problem.quadratic, multiplier.maximum(idle).maximum(problem.least))
    own_total = total.diagonal(dim1=1, dim2=2).movedim(-1, 1)
    directions = _best_directions(channels, cost, receivers.prices, own_total)
    arriving = _heard(channels, directions)
    raised, harmed = (
        energy(torch.linalg.solve_triangular(factor, arriving, upper=False), -2)
        for factor in (total, interference)
    )
    fair = 1 / (1 + live.sum((2, 3), dtype=torch.float64))
    powers = torch.stack([fair * part for part in ENTRY_POWERS])[:, :, None]
    level = powers[:, :, :, None]
    changes = (level * raised).log1p() - (level * harmed * others[..., None]).log1p()
    gained = (changes * network.weights[:, None, :, None]).sum(-2) - powers * multiplier[:, None]
    gained, best = gained.max(0)
    power = powers.expand(-1, -1, ues, -1).gather(0, best[None])[0].mT

    kept = live & ~replaced
    worth = (base[..., None] + gained).mT
    usable = network.serving & ~replaced.any(-1) & ~kept.all(-1) & worth.isfinite()
    usable &= (directions != 0).any(-1) & (network.weights > 0)[:, None]
    entering = torch.where(usable[..., None], directions * power.sqrt()[..., None], 0)
    return Offers(torch.where(usable, worth, -torch.inf), entering, kept)


def _weakest_of_full_ues(share: Tensor, live: Tensor, limit: Tensor) -> Tensor:
    """The mask [B, I, K, N] of the stream that each UE would have to give up, if any."""
    full = live.sum((1, 3)) >= limit
    return best_streams(torch.where(live, 2 - share, 0), full.long())


def _heard(channels: Tensor, beams: Tensor) -> Tensor:
    """One beam per link [B, I, K, R], as every UE l hears it: [B, K, K (l), N, I]."""
    return torch.einsum("bilnr,bikr->bklni", channels, beams)


def _best_directions(channels: Tensor, cost: Tensor, prices: Tensor, total: Tensor) -> Tensor:
    """The unit beams [B, I, K, R] of most SINR per cost.

    They maximise zᴴF_ikᴴC_k⁻¹F_ik z over zᴴ(Q_i + λ_i I − F_ikᴴA_kF_ik)z, where `cost` is
    Q_i + λ_i I and `total` the factor of C_k.
    """
    reach = links_of(cholesky_solve(cholesky(cost), columns(channels.mH)), channels.shape[2])
    # Woodbury's identity takes the UE's own term out of the cost.
    own_term = add_identity(-prices[:, None] @ (channels @ reach), 1.0)
    identity = torch.eye(total.shape[-1], dtype=total.dtype, device=total.device)
    whitening = torch.linalg.solve_triangular(total, identity, upper=False)[:, None]
    reach = reach @ torch.linalg.solve_ex(own_term, whitening.mH.expand_as(own_term)).result
    axes = principal_axes(hermitian_part(whitening @ (channels @ reach)))[1]
    return unit_columns(reach @ axes[..., :1])[..., 0]


def take_offer(beams: Tensor, offers: Offers, link: Tensor) -> Tensor:
    """The beams once each network switches on the offer of its one `link` [B, I, K] (a mask)."""
    affected = link.any(1)[:, None, :, None]
    beams = beams * (offers.kept | ~affected)[..., None, :]
    free = stream_powers(beams) == 0
    slot = link[..., None] & free & (free.cumsum(-1) == 1)
    return fit_budget(beams + offers.beams[..., None] * slot[..., None, :])
