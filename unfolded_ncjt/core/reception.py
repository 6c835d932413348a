"""What each UE hears, and the rate that it gets."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import add_identity, cholesky, energy, gram, log_determinant, product, trace
from .links import Links, masked
from .network import Network
from .objectives import merit, score
from .precision import rounding


class Signals(NamedTuple):
    """Every stream at every UE, H_ik P_il, split into wanted and unwanted.

    Attributes:
        own: S_k [B, K, N, L·N], the streams meant for UE k, AP by AP.
        leaked: [B, K, N, K·L·N], the streams meant for others, as UE k hears them.
        unknown: [B, K, K·L·N], the power ε_ik ‖z‖² of each stream that reaches each antenna of UE
            k through the estimation error; None where there is no error.
    """

    own: Tensor
    leaked: Tensor
    unknown: Tensor | None = None

    def scaled(self, gains: Tensor) -> "Signals":
        """The signals once each stream is multiplied by its gain [B, K, L, N]."""
        unknown = self.unknown
        if unknown is not None:
            unknown = unknown * gains.flatten(1)[:, None].square()
        gains = gains.to(self.own.dtype)
        own = self.own * gains.flatten(2)[:, :, None]
        return Signals(own, self.leaked * gains.flatten(1)[:, None, None], unknown)


class Reception(NamedTuple):
    """The covariances at each UE. The two are stacked, so that one call serves both.

    Attributes:
        own: S_k [B, K, N, L·N].
        covariances: [B, K, 2, N, N], N_k = (1 + Σ unknown) I + (leaked)(leaked)ᴴ and then
            C_k = N_k + S_k S_kᴴ.
        factors: their Cholesky factors.
    """

    own: Tensor
    covariances: Tensor
    factors: Tensor

    def rates(self) -> Tensor:
        """R_k = ln det C_k − ln det N_k [B, K], in nats."""
        interference, total = log_determinant(self.factors).unbind(2)
        return (total - interference).clamp(min=0)

    def score(self, network: Network) -> Tensor:
        """The network's objective as a rate [B], in nats."""
        return score(network.objective, network.weights, self.rates())

    def merit(self, network: Network) -> Tensor:
        """What a step must not lower [B]: the WSR, or Σ m ln R under a fair objective."""
        if network.emphasis is None:
            return self.score(network)
        return merit(network.emphasis, self.rates())


def propagate(channels: Tensor, links: Links, beams: Tensor, error: Tensor | None) -> Signals:
    """Send beams [B, K, L, R, N] over channels [B, I, K, N, R], known up to `error` [B, I, K]."""
    batch, _, ues, antennas, _ = channels.shape
    heard = links.at_aps(partial(product, channels.flatten(2, 3)), beams)
    heard = heard.movedim(3, 1).reshape(batch, ues, antennas, ues, -1).contiguous()
    used, foreign = (x.repeat_interleave(beams.shape[-1], -1) for x in (links.used, links.foreign))
    own = heard.diagonal(dim1=1, dim2=3).movedim(-1, 1) * used[:, :, None]
    unknown = None
    if error is not None:
        powers = masked(energy(beams.mT, -1), links.used)
        unknown = (links.of_ap(error).movedim(3, 1)[..., None] * powers[:, None]).flatten(2)
    # Summing the rest, rather than taking C − SSᴴ, keeps the interference exact at high SNR.
    return Signals(own.contiguous(), (heard * foreign[:, :, None]).flatten(3), unknown)


def propagate_coherently(channels: Tensor, beams: Tensor, error: Tensor | None) -> Signals:
    """Add the APs' signals in amplitude, as if one AP had sent all the beams [B, I, K, R, N]."""
    heard = torch.einsum("biknr,bilrd->bknld", channels, beams)
    own = heard.diagonal(dim1=1, dim2=3).movedim(-1, 1)
    others = ~torch.eye(heard.shape[1], dtype=torch.bool, device=heard.device)
    unknown = None if error is None else error.mT * energy(beams, (2, 3, 4))[:, None]
    return Signals(own, (heard * others[:, None, :, None]).flatten(3), unknown)


def receive(signals: Signals, assumed: Tensor | None = None) -> Reception:
    """Form and factor N_k and C_k, for unit noise or `assumed` [B, K] times that and the errors."""
    own, leaked, unknown = signals
    interference = gram(leaked)
    total = interference + gram(own)
    factor = 1 if assumed is None else assumed
    noise = (rounding(own).noise_floor * trace(total.detach())).clamp(min=factor)
    if unknown is not None:
        noise = noise + factor * unknown.sum(2)
    covariances = add_identity(torch.stack([interference, total], 2), noise[..., None])
    return Reception(own, covariances, cholesky(covariances))


def listen(network: Network, beams: Tensor) -> Reception:
    """What the UEs receive when the APs send `beams`."""
    return receive(propagate(network.channels, network.links, beams, network.error))
