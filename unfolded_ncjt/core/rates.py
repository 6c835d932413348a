"""Scoring anyone's precoders."""

import math
from typing import Any

import torch
from torch import Tensor

from ..support.checks import InputError, extremes, require_choice
from ..support.memory import chunks, require_memory, working_bytes
from ..support.settings import in_full_precision
from .links import Links
from .network import scaled_channels
from .objectives import BITS_PER_NAT
from .precision import dtype_of
from .precoders import checked_precoders
from .problem import Problem, has_error, require_problem
from .reception import propagate, propagate_coherently, reception_of

MODES = ("ncjt", "cjt")


@in_full_precision
def rates(
    problem: Problem, precoders: Any, mode: str = "ncjt", precision: str = "double"
) -> Tensor:
    r"""Compute the rate of each UE for anyone's precoders. It is differentiable.

    .. math::
        R_k = \log_2 \det\big(I + S_k S_k^H N_k^{-1}\big), \qquad
        N_k = \Big(\sigma_k^2 + \sum_i e_{ik} \lVert P_i \rVert^2\Big) I + \text{interference}

    :math:`S_k` holds the streams meant for UE k as it receives them, and :math:`e_{ik}` is the
    problem's `error_power`. As in the paper, the formula assumes that a UE decodes its own streams
    by successive cancellation, and treats those of other UEs as noise.

    With estimated channels this is the rate that can be promised, and `rates(problem.truth,
    precoders)` is the one delivered.

    Args:
        problem: the networks.
        precoders: [B, I, K, M, D], for any number D of columns. They are scored as they are: the
            budgets, the serving sets and the stream limits are not enforced.
        mode: with "ncjt" every AP sends streams of its own, so that :math:`S_k = [H_{1k} P_{1k},
            \dots, H_{Ik} P_{Ik}]`. With "cjt" all send the same ones, so that :math:`S_k = \sum_i
            H_{ik} P_{ik}`.
        precision: that of the arithmetic, "double" or "single".

    Returns:
        The rates [B, K] in bit/s/Hz.
    """
    require_problem(problem)
    require_choice("mode", mode, MODES)
    given = checked_precoders("precoders", problem, precoders)
    batch, dtype = problem.as_batch(), dtype_of(precision)
    bytes_each = working_bytes(problem.shape, slots=sending_links(given).slots)
    require_memory("scoring this problem", bytes_each, given.device)
    parts = [
        unchecked_rates(batch[run], given[run], mode, dtype)
        for run in chunks(len(batch), bytes_each, given.device)
    ]
    result = torch.cat(parts).to(problem.channels.real.dtype)
    require_no_overflow(result)
    return result if problem.batched else result[0]


def unchecked_rates(
    problem: Problem, precoders: Tensor, mode: str = "ncjt", dtype: torch.dtype = torch.complex128
) -> Tensor:
    """`rates`, for arguments that are known to be good and have a B axis."""
    channels = scaled_channels(problem.channels, problem.noise_power.rsqrt()[:, None], dtype)
    error = None
    if has_error(problem):
        error = (problem.error_power / problem.noise_power[:, None]).to(channels.real.dtype)
    if mode == "cjt":
        reception = reception_of(propagate_coherently(channels, precoders.to(dtype), error))
    else:
        links = sending_links(precoders)
        reception = reception_of(propagate(channels, links, links.pack(precoders).to(dtype), error))
    return reception.rates() * BITS_PER_NAT


def sending_links(precoders: Tensor) -> Links:
    """The links on which `precoders` are not zero. The others add nothing, nor to a gradient."""
    return Links.of(precoders.detach().flatten(3).any(3))


def require_no_overflow(result: Tensor) -> None:
    """Refuse to hand back rates [B, K] that left the range of double precision."""
    if math.isfinite(sum(extremes(result))):
        return
    finite = result.isfinite().all(-1)
    if not finite.all():
        raise InputError(
            f"the rates of network {int(finite.int().argmin())} overflow; "
            "check the units of channels, noise_power and max_power"
        )
