"""The low-interaction protocol, in which the central unit (CU) solves without a raw channel.

Each AP calls `make_message`, the CU calls `decide` on all the messages, and each AP calls `lift`
on its reply. Messages and replies are plain tensors, so any transport can carry them. With n UE
antennas in all, a message is n² real numbers and a reply is n complex numbers per stream, however
many antennas the AP has.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .core.channels import complex_dtype
from .core.linalg import safe_rsqrt, safe_sqrt
from .core.problem import Problem
from .core.streams import live_streams
from .methods import DEFAULT_METHOD, solve
from .support.checks import InputError, as_tensor, count_tensor, require_finite

__all__ = ["Decision", "Reply", "decide", "lift", "make_message"]
GRAM_TOLERANCE = 1e-13
"""An eigenvalue of the unit-diagonal Gram matrix below this share of the largest is rounding."""


class Reply(NamedTuple):
    """What the CU sends to one AP.

    Attributes:
        streams: [B, K, N], true for each column of the AP's precoders that is in use.
        coefficients: [streams in use, n], the columns of X in the order of that mask.
    """

    streams: Tensor
    coefficients: Tensor


class Decision(NamedTuple):
    """One `Reply` per AP, with the rates [B, K] and WSR [B] that they give, in bit/s/Hz."""

    replies: list[Reply]
    rates: Tensor
    wsr: Tensor


def make_message(channels: Any, ue_antennas: Any = None) -> Tensor:
    """At an AP, pack its Gram matrix into a message of n² doubles [B, n²].

    The Gram matrix is G = H̄H̄ᴴ, where H̄ stacks the AP's channels to all n receive antennas. The real
    parts of its upper triangle stand in their place, and the imaginary parts below the diagonal.

    Args:
        channels: the AP's own channels, [B, K, N, M] or [K, N, M].
        ue_antennas: the antenna counts N_k [K], where some UEs are padded with zero rows.
    """
    rows = _stacked_rows(channels, ue_antennas)
    gram = rows @ rows.mH
    return (gram.real.triu() + gram.imag.triu(1).mT).flatten(-2)


def decide(
    messages: Sequence[Any],
    ue_antennas: Any,
    noise_power: Any,
    max_power: Any = 1.0,
    weights: Any = 1.0,
    serving: Any = None,
    *,
    method: str = DEFAULT_METHOD,
    error_power: Any = 0.0,
    **options: Any,
) -> Decision:
    """At the central unit, solve from the APs' messages alone, and return a `Decision`.

    A factor F of G = FFᴴ is a channel with the same rates as H̄, so `solve` runs on it unchanged.
    Its beams Z go back as X = (F⁺)ᴴZ, which exists also where G is singular. The arguments that are
    not listed are those of `Problem`.

    Args:
        messages: one per AP, from `make_message`.
        ue_antennas: the UEs' antenna count N, or the counts N_k [K].
        method: one of `METHODS`.
        **options: as for `solve`, except that a `start` must be a name.
    """
    if not isinstance(options.get("start"), str | None):
        raise InputError("start must be a name here, since the CU knows no AP's antennas")
    packed = _stack_messages(messages)
    size = math.isqrt(packed.shape[-1])
    present = _present_rows(ue_antennas, size, packed.device)
    square = packed.unflatten(-1, (size, size))
    upper = torch.complex(square.triu(1), square.mT.triu(1))
    factor, inverse = _factor(upper + upper.mH + square.triu().tril())
    channels = factor.new_zeros(*factor.shape[:-2], *present.shape, factor.shape[-1])
    channels[..., present, :] = factor
    problem = Problem(
        channels,
        noise_power,
        max_power,
        weights,
        serving,
        ue_antennas=present.sum(1),
        error_power=error_power,
    )
    solution = solve(problem, method, **options)
    streams = live_streams(solution.precoders)
    coefficients = (inverse[..., None, :, :] @ solution.precoders).mT
    replies = [
        Reply(mask, rows[mask])
        for mask, rows in zip(streams.unbind(-3), coefficients.unbind(-4), strict=True)
    ]
    return Decision(replies, solution.rates, solution.wsr)


def lift(channels: Any, reply: Reply, ue_antennas: Any = None) -> Tensor:
    """At an AP, form its precoders P = H̄ᴴX [B, K, M, N] from the central unit's `reply`.

    The other arguments are as for `make_message`.
    """
    given = as_tensor("channels", channels)
    rows = _stacked_rows(given, ue_antennas)
    streams, coefficients = (as_tensor("reply", part).to(rows.device) for part in reply)
    expected = (int(streams.bool().sum()), rows.shape[-2])
    if streams.shape != given.shape[:-1] or coefficients.shape != expected:
        raise InputError(
            f"reply has streams {list(streams.shape)} and coefficients {list(coefficients.shape)}, "
            f"but these channels need {list(given.shape[:-1])} and {list(expected)}"
        )
    require_finite("reply", coefficients)
    full = rows.new_zeros(*streams.shape, rows.shape[-2])
    full[streams.bool()] = coefficients.to(rows.dtype)
    return (full @ rows.conj()[..., None, :, :]).mT.to(complex_dtype(given.dtype))


def fronthaul_reals(problem: Problem, streams: Tensor) -> tuple[Tensor, Tensor]:
    """Real numbers exchanged per network [B]: by this protocol, and with raw H and P instead."""
    size, sent = problem.ue_antennas.sum(), streams.sum(-1)
    return (size * (size + 2 * sent)).sum(-1), (2 * (size + sent) * problem.ap_antennas).sum(-1)


def _stacked_rows(channels: Any, ue_antennas: Any) -> Tensor:
    """H̄ [B, n, M] in double precision, since G squares the condition number."""
    values = as_tensor("channels", channels)
    if values.ndim not in (3, 4) or values.numel() == 0:
        raise InputError(
            f"channels has shape {list(values.shape)}, but one AP's are [B, K, N, M] or [K, N, M]"
        )
    require_finite("channels", values)
    rows = values.to(torch.complex128).flatten(-3, -2)
    if ue_antennas is None:
        return rows
    # The problem's own checks see to the counts and the padding. The noise is beside the point.
    counts = Problem(values.unsqueeze(-4), 1e100, ue_antennas=ue_antennas).ue_antennas
    present = torch.arange(values.shape[-2], device=rows.device) < counts[:, None]
    return rows[..., present.flatten(), :]


def _stack_messages(messages: Sequence[Any]) -> Tensor:
    parts = [as_tensor(f"messages[{i}]", message) for i, message in enumerate(messages)]
    if not parts:
        raise InputError("messages is empty")
    for i, part in enumerate(parts):
        length = part.shape[-1] if part.ndim in (1, 2) and not part.is_complex() else 0
        if part.shape != parts[0].shape or length == 0 or math.isqrt(length) ** 2 != length:
            raise InputError(
                f"messages[{i}] has shape {list(part.shape)}, but all messages must be real and "
                "of one shape, [B, n²] or [n²]"
            )
        require_finite(f"messages[{i}]", part)
    return torch.stack(parts, -2).double()


def _present_rows(ue_antennas: Any, size: int, device: torch.device) -> Tensor:
    """The mask [K, N] of the antennas that exist."""
    counts = count_tensor("ue_antennas", ue_antennas, device)
    if counts.ndim == 0 and counts > 0:
        counts = counts.expand(size // int(counts))
    if counts.ndim != 1 or counts.sum() != size or (counts < 1).any():
        raise InputError(f"ue_antennas does not add up to the {size} antennas in the messages")
    return torch.arange(int(counts.max()), device=device) < counts[:, None]


def _factor(gram: Tensor) -> tuple[Tensor, Tensor]:
    """F and (F⁺)ᴴ [..., n, rank]. Rows are scaled first, so a weak UE is not lost as rounding."""
    energies = gram.diagonal(dim1=-2, dim2=-1).real.clamp(min=0)[..., None]
    scale = safe_rsqrt(energies)
    values, vectors = torch.linalg.eigh(gram * scale * scale.mT)
    if (values[..., 0] < -1e-4).any():
        raise InputError("a message is not a Gram matrix; was it made by make_message?")
    kept = values > GRAM_TOLERANCE * values[..., -1:]
    rank = max(1, int(kept.sum(-1).max()))
    values, vectors = (values * kept)[..., None, -rank:], vectors[..., -rank:]
    return safe_sqrt(energies) * vectors * values.sqrt(), scale * vectors * safe_rsqrt(values)
