"""Scoring anyone's precoders."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..iteration.reception import Reception, propagate, reception_of
from ..iteration.streams import live_streams
from ..network.links import Links
from ..network.objectives import BITS_PER_NAT
from ..network.transmitters import Transmitters, room_for_all
from ..numerics.precision import dtype_of, rounding
from ..problem.footprint import Footprint
from ..problem.precoders import checked_precoders
from ..problem.problem import (
    Problem,
    groups_of,
    has_error,
    in_mode,
    receiver_of,
    require_problem,
    samples_of,
    with_fields,
)
from ..problem.reduction import network_bytes, scaled_channels
from ..problem.rows import by_network, in_rows, to_rows
from ..support.checks import InputError, extremes, require_choice
from ..support.derivatives import is_followed
from ..support.devices import lacks_double, moved
from ..support.memory import SMALL_BYTES, chunks, require_memory, with_holes
from ..support.settings import in_full_precision
from ..support.tracing import is_traced
from .linear_receivers import RECEIVERS, decoupled, linear_rates

Assumed = Callable[[Problem], Links] | None
"""The links that may send, taken for precoders on a GPU. With None, the host waits to read them."""


@in_full_precision
def rates(
    problem: Problem,
    precoders: Any,
    mode: str | None = None,
    precision: str = "double",
    *,
    receiver: str = "sic",
) -> Tensor:
    r"""Compute the rate of each UE for anyone's precoders. It is differentiable.

    .. math::
        R_k = \log_2 \det\big(I + S_k S_k^H N_k^{-1}\big), \qquad
        N_k = \Big(\sigma_k^2 + \sum_i e_{ik} \lVert P_i \rVert^2\Big) I + \text{interference}

    :math:`S_k` holds the streams meant for UE k as it receives them, and :math:`e_{ik}` is the
    problem's `error_power`. As in the paper, the formula assumes that a UE decodes its own streams
    by successive cancellation, and treats those of other UEs as noise. The signals of a coherent
    group add in amplitude: column d of each of its APs carries the same stream.

    With estimated channels this is the rate that can be promised, and `rates(problem.truth,
    precoders)` is the one delivered.

    Where the problem has samples, a rate is the mean over them. Under the hardening bound,
    :math:`S_k` is its mean over the samples, and :math:`N_k` is the mean of all else that arrives,
    including the deviation of the UE's own streams from :math:`S_k`.

    On a GPU it reads nothing back. So precoders that are not finite give NaN there, and no error.

    Args:
        problem: the networks.
        precoders: [B, I, K, M, D], for any number D of columns, or [B, S, I, K, M, D] for the S
            subbands of a problem with samples. They are scored as they are: the
            budgets, the serving sets and the stream limits are not enforced.
        mode: None follows the problem's `coherent`, and so does "partial". With "ncjt" every AP
            sends streams of its own, so that :math:`S_k = [H_{1k} P_{1k}, \dots, H_{Ik} P_{Ik}]`.
            With "cjt" all send the same ones, so that :math:`S_k = \sum_i H_{ik} P_{ik}`.
        precision: that of the arithmetic, "double" or "single". For a device without double
            precision, "double" is computed on the CPU.
        receiver: "sic" for successive cancellation, or "linear" for an MMSE filter per stream, to
            which the UE's other streams are noise too.

    Returns:
        The rates [B, K] in bit/s/Hz.
    """
    require_problem(problem)
    require_choice("receiver", receiver, RECEIVERS)
    given = checked_precoders("precoders", problem, precoders, may_wait=False)
    batch, dtype = in_mode(problem.as_batch(), mode), dtype_of(precision)
    if dtype == torch.complex128 and lacks_double(given.device):
        batch, given = batch.to("cpu"), given.cpu()
    parts = [
        unchecked_rates(part, precoders, dtype, receiver, every_link)
        for part, precoders in _chunks(batch, given)
    ]
    result = moved(torch.cat(parts), problem.channels.device, problem.channels.real.dtype)
    if given.is_cpu:
        require_no_overflow(result)
    return result if problem.batched else result[0]


def _chunks(problem: Problem, precoders: Tensor) -> list[tuple[Problem, Tensor]]:
    """Cut a batch into parts that fit in memory. Traced code keeps it whole."""
    if is_traced(problem.channels, precoders):
        return [(problem, precoders)]
    if precoders.is_cpu:
        sending = sending_links(problem, to_rows(problem, precoders.detach().flatten(-2).any(-1)))
    else:
        sending = every_link(problem)
    unlimited = with_fields(problem, max_antenna_power=None)
    if (bytes_each := network_bytes(unlimited, sending)) >= SMALL_BYTES:
        # The arrays grow with the columns of the precoders, which need not be N.
        needed = Footprint(unlimited, sending, stream_limit=False).scoring()
        needed = int(needed * max(1, precoders.shape[-1] / problem.shape[3]))
        require_memory("scoring this problem", with_holes(needed), precoders.device)
    runs = chunks(len(problem), bytes_each, precoders.device)
    if len(runs) == 1:  # a slice would cost a copy in the backward pass
        return [(problem, precoders)]
    return [(problem[run], precoders[run]) for run in runs]


def unchecked_rates(
    problem: Problem,
    precoders: Tensor,
    dtype: torch.dtype = torch.complex128,
    receiver: str | None = None,
    assumed: Assumed = None,
) -> Tensor:
    """`rates`, for arguments that are known to be good and have a B axis."""
    reception, _ = _received(in_rows(problem), to_rows(problem, precoders), dtype, assumed)
    nats = (
        reception.rates()
        if (receiver or receiver_of(problem)) == "sic"
        else linear_rates(reception)
    )
    return by_network(problem, nats) * BITS_PER_NAT


def for_linear_receivers(problem: Problem, precoders: Tensor, assumed: Assumed = None) -> Tensor:
    """Coherent precoders `with_turned_streams`. Any others are returned as they are."""
    is_coherent = groups_of(problem).mode != "ncjt"
    return with_turned_streams(problem, precoders, assumed) if is_coherent else precoders


def with_turned_streams(problem: Problem, precoders: Tensor, assumed: Assumed = None) -> Tensor:
    """The precoders with the streams of each link `decoupled`, which keeps the link's P Pᴴ."""
    if precoders.shape[-1] == 1:
        return precoders
    dtype = torch.complex128 if problem.weights.dtype == torch.float64 else torch.complex64
    reception, slots = _received(problem, precoders, dtype, assumed, only_sending=True)
    beams = slots.pack(precoders).to(dtype)
    headroom = 1 - rounding(precoders).headroom
    turned = decoupled(reception, beams)
    if isinstance(slots, Links):  # under NCJT, a link's only stream stays in its column
        several = samples_of(problem).any_over_stream(live_streams(beams)).sum(-1) > 1
        turned = torch.where(several[..., None, None], turned, beams)
    return (slots.unpack(turned) * headroom).to(precoders.dtype)


def _received(
    problem: Problem,
    precoders: Tensor,
    dtype: torch.dtype,
    assumed: Assumed,
    only_sending: bool = False,
) -> tuple[Reception, Links | Transmitters]:
    """What the UEs receive of precoders [B, I, K, M, D], and the slots that the streams are in."""
    channels = scaled_channels(problem.channels, problem.noise_power.rsqrt()[:, None], dtype)
    groups, error = groups_of(problem), None
    if has_error(problem):
        error = (problem.error_power / problem.noise_power[:, None]).to(channels.real.dtype)
    if is_traced(precoders) or (assumed is not None and not precoders.is_cpu):
        links = (assumed or every_link)(problem)
    else:
        links = sending_links(problem, precoders.detach().flatten(3).any(3))
        # A silent AP can add to its group's signal to first order.
        if groups.mode != "ncjt" and is_followed(precoders) and not only_sending:
            links = Links.of(groups.at_aps(groups.any(links.serving)), links.samples)
    slots: Links | Transmitters = links
    if groups.mode != "ncjt":
        slots = Transmitters.of(links, groups)
        if error is not None:
            error = slots.gather(error[..., None].expand(-1, -1, -1, channels.shape[4]))
        channels, links = slots.gather(channels), slots.links
    return reception_of(propagate(channels, links, slots.pack(precoders).to(dtype), error)), slots


def every_link(problem: Problem) -> Links:
    """All the links of a problem with a B axis, whether or not they serve."""
    _, aps, ues, _, _ = problem.shape
    mask, room = torch.ones_like(problem.serving), room_for_all(groups_of(problem), ues)
    return Links(mask, ues, aps, samples=samples_of(problem), transmitter_sizes=room)


def sending_links(problem: Problem, sending: Tensor) -> Links:
    """The links in a mask of rows [B, I, K]. Silent ones add nothing, nor to a gradient."""
    samples = samples_of(problem)
    return Links.of(samples.any_over_stream(sending), samples)


def require_no_overflow(result: Tensor) -> None:
    """Refuse to hand back rates [B, K] that left the range of double precision."""
    if is_traced(result) or math.isfinite(sum(extremes(result))):
        return
    finite = result.isfinite().all(-1)
    if not finite.all():
        raise InputError(
            f"the rates of network {int(finite.int().argmin())} overflow; "
            "check the units of channels, noise_power and max_power"
        )
