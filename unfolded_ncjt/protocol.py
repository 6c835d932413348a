r"""The low-interaction protocol, in which the central unit (CU) solves without a raw channel.

Each AP calls `make_message`, the CU calls `decide` on all the messages, and each AP calls `lift` on
its reply. Messages and replies are plain tensors, so any transport can carry them, and NumPy arrays
are accepted in their place.

The UEs have :math:`n = \sum_k N_k` antennas in all, and :math:`\bar H` [n, M] stacks one AP's
channels to all of them. A message is n² real numbers and a reply is n complex numbers per stream,
however many antennas the AP has. For a single network, every shape below is without its B axis.

The protocol is for one sample of each network. It takes neither subbands nor the hardening bound.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .iteration.streams import live_streams
from .methods import DEFAULT_METHOD, solve
from .numerics.linalg import safe_rsqrt, safe_sqrt
from .problem.channels import complex_dtype
from .problem.problem import SAMPLE_OPTIONS, Problem, has_sample_axis
from .support.checks import InputError, as_tensor, count_tensor, require_finite

__all__ = ["Decision", "Reply", "decide", "lift", "make_message"]
GRAM_TOLERANCE = 1e-13
"""An eigenvalue of the unit-diagonal Gram matrix below this share of the largest is rounding."""
ONE_SAMPLE = (
    "; it is for one sample of each network, so use solve on the channels of several samples"
)


class Reply(NamedTuple):
    r"""What the central unit sends to one AP, which passes it to `lift`.

    Attributes:
        streams: a boolean mask [B, K, N], true for each column of the AP's precoders that is in
            use.
        coefficients: complex128 [S, n], with one row for each of the S true entries of `streams`,
            in row-major order. A row is that stream's column of X in :math:`P = \bar H^H X`.
    """

    streams: Tensor
    coefficients: Tensor


class Decision(NamedTuple):
    """The central unit's result, as `decide` returns it.

    Attributes:
        replies: one `Reply` for each AP, in the order of the messages.
        rates: each UE's rate [B, K] in bit/s/Hz, once the APs have applied their replies.
        wsr: the weighted sum of those rates [B], in bit/s/Hz.
    """

    replies: list[Reply]
    rates: Tensor
    wsr: Tensor


def make_message(channels: Any, ue_antennas: Any = None) -> Tensor:
    r"""At an AP, pack the Gram matrix :math:`G = \bar H \bar H^H` of its channels into a message.

    Args:
        channels: the AP's own channels to all UEs, [B, K, N, M] or [K, N, M].
        ue_antennas: each UE's antenna count N_k [K], where some are padded with zero rows. By
            default every UE has N.

    Returns:
        A float64 tensor [B, n²], since G squares the channels' condition number. As an n × n
        matrix, it has the real parts of G's upper triangle in their places, and their imaginary
        parts mirrored below the diagonal.

    Raises:
        InputError: If the channels have another shape, are not finite, or do not fit `ue_antennas`.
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
    coherent: Any = False,
    **options: Any,
) -> Decision:
    r"""At the central unit, design the precoders from the APs' messages alone.

    A factor F of :math:`G = F F^H` is a channel with the same rates as :math:`\bar H`, so `solve`
    runs on it unchanged. Its precoders Z go back as :math:`X = (F^+)^H Z`, where :math:`F^+` is a
    pseudo-inverse. G may thus be singular: once it is scaled to a unit diagonal, eigenvalues below
    1e-13 of the largest are dropped.

    Args:
        messages: one for each of the I APs, from `make_message`.
        ue_antennas: the UEs' common antenna count N, or the counts N_k [K].
        noise_power: each UE's noise power, linear and positive; broadcast to [B, K].
        max_power: each AP's budget, in the same unit; broadcast to [B, I].
        weights: each UE's weight in the WSR; broadcast to [B, K].
        serving: whether each AP may send to each UE; broadcast to [B, I, K]. None allows all.
        method: one of `METHODS`.
        error_power: where the APs hold estimates, the variance of the error in each entry of each
            link; broadcast to [B, I, K].
        coherent: which APs share a phase, as for `Problem`. Each AP's X gives every UE the very
            signal that Z does, so the signals of a group add as they were designed to.
        **options: the options of `solve`. The CU knows nothing of the APs' antennas, so a `start`
            must be a name, and `max_antenna_power` is refused. So are `subband` and `bound`.

    Returns:
        A `Decision`, with a reply for each AP and the rates that they give.

    Raises:
        InputError: If the messages differ in shape, are not Gram matrices or do not fit
            `ue_antennas`, or if `Problem` or `solve` refuses another argument.
    """
    if not isinstance(options.get("start"), str | None):
        raise InputError("start must be a name here, since the CU knows no AP's antennas")
    if options.pop("max_antenna_power", None) is not None:
        raise InputError(
            "the protocol cannot meet max_antenna_power, since a Gram matrix does not show how "
            "power falls on an AP's antennas; use solve on the channels themselves"
        )
    for name, default in SAMPLE_OPTIONS.items():
        if options.pop(name, default) != default:
            raise InputError(f"the protocol cannot follow {name}{ONE_SAMPLE}")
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
        coherent=coherent,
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
    r"""At an AP, form its precoders :math:`P = \bar H^H X` from the central unit's reply.

    Args:
        channels: the channels that the AP gave to `make_message`.
        reply: the AP's `Reply`, or its two fields as a pair.
        ue_antennas: the antenna counts that the AP gave to `make_message`.

    Returns:
        The precoders [B, K, M, N], on the device and in the precision of `channels`. A column that
        carries no stream is zero.

    Raises:
        InputError: If the reply is not finite, or its shapes do not fit the channels.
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
    """Count the real numbers [B] that this protocol exchanges, and those of raw H and P.

    It does not apply to several samples. Both counts are then those of every sample's H and every
    subband's P.
    """
    size, sent = problem.ue_antennas.sum(), streams.sum((1, 3) if has_sample_axis(problem) else -1)
    raw = (2 * (problem.samples * size + sent) * problem.ap_antennas).sum(-1)
    return raw if problem.samples > 1 else (size * (size + 2 * sent)).sum(-1), raw


def _stacked_rows(channels: Any, ue_antennas: Any) -> Tensor:
    """Return H̄ [B, n, M] in double precision, without the rows that are padding."""
    values = as_tensor("channels", channels)
    if values.ndim not in (3, 4) or values.numel() == 0:
        raise InputError(
            f"channels has shape {list(values.shape)}, but one AP's are [B, K, N, M] or [K, N, M]"
            + f". The protocol has no axis of samples{ONE_SAMPLE}" * (values.ndim == 5)
        )
    require_finite("channels", values)
    rows = values.to(torch.complex128).flatten(-3, -2)
    if ue_antennas is None:
        return rows
    # `Problem` checks the counts and the padding. Its noise power is never used.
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
    """Return the mask [K, N] of the UE antennas that exist."""
    counts = count_tensor("ue_antennas", ue_antennas, device)
    if counts.ndim == 0 and counts > 0:
        counts = counts.expand(size // int(counts))
    if counts.ndim != 1 or counts.sum() != size or (counts < 1).any():
        raise InputError(f"ue_antennas does not add up to the {size} antennas in the messages")
    return torch.arange(int(counts.max()), device=device) < counts[:, None]


def _factor(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return F and (F⁺)ᴴ [..., n, rank]. Rows are scaled first, so that no weak UE is dropped."""
    energies = gram.diagonal(dim1=-2, dim2=-1).real.clamp(min=0)[..., None]
    scale = safe_rsqrt(energies)
    values, vectors = torch.linalg.eigh(gram * scale * scale.mT)
    if (values[..., 0] < -1e-4).any():
        raise InputError("a message is not a Gram matrix; was it made by make_message?")
    kept = values > GRAM_TOLERANCE * values[..., -1:]
    rank = max(1, int(kept.sum(-1).max()))
    values, vectors = (values * kept)[..., None, -rank:], vectors[..., -rank:]
    return safe_sqrt(energies) * vectors * values.sqrt(), scale * vectors * safe_rsqrt(values)
