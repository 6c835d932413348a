"""What each UE hears, and the rate that it gets."""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import add_identity, cholesky, columns, log_determinant, trace

NOISE_FLOOR = 2e-15
"""Noise below this share of the received power is lost to rounding, so it is raised to it."""


class Signals(NamedTuple):
    """Every stream at every UE, H_ik P_il, split into wanted and unwanted.

    Attributes:
        own: S_k [B, K, N, I·N], the streams meant for UE k, AP by AP.
        leaked: [B, I, K, N, K·N], the streams that AP i sends to others, as UE k hears them.
    """

    own: Tensor
    leaked: Tensor

    def scaled(self, gains: Tensor) -> "Signals":
        """The signals once each stream is multiplied by its gain [B, I, K, N]."""
        own = self.own * gains.transpose(1, 2).flatten(2)[:, :, None]
        return Signals(own, self.leaked * gains.flatten(2)[:, :, None, None])


class Reception(NamedTuple):
    """The covariances at each UE, as Cholesky factors [B, K, N, N].

    Attributes:
        own: S_k [B, K, N, I·N].
        interference: the factor of N_k = I + Σ (leaked)(leaked)ᴴ.
        total: the factor of C_k = N_k + S_k S_kᴴ.
    """

    own: Tensor
    interference: Tensor
    total: Tensor

    def rates(self) -> Tensor:
        """R_k = ln det C_k − ln det N_k [B, K], in nats."""
        return (log_determinant(self.total) - log_determinant(self.interference)).clamp(min=0)

    def wsr(self, weights: Tensor) -> Tensor:
        """Σ_k α_k R_k [B], in nats."""
        return (weights * self.rates()).sum(-1)


def propagate(channels: Tensor, beams: Tensor) -> Signals:
    """Send beams [B, I, K, R, N] over channels [B, I, K, N, R]."""
    batch, aps, ues, antennas, _ = channels.shape
    heard = (channels.flatten(2, 3) @ columns(beams)).view(batch, aps, ues, antennas, ues, -1)
    wanted = heard.diagonal(dim1=2, dim2=4)
    own = wanted.permute(0, 4, 2, 1, 3).clone(memory_format=torch.contiguous_format)
    # Summing the rest, rather than taking C − SSᴴ, keeps the interference exact at high SNR.
    wanted.zero_()
    return Signals(own.flatten(3), heard.flatten(4))


def coherent(signals: Signals) -> Signals:
    """Add the APs' signals in amplitude, as if one AP had sent them all."""
    own = signals.own.unflatten(3, (signals.leaked.shape[1], -1)).sum(3)
    return Signals(own, signals.leaked.sum(1, keepdim=True))


def receive(signals: Signals) -> Reception:
    """Form and factor N_k and C_k, for unit noise."""
    own, leaked = signals
    interference = (leaked @ leaked.mH).sum(1)
    total = interference + own @ own.mH
    noise = (NOISE_FLOOR * trace(total).detach()).clamp(min=1)
    return Reception(
        own, cholesky(add_identity(interference, noise)), cholesky(add_identity(total, noise))
    )


def per_link(per_ue: Tensor, aps: int) -> Tensor:
    """Split each UE's streams by AP: [B, K, N, I·N] → [B, I, K, N, N]."""
    return per_ue.unflatten(3, (aps, -1)).permute(0, 3, 1, 2, 4)
