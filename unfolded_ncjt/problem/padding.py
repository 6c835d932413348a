"""APs and UEs with unequal antenna counts, whose channels are padded with zeros."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.checks import (
    InputError,
    as_tensor,
    broadcast,
    count_tensor,
    fixed_numbers,
    refuse_where,
)
from ..support.tracing import is_traced
from .channels import complex_dtype


def antenna_counts(channels: Tensor, name: str, value: Any) -> tuple[Tensor, tuple[int, ...]]:
    """Check the argument `name`, "ap_antennas" [I] or "ue_antennas" [K], against the padding.

    Returns the counts as a tensor and as integers.
    """
    axis, owner_axis, antenna_axis = ("I", -4, -1) if name == "ap_antennas" else ("K", -3, -2)
    owners, most = channels.shape[owner_axis], channels.shape[antenna_axis]
    if value is None:
        return torch.full((owners,), most, device=channels.device), (most,) * owners
    counts = broadcast(name, count_tensor(name, value, channels.device), (owners,), axis)
    listed = fixed_numbers(name, value, counts)
    if listed != (most,) * owners:
        refuse_where(name, counts, (counts < 1) | (counts > most), f"it must be 1 to {most}")
        padding = torch.arange(most, device=channels.device) >= counts[:, None]
        by_owner = channels.movedim((owner_axis, antenna_axis), (0, 1))
        if not is_traced(channels) and (by_owner[padding] != 0).any():
            raise InputError(f"channels is not zero beyond the antennas that {name} gives")
    return counts, listed


def pad_links(links: Sequence[Sequence[Any]]) -> tuple[Tensor, list[int], list[int]]:
    """Stack `links[i][k]` into zero-padded channels, and return them with M_i and N_k."""
    try:
        rows = [
            [as_tensor(f"links[{i}][{k}]", link) for k, link in enumerate(row)]
            for i, row in enumerate(links)
        ]
    except TypeError:
        raise InputError("links must be a list over APs of lists over UEs of matrices") from None
    if not rows or not rows[0]:
        raise InputError("links is empty")
    batch = rows[0][0].shape[:-2]
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(f"links[{i}] has {len(row)} UEs, but links[0] has {len(rows[0])}")
        for k, link in enumerate(row):
            found = f"links[{i}][{k}] has shape {list(link.shape)}"
            if link.ndim not in (2, 3, 4) or link.numel() == 0:
                raise InputError(
                    f"{found}, but it must be [N_k, M_i], [B, N_k, M_i] or [B, F, N_k, M_i]"
                )
            expected = (*batch, rows[0][k].shape[-2], row[0].shape[-1])
            if link.shape != expected:
                raise InputError(f"{found}, but the other links make it {list(expected)}")
    ap_antennas = [row[0].shape[-1] for row in rows]
    ue_antennas = [link.shape[-2] for link in rows[0]]
    dtypes = {complex_dtype(link.dtype) for row in rows for link in row}
    channels = rows[0][0].new_zeros(
        (*batch, len(rows), len(rows[0]), max(ue_antennas), max(ap_antennas)),
        dtype=torch.complex128 if torch.complex128 in dtypes else torch.complex64,
    )
    for i, row in enumerate(rows):
        for k, link in enumerate(row):
            channels[..., i, k, : ue_antennas[k], : ap_antennas[i]] = link
    return channels, ap_antennas, ue_antennas
