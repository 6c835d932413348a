"""Linear receivers, which decode each stream by itself, and the precoders that suit them."""

import torch
from torch import Tensor

from ..iteration.receivers import filters_of
from ..iteration.reception import Reception
from ..numerics.eigen import principal_axes
from ..numerics.linalg import (
    add_diagonal,
    gram,
    hermitian_part,
    links_of,
    solve_positive,
)

RECEIVERS = ("sic", "linear")


def linear_rates(reception: Reception) -> Tensor:
    """Σ_d ln(1 + SINR_d) [B, K] in nats, with an MMSE filter for each of a UE's streams.

    Each stream's covariance is summed from the others, since C − s sᴴ loses its digits.
    """
    streams = reception.desired.mT[..., None]
    each = gram(streams)
    before, after = (x.cumsum(2).roll(1, 2) for x in (each, each.flip(2)))
    first = torch.arange(each.shape[2], device=each.device).view(-1, 1, 1) > 0
    others = reception.covariances[:, :, :1] + before * first + (after * first).flip(2)
    sinr = (streams.mH @ solve_positive(others, streams)).real
    return reception.samples.mean(sinr.clamp(min=0).log1p().sum((2, 3, 4)))


def decoupled(reception: Reception, beams: Tensor) -> Tensor:
    """Turn each link's streams [B, K, L, R, N] to the eigenvectors of their MSE matrix.

    That changes no rate under successive cancellation, and no antenna's power. But the streams of
    a link no longer disturb each other, so a UE with one link needs only a linear receiver. A
    subband is turned once, by its mean MSE matrix.
    """
    samples, slots = reception.samples, beams.shape[2]
    live = samples.any_over_stream((beams != 0).any(3))
    desired, filters = (links_of(x, slots) for x in (reception.desired, filters_of(reception)[1]))
    return turned_streams(beams, samples.over_stream(hermitian_part(desired.mH @ filters)), live)


def turned_streams(beams: Tensor, shares: Tensor, live: Tensor) -> Tensor:
    """Turn streams [..., R, N] to the eigenvectors of `shares` = SᴴC⁻¹S [..., N, N].

    The MSE matrix is I − SᴴC⁻¹S. Streams that are not `live` [..., N] are put last, and stay off.
    """
    shares = add_diagonal(shares, live.to(beams.real) - 1)
    places = torch.arange(live.shape[-1], device=live.device)
    kept = places < live.sum(-1, keepdim=True)
    return beams @ (principal_axes(shares, may_wait=True)[1] * kept[..., None, :])
