"""Stream allocation: fixed shares, and the paper's linear selection."""

import torch
from torch import Tensor

from ..network.network import Network
from ..network.powers import stream_powers
from ..network.samples import Samples
from ..numerics.eigen import principal_axes
from ..numerics.linalg import hermitian_part, inner, matmul, product, ranks
from ..numerics.precision import rounding
from ..problem.channels import link_gains
from ..problem.problem import Problem, groups_of, samples_of, stream_limits
from ..problem.rows import by_network, to_rows


def even_streams(problem: Problem) -> Tensor:
    """Share N_k evenly over UE k's serving groups [B, G, K]; the largest norms get the remainder.

    A link with no channel, or from an AP with no power, does not count.
    """
    usable = problem.serving & (problem.max_power > 0)[..., None]
    gains = groups_of(problem).sum(
        samples_of(problem).over_stream(link_gains(problem.channels)) * usable
    )
    usable = gains > 0
    links = usable.sum(1, keepdim=True).clamp(min=1)
    place = ranks(torch.where(usable, gains, -1), 1)
    limits = stream_limits(problem)[:, None]
    return usable * (limits // links + (place < limits % links))


def first_streams(streams: Tensor, antennas: int) -> Tensor:
    """The mask [B, K, L, N] of the first D_ik columns of each link."""
    return torch.arange(antennas, device=streams.device) < streams[..., None]


def best_streams(scores: Tensor, limit: Tensor) -> Tensor:
    """The mask [B, K, L, N] of each UE's `limit` [B, K] largest positive scores."""
    keep = ranks(scores.flatten(2), 2) < limit[..., None]
    return keep.reshape(scores.shape) & (scores > 0)


def live_streams(beams: Tensor) -> Tensor:
    """The mask [B, K, L, N] of non-zero columns."""
    return (beams != 0).any(-2)


def streams_sent(problem: Problem, precoders: Tensor) -> tuple[Tensor, Tensor]:
    """The most streams that `precoders` send at once on each link [B, I, K] and to each UE [B, K].

    Those of a coherent group count once. The precoders have a B axis.
    """
    live = samples_of(problem).any_over_stream(to_rows(problem, live_streams(precoders)))
    counts = live.sum(3), groups_of(problem).any(live).sum((1, 3))
    of_links, of_ues = (samples_of(problem).max(each) for each in counts)
    return by_network(problem, of_links), by_network(problem, of_ues)


def strongest_streams(network: Network, beams: Tensor) -> Tensor:
    """The `beams` with only each UE's N_k streams of most power."""
    powers = network.samples.over_stream(stream_powers(beams))
    return beams * best_streams(powers, network.stream_limit)[..., None, :]


def align_streams(samples: Samples, beams: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate each link's columns to the eigenvectors of ZᴴB, and return the rotated Z and B.

    Rates do not change, but a link's score gathers in its first columns, so that dropping the
    others loses little.
    """
    axes = principal_axes(samples.over_stream(hermitian_part(matmul(beams.mH, linear))))[1]
    return product(beams, axes), product(linear.detach(), axes.detach())


def select_streams(
    network: Network,
    beams: Tensor,
    linear: Tensor,
    multiplier: Tensor,
    align: bool = False,
    least_score: float = 0.0,
) -> Tensor:
    """The linear stream allocation: each UE keeps its N_k best columns of `beams`.

    A stream scores −diag Ψ = 2 Re zᴴb − zᴴQz, which is Re zᴴb + λ‖z‖² since (Q + λI) z = b.
    `multiplier` is that λ for each transmitter [B, T].
    """
    if align:
        beams, linear = align_streams(network.samples, beams, linear)
    with torch.no_grad():
        ridge = network.links.of_transmitter(multiplier)[..., None]
        scores = inner(beams.mT, linear.mT, -1) + ridge * stream_powers(beams)
        scores = network.samples.over_stream(scores)
    if align:
        # Aligning a link of lower rank leaves columns that hold only rounding errors.
        least = max(least_score, rounding(scores).rank_tolerance) * scores.amax(-1, keepdim=True)
        scores = scores * (scores > least)
    return beams * best_streams(scores, network.stream_limit)[..., None, :]
