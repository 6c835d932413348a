"""What each UE receives, and the rate that it gets."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.links import Links, masked
from ..network.samples import Samples
from ..numerics.indexing import choose
from ..numerics.linalg import (
    add_identity,
    diagonal,
    energy,
    gram,
    inverse_forms,
    log_determinant_of,
    product,
    trace,
    whitener,
)
from ..numerics.precision import rounding


class Signals(NamedTuple):
    """Every stream at every UE, H_ik P_il, split into the desired ones and the interference.

    Attributes:
        desired: S_k [B, K, N, L·N], the streams meant for UE k, AP by AP.
        leaked: [B, K, N, K·L·N], the streams meant for others, as UE k receives them. Under
            hardening, `desired` is a mean, and the deviation from it is in the UE's own slots here.
        error_leakage: [B, K, K·L·N], the power ε_ik ‖z‖² of each stream that reaches each antenna
            of UE k through the estimation error; None where there is no error.
        samples: which rows are one network.
    """

    desired: Tensor
    leaked: Tensor
    error_leakage: Tensor | None
    samples: Samples

    def scaled(self, gains: Tensor) -> "Signals":
        """The signals once each stream is multiplied by its gain [B, K, L, N]."""
        error_leakage = self.error_leakage
        if error_leakage is not None:
            error_leakage = error_leakage * gains.flatten(1)[:, None].square()
        gains = gains.to(self.desired.dtype)
        desired = self.desired * gains.flatten(2)[:, :, None]
        leaked = self.leaked * gains.flatten(1)[:, None, None]
        return Signals(desired, leaked, error_leakage, self.samples)


class Reception(NamedTuple):
    """The two covariances at each UE. They are stacked, so that one call serves both.

    Attributes:
        desired: S_k [B, K, N, L·N].
        covariances: [B, K, 2, N, N]. The first is that of noise and interference,
            N_k = (1 + Σ error_leakage) I + (leaked)(leaked)ᴴ. The second is C_k = N_k + S_k S_kᴴ.
        whiteners: the inverses of their Cholesky factors.
        samples: which rows are one network. Under hardening, they all have the same reception.
        is_linear: whether a UE decodes each of its streams by itself.
    """

    desired: Tensor
    covariances: Tensor
    whiteners: Tensor
    samples: Samples
    is_linear: bool = False

    def stream_errors(self) -> Tensor:
        """The MSE 1 − sᴴC⁻¹s of each stream [B, K, L·N]."""
        shares = inverse_forms(self.covariances[:, :, 1], self.desired, self.whiteners[:, :, 1])
        return (1 - shares).clamp(rounding(shares).resolution, 1)

    def sample_rates(self) -> Tensor:
        """ln det C_k − ln det N_k [B, K] in each sample, in nats. Linear UEs have −Σ ln MSE."""
        if self.is_linear:
            return -self.stream_errors().log().sum(2)
        interference, total = log_determinant_of(self.covariances, self.whiteners).unbind(2)
        return (total - interference).clamp(min=0)

    def rates(self) -> Tensor:
        """R_k [B, K], the mean of those over the network's samples."""
        return self.samples.mean(self.sample_rates())

    def where(self, mask: Tensor, other: "Reception") -> "Reception":
        """This reception in the rows of a `mask` [B], and the `other` elsewhere."""
        desired, covariances, whiteners = map(partial(choose, mask), self[:3], other[:3])
        return Reception(desired, covariances, whiteners, *self[3:])


def propagate(channels: Tensor, links: Links, beams: Tensor, error: Tensor | None) -> Signals:
    """Send beams [B, K, L, R, N] over channels [B, T, K, N, R], known up to a `Network.error`."""
    batch, _, ues, antennas, _ = channels.shape
    received = links.at_transmitters(partial(product, channels.flatten(2, 3)), beams)
    received = received.movedim(3, 1).reshape(batch, ues, antennas, ues, -1).contiguous()
    used, interfering = (
        x.repeat_interleave(beams.shape[-1], -1) for x in (links.used, links.interfering)
    )
    desired = diagonal(received, 1, 3).movedim(-1, 1) * used[:, :, None]
    error_leakage = None
    if error is not None:
        error_leakage = _through_errors(links, beams, error)
    # Summing the rest, rather than taking C − SSᴴ, keeps the interference exact at high SNR.
    leaked = received * interfering[:, :, None]
    if links.samples.hardening:
        mean = links.samples.mean(desired)
        own = torch.eye(ues, dtype=leaked.dtype, device=leaked.device)[:, None, :, None]
        leaked = leaked.addcmul((desired - mean)[:, :, :, None], own)
        desired = mean
    return Signals(desired.contiguous(), leaked.flatten(3), error_leakage, links.samples)


def _through_errors(links: Links, beams: Tensor, error: Tensor) -> Tensor:
    if error.ndim == 3:
        powers = masked(energy(beams.mT, -1), links.used)
        of_links = links.of_transmitter(error).movedim(3, 1)
        return (of_links[..., None] * powers[:, None]).flatten(2)
    of_streams = links.at_transmitters(partial(product, error), energy(beams[..., None], -1))
    return masked(of_streams, links.used).movedim(3, 1).flatten(2)


def reception_of(signals: Signals, assumed: Tensor | None = None) -> Reception:
    """Form and factor N_k and C_k.

    The noise is 1. A layer may have its receivers assume that the noise and the errors are
    `assumed` [B, K] times as strong.
    """
    desired, leaked, error_leakage, samples = signals
    interference = samples.over_draws(gram(leaked))
    total = interference + gram(desired)
    factor = 1 if assumed is None else assumed
    noise = (rounding(desired).noise_floor * trace(total.detach())).clamp(min=factor)
    if error_leakage is not None:
        noise = noise + factor * samples.over_draws(error_leakage.sum(2))
    covariances = add_identity(torch.stack([interference, total], 2), noise[..., None])
    return Reception(desired, covariances, whitener(covariances), samples)
