"""Fitting streams to Sionna's receivers, which equalise linearly and expect every stream."""

import torch
from einops import rearrange
from torch import Tensor

from ..scoring.linear_receivers import turned_streams
from ..support.derivatives import is_followed
from .grid import Grid

IDLE_EXPONENT, IDLE_EXPONENT_WITH_GRADIENT = 0.85, 0.4
"""The SNR of a stream that is off is the least normal number to one of these powers.

`LMMSEEqualizer` divides by that SNR, and its derivative by the square. `LMMSEPostEqualizationSINR`
squares it, so the first gives an SINR of exactly 0, which `sionna.sys` reads as an unused stream.
"""
IDLE_ROUNDINGS_FOR_EP = 100
"""`EPDetector` divides by (1 + SNR) − 1, so there the SNR is this many times the rounding error."""


def turned(channels: Tensor, precoders: Tensor, grid: Grid) -> Tensor:
    """Turn each link's streams to the eigenvectors of SᴴC⁻¹S, with the strongest first.

    They then do not disturb each other after an MMSE filter. The channels [B, F, T, K, N, M]
    have unit noise, and the precoders are [B, S, T, J, M, D].
    """
    if precoders.shape[5] == 1:
        return precoders
    h, beams = channels.to(torch.complex128), precoders.to(torch.complex128)
    subbands = grid.subbands()
    received = torch.einsum("bftknm,bftjmd->bfkntjd", h, beams[:, subbands]).flatten(4)
    covariances = received @ received.mH + torch.eye(h.shape[4], device=h.device)
    desired = grid.own(h) @ beams[:, subbands]
    shares = desired.mH @ torch.linalg.solve(covariances[:, :, grid.receivers], desired)
    total = shares.new_zeros(*beams.shape[:4], *shares.shape[4:]).index_add(1, subbands, shares)
    return turned_streams(beams, total / grid.subband, (beams != 0).any(4)).to(precoders.dtype)


def with_idle_streams(h_eff: Tensor, noise: Tensor, grid: Grid, for_ep: bool) -> Tensor:
    """Give each stream that is off a vanishing channel to its receiver, in place of none.

    Sionna's receivers compute 0 / 0 for a stream that does not arrive at all. `h_eff` is
    [batch, K, N, T, J·D, symbols, F], and `noise` is [batch, K, N, symbols, F].
    """
    exponent = IDLE_EXPONENT_WITH_GRADIENT if is_followed(h_eff) else IDLE_EXPONENT
    limits = torch.finfo(h_eff.dtype)
    least = IDLE_ROUNDINGS_FOR_EP * limits.eps if for_ep else limits.tiny**exponent
    powers, noise = h_eff.detach().abs().double().square(), noise.detach()[:, :, :, None, None]
    # Against all that arrives, so that interference cannot push it out of range.
    floor = least * (noise + powers.sum((3, 4), keepdim=True))
    ues = torch.arange(grid.ues, device=h_eff.device)
    own = rearrange(grid.receivers.repeat_interleave(grid.slots, 1), "t s -> t s 1 1")
    idle = (own == ues.view(-1, 1, 1, 1, 1, 1)) & (powers < floor).all(2, keepdim=True)
    return torch.where(idle, floor.sqrt().to(h_eff.dtype), h_eff)
