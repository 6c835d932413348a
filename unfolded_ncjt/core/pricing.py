"""What a stream that is off would be worth, and the beams with it switched on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .iteration import beam_problem, listen
from .linalg import (
    TINY,
    add_identity,
    cholesky,
    cholesky_solve,
    columns,
    energy,
    hermitian_part,
    inner,
    links_of,
    principal_axes,
)
from .multiplier import kkt_multiplier
from .network import Network
from .reception import per_link
from .updates import fit_budget, stream_powers

NEGLIGIBLE_SHARE = 1e-4
"""A stream whose MSE is within this of 1 has faded, and its place is free."""
IDLE_PRICE = 0.02
"""An AP with power to spare is priced at this share of the mean multiplier, not at zero."""


class Offers(NamedTuple):
    """The best new stream of every link.

    Attributes:
        worth: [B, I, K], its surplus less that of the stream it replaces, in nats; −inf where
            the link has nothing to offer.
        beams: [B, I, K, R], its beam.
        kept: [B, I, K, N], the streams that stay when their UE takes an offer.
    """

    worth: Tensor
    beams: Tensor
    kept: Tensor


def price_offers(network: Network, beams: Tensor) -> Offers:
    """Price each link's best new stream by its rate against the interference and power it costs.

    A beam z costs zᴴ(Q_i − F_ikᴴA_kF_ik + λ_i I)z. With Φ_ik the link's channel Gram matrix under
    that cost and C_k what UE k hears besides, the best beam has the gain γ = α_k λ_max(C_k⁻¹Φ_ik).
    Water-filling then leaves the surplus α_k (ln γ − 1 + 1/γ). For γ < 1 there is none, and
    α_k ln γ ranks the links by how near they come.
    """
    channels, weights = network.channels, network.weights[:, None]
    aps, ues = channels.shape[1:3]
    reception = listen(network, beams)
    problem, receivers = beam_problem(channels, reception, network.weights)
    multiplier = kkt_multiplier(beams, problem.quadratic, problem.linear).clamp(min=0)
    idle = IDLE_PRICE * multiplier.mean(1, keepdim=True)
    multiplier = torch.maximum(torch.maximum(multiplier, idle), problem.least)

    own = per_link(reception.own, aps)
    share = inner(own, per_link(receivers.filters, aps), -2).clamp(0, 1 - 1e-15)
    live = share > NEGLIGIBLE_SHARE
    weakest = torch.where(live, share, 2)
    full = live.sum((1, 3)) >= network.stream_limit
    flat = weakest.transpose(1, 2).flatten(2)
    first = torch.nn.functional.one_hot(flat.argmin(2), flat.shape[2]).bool()
    replaced = (first & full[..., None]).unflatten(2, (aps, -1)).transpose(1, 2)
    kept = live & ~replaced
    lost = (replaced * (-torch.log1p(-share) - share)).sum((1, 3))[:, None]

    staying = own * kept[..., None, :]
    besides = reception.interference @ reception.interference.mH + (staying @ staying.mH).sum(1)
    whitening = cholesky(hermitian_part(besides))[:, None]
    factor = cholesky(add_identity(problem.quadratic, multiplier))
    reach = links_of(cholesky_solve(factor, columns(channels.mH)), ues)
    # Woodbury's identity takes the UE's own term out of the cost.
    own_term = add_identity(-receivers.prices[:, None] @ (channels @ reach), 1.0)
    reach = torch.linalg.solve_ex(own_term, reach, left=False).result
    reach = torch.linalg.solve_triangular(whitening.mH, reach, upper=True, left=False)
    gram = torch.linalg.solve_triangular(whitening, channels @ reach, upper=False)
    gains, axes = principal_axes(hermitian_part(gram))
    gain = (weights * gains[..., 0]).clamp(min=TINY)
    surplus = gain.log() - (1 - 1 / gain).clamp(min=0)

    direction = (reach @ axes[..., :1])[..., 0]
    power = energy(direction, -1)
    usable = network.serving & (gain > TINY) & (power > TINY) & ~replaced.any(-1) & ~kept.all(-1)
    usable &= power.isfinite()
    # It enters with a fair share of the AP's budget: a faint stream would only fade again.
    fair = 1 / (1 + live.sum((2, 3)))[..., None]
    entering = direction * (fair / power.clamp(min=TINY)).sqrt()[..., None]
    worth = torch.where(usable, weights * (surplus - lost), -torch.inf)
    return Offers(worth, torch.where(usable[..., None], entering, 0), kept)


def take_offer(beams: Tensor, offers: Offers, link: Tensor) -> Tensor:
    """The beams once each network switches on the offer of its one `link` [B, I, K] (a mask)."""
    affected = link.any(1)[:, None, :, None]
    beams = beams * (offers.kept | ~affected)[..., None, :]
    free = stream_powers(beams) == 0
    slot = link[..., None] & free & (free.cumsum(-1) == 1)
    return fit_budget(beams + offers.beams[..., None] * slot[..., None, :])
