"""The updates of coherent joint transmission, in which a UE's APs send the same streams."""

import torch
from torch import Tensor

from .linalg import TINY, add_identity, columns, links_of, trace
from .network import Network
from .reception import Reception, coherent, propagate, receive
from .updates import mmse_receivers, stream_powers

LEAST_SHARE = 1e-8
"""No AP's multiplier falls below this share of their sum, so it can always rise again."""
BALANCING_PASSES = 2


def listen_coherently(network: Network, beams: Tensor) -> Reception:
    """What the UEs receive when the APs' signals add in amplitude."""
    return receive(coherent(propagate(network.channels, beams)))


def joint_beams(network: Network, prices: Tensor, targets: Tensor, multiplier: Tensor) -> Tensor:
    """Minimise the weighted MSE plus Σ_i λ_i ‖Z_i‖² over all of a UE's APs at once.

        Z_ik = F̄_iᴴ X_k / λ_i,    (I + A Σ_{i serves k} F̄_i F̄_iᴴ / λ_i) X_k = α_k U_k W_k

    with A the block diagonal of `prices` [B, K, N, N], and `targets` [B, K, N, N] placed in UE
    k's rows. Updating AP by AP instead would crawl, as each must keep the others' nulls intact.
    """
    channels = network.channels
    ues = channels.shape[2]
    stacked = channels.flatten(2, 3)
    priced_grams = (prices[:, None] @ channels).flatten(2, 3) @ stacked.mH
    shares = network.serving / multiplier[..., None]
    systems = torch.einsum("bik,bipq->bkpq", shares.to(stacked.dtype), priced_grams)
    own_rows = torch.eye(ues, device=channels.device)[..., None, None]
    right = (own_rows * targets[:, :, None]).flatten(2, 3)
    solved = torch.linalg.solve_ex(add_identity(systems, 1.0), right).result
    solved = torch.where(solved.isfinite(), solved, 0)
    return links_of(stacked.mH @ columns(solved[:, None]), ues) * shares[..., None, None]


def coherent_iteration(network: Network, beams: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """One WMMSE iteration under the single budget Σ_i μ_i ‖Z_i‖² ≤ 1, with μ = `shares` [B, I].

    That budget has the closed-form multiplier λ_i = μ_i Σ_k tr A_k. An AP above its own budget
    then has its μ_i raised and one below has it lowered, so the fixed points meet every budget.
    Returns the beams, which may be slightly above a budget until then, and the new shares.
    """
    _, targets, prices = mmse_receivers(listen_coherently(network, beams), network.weights)
    total = trace(prices).sum(1, keepdim=True).clamp(min=1e-60)
    for _ in range(BALANCING_PASSES):
        beams = joint_beams(network, prices, targets, shares * total)
        power = stream_powers(beams).sum((2, 3))
        spent = (shares * power).sum(1, keepdim=True).clamp(min=TINY)
        beams = beams * spent.rsqrt()[..., None, None, None]
        shares = shares * (power / spent).clamp(0.1, 100).sqrt()
        shares = (shares / shares.sum(1, keepdim=True)).clamp(min=LEAST_SHARE)
    return beams, shares
