"""The MMSE receivers U and their weights W."""

from typing import NamedTuple

from torch import Tensor

from ..numerics.linalg import (
    add_identity,
    hermitian_part,
    matmul,
    solve_positive,
)
from .reception import Reception


class Receivers(NamedTuple):
    """The MMSE receivers, folded into the terms that the beam update needs.

    Attributes:
        filters: U_k = C_k⁻¹ S_k [B, K, N, L·N].
        targets: α_k U_k W_k [B, K, N, L·N], which the beams are steered towards.
        penalties: A_k = α_k U_k W_k U_kᴴ [B, K, N, N]. A weak signal x that leaks to UE k
            lowers the WSR by xᴴA_k x.
        weights: the α [B, K] that they are formed with.
        reception: what they receive.
        mse_weights: W [B, K, L·N, L·N], where a user has given it. Otherwise it is never formed.
    """

    filters: Tensor
    targets: Tensor
    penalties: Tensor
    weights: Tensor
    reception: Reception
    mse_weights: Tensor | None = None


def filters_of(reception: Reception) -> tuple[Tensor, Tensor]:
    """N_k⁻¹S_k and U_k = C_k⁻¹S_k, each [B, K, N, L·N]."""
    desired, covariances, whiteners, *_ = reception
    both = desired[:, :, None].expand(-1, -1, 2, -1, -1)
    whitened, filters = solve_positive(covariances, both, whiteners).unbind(2)
    return whitened, filters


def mmse_receivers(reception: Reception, weights: Tensor) -> Receivers:
    """U = C⁻¹S and UW = U + (U Sᴴ) N⁻¹S, since W = I + SᴴN⁻¹S.

    UW equals N⁻¹S, but building it from the same rounded U as A keeps the two consistent. The
    beam update subtracts one from the other, and would otherwise fail near 60 dB. For linear UEs,
    each stream is a user of its own, and W is diagonal.
    """
    whitened, filters = filters_of(reception)
    if reception.is_linear:
        targets = filters * (weights[..., None] / reception.stream_errors())[:, :, None]
    else:
        gained = matmul(matmul(filters, reception.desired.mH), whitened)
        targets = (filters + gained) * weights[..., None, None]
    penalties = hermitian_part(matmul(targets, filters.mH))
    return Receivers(filters, targets, penalties, weights, reception)


def mse_weights_of(receivers: Receivers) -> Tensor:
    """W = I + SᴴN⁻¹S, the inverse of the MSE matrix, unless another has been given."""
    if receivers.mse_weights is not None:
        return receivers.mse_weights
    reception = receivers.reception
    return add_identity(hermitian_part(reception.desired.mH @ filters_of(reception)[0]), 1.0)


def given_receivers(
    old: Receivers, filters: Tensor, mse_weights: Tensor, live: Tensor
) -> Receivers:
    """The terms for any U and W. They aim only at the `live` streams [B, K, L, N]."""
    on = live.flatten(2)[:, :, None]
    targets = (filters * on) @ mse_weights * on * old.weights[..., None, None]
    penalties = hermitian_part(targets @ filters.mH)
    return Receivers(filters, targets, penalties, old.weights, old.reception, mse_weights)
