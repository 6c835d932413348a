"""From Sionna's tensors to a `Problem`, and from its precoders back to Sionna's matrices.

Sionna has T transmitters, each with a fixed number of *slots*, or streams, for each of its
receivers. Each OFDM symbol becomes a network, whose samples are the F effective subcarriers.
"""

from typing import Any, NamedTuple

import torch
from einops import rearrange, reduce, repeat
from torch import Tensor

from ..problem.problem import Problem
from ..problem.serving import serving_mask
from ..support.checks import (
    InputError,
    as_tensor,
    broadcast,
    real_tensor,
    refuse_where,
    require_finite,
)
from ..support.derivatives import is_followed

CHANNEL_AXES = "batch_size, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, fft_size"
POWER_AXES = "batch_size, num_tx, num_streams_per_tx, num_ofdm_symbols, fft_size"
NOISE_AXES = "batch_size, num_rx, num_rx_ant, num_ofdm_symbols, num_effective_subcarriers"


class Grid(NamedTuple):
    """What a block knows before it is called.

    Attributes:
        receivers: those of each transmitter [T, J], in the order of its streams.
        subcarriers: the places of the effective subcarriers [F].
        fft_size: the number of all subcarriers.
        ues: K, the number of receivers.
        slots: D, the streams of a transmitter for each of its receivers.
        aps: the coherent APs that make up a transmitter.
        subband: the effective subcarriers that share their precoders.
    """

    receivers: Tensor
    subcarriers: Tensor
    fft_size: int
    ues: int
    slots: int
    aps: int
    subband: int

    def subbands(self) -> Tensor:
        """The subband of each effective subcarrier [F]."""
        return torch.arange(len(self.subcarriers), device=self.subcarriers.device) // self.subband

    def own(self, of_links: Tensor) -> Tensor:
        """Each transmitter's own receivers: [B, F, T, K, ...] → [B, F, T, J, ...]."""
        transmitters = torch.arange(len(self.receivers), device=self.receivers.device)
        return of_links[:, :, transmitters[:, None], self.receivers]

    def at_links(self, own: Tensor) -> Tensor:
        """[..., T, J] → [..., T, K], with zeros for the receivers of other transmitters."""
        zeros = own.new_zeros(*own.shape[:-1], self.ues)
        return zeros.scatter(-1, self.receivers.expand_as(own), own)


def checked_channels(name: str, value: Any, grid: Grid) -> Tensor:
    """Return finite channels in Sionna's seven axes that fit the grid."""
    h = as_tensor(name, value)
    if h.ndim != 7 or 0 in h.shape:
        raise InputError(f"{name} has shape {list(h.shape)}, but it must be [{CHANNEL_AXES}]")
    sizes = {
        1: ("receivers", "stream_management", grid.ues),
        3: ("transmitters", "stream_management", len(grid.receivers)),
        6: ("subcarriers", "the FFT of resource_grid", grid.fft_size),
    }
    for axis, (what, source, size) in sizes.items():
        if h.shape[axis] != size:
            raise InputError(
                f"{name} has {h.shape[axis]} {what}, but {source} has {size}; its shape "
                f"{list(h.shape)} is read as [{CHANNEL_AXES}]"
            )
    if h.shape[4] % grid.aps:
        raise InputError(
            f"num_aps_per_tx is {grid.aps}, which does not divide the {h.shape[4]} transmit "
            f"antennas of {name}"
        )
    require_finite(name, h)
    return h


def checked_estimate(h_hat: Any, h: Tensor, grid: Grid) -> Tensor:
    """Return the channels to design on, in the shape of `h`."""
    if h_hat is None:
        return h
    return broadcast("h_hat", checked_channels("h_hat", h_hat, grid), h.shape, CHANNEL_AXES)


def checked_power(tx_power: Any, h: Tensor, grid: Grid) -> Tensor:
    """Return `tx_power` as [batch, symbols, fft_size, T, J, D]."""
    transmitters, receivers = grid.receivers.shape
    shape = (len(h), transmitters, receivers * grid.slots, *h.shape[5:])
    power = _from_first_axes("tx_power", tx_power, shape, POWER_AXES, h.device)
    return rearrange(power, "b t (j d) o f -> b o f t j d", j=receivers)


def checked_noise(no: Any, h: Tensor, grid: Grid) -> Tensor:
    """Return `no` as [batch, K, N, symbols, F]."""
    if no is None:
        raise InputError(
            "the design needs the noise power: call the block with no=..., as you call "
            "Sionna's receivers"
        )
    shape = (*h.shape[:3], h.shape[5], len(grid.subcarriers))
    noise = _from_first_axes("no", no, shape, NOISE_AXES, h.device)
    refuse_where("no", noise, noise == 0, "it must be positive")
    return noise


def _from_first_axes(
    name: str, value: Any, shape: tuple[int, ...], axes: str, device: torch.device
) -> Tensor:
    """Broadcast as Sionna does, which takes the axes of `value` for the first ones."""
    values = real_tensor(name, value, device)
    return broadcast(name, values[(..., *[None] * (len(shape) - values.ndim))], shape, axes)


def open_slots(power: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The slots [batch, symbols, T, J, D] with power, and where each UE has any [..., F, K]."""
    used = power > 0
    slots, scheduled = used.any(2), grid.at_links(used.any(5)).any(3)
    by_subband = scheduled[:, :, grid.subbands() * grid.subband]
    expected = slots[:, :, None] & by_subband[..., grid.receivers, None]
    if (used != expected).any():
        batch, symbol, _, transmitter, place, _ = (used != expected).nonzero()[0].tolist()
        raise InputError(
            f"tx_power is zero on only a part of the streams or of a subband of receiver "
            f"{int(grid.receivers[transmitter, place])} (batch {batch}, OFDM symbol {symbol}); "
            "switch a stream off on all subcarriers, or all streams of a receiver on whole "
            f"subbands of {grid.subband} effective subcarriers"
        )
    return slots, scheduled


class Networks(NamedTuple):
    """A `problem` that has a network for each of `symbols` OFDM symbols of each example.

    Its `slots` [B, T, J, D] are those with power, and `scheduled` [B, F, K] is where a UE has any.
    """

    problem: Problem
    slots: Tensor
    scheduled: Tensor
    symbols: int

    def slot_counts(self, grid: Grid) -> Tensor:
        """The most streams that each link [B, I, K] can carry."""
        return grid.at_links(self.slots.sum(3)).repeat_interleave(grid.aps, 1)


def networks_of(
    grid: Grid, h: Tensor, power: Tensor, noise: Tensor, err_var: Any, weights: Any, serving: Any
) -> Networks:
    """The networks to design for. Their noise is white, since `no` may differ between antennas."""
    batch, transmitters = len(h), len(grid.receivers)
    error = broadcast("err_var", real_tensor("err_var", err_var, h.device), h.shape, CHANNEL_AXES)
    weights = real_tensor("weights", weights, h.device)
    weights = broadcast("weights", weights, (batch, grid.ues), "batch_size, num_rx")
    allowed, shape = serving_mask(serving, h.device), (batch, transmitters * grid.aps, grid.ues)
    allowed = broadcast("serving", allowed, shape, "batch_size, num_tx * num_aps_per_tx, num_rx")

    if all(map(_is_constant, (h, error, noise, power), (5, 5, 3, 1))):
        h, error, noise, power = h[..., :1, :], error[..., :1, :], noise[..., :1, :], power[:, :1]
    symbols, power = h.shape[5], power[:, :, grid.subcarriers]
    slots, scheduled = open_slots(power, grid)
    # Where a UE is not scheduled, neither its signal nor its interference counts.
    gain = (rearrange(scheduled, "b o f k -> b k 1 o f") * noise.rsqrt())[:, :, :, None, None]
    white = h[..., grid.subcarriers] * gain.to(h.real.dtype)
    channels = rearrange(white, "b k n t (a m) o f -> (b o) f (t a) k n m", a=grid.aps)
    error_power: Any = 0.0
    if is_followed(error) or error.any():
        total = error[..., grid.subcarriers] * gain.square()
        total = reduce(total, "b k n t (a m) o f -> (b o) f (t a) k", "mean", a=grid.aps).sum(1)
        error_power = total / scheduled.sum(2).clamp(min=1).flatten(0, 1)[:, None]

    budgets = power.sum((4, 5)).mean(2) / grid.aps
    linked = repeat(grid.at_links(slots.any(4)), "b o t k -> b o (t a) k", a=grid.aps)
    linked = (linked & allowed[:, None]).flatten(0, 1)
    problem = Problem(
        channels.contiguous(),
        noise_power=1.0,
        max_power=repeat(budgets, "b o t -> (b o) (t a)", a=grid.aps),
        weights=weights.repeat_interleave(symbols, 0) * linked.any(1),
        serving=linked,
        error_power=error_power,
        coherent=torch.arange(transmitters).repeat_interleave(grid.aps),
        subband=min(grid.subband, len(grid.subcarriers)),
    )
    return Networks(problem, slots.flatten(0, 1), scheduled.flatten(0, 1), symbols)


def _is_constant(values: Tensor, axis: int) -> bool:
    """Whether the first entry of an axis can stand for all, also in a derivative."""
    if values.stride(axis) == 0:
        return True
    return not is_followed(values) and bool((values == values.narrow(axis, 0, 1)).all())


def of_transmitters(values: Tensor, grid: Grid, antenna_axis: int) -> Tensor:
    """Channels or precoders [B, F, I, K, ·, ·] with the antennas of a transmitter's APs joined."""
    parts = values.unflatten(2, (-1, grid.aps)).unbind(3)
    return torch.cat(parts, antenna_axis)


def matrices_of(streams: Tensor, networks: Networks, grid: Grid) -> Tensor:
    """Sionna's precoding matrices [batch, T, symbols, fft_size, antennas, J·D].

    `streams` is [B, S, T, J, antennas, ·], with those that are on first. They fill the open slots.
    """
    streams = torch.nn.functional.pad(streams, (0, max(0, grid.slots - streams.shape[5])))
    slots = networks.slots[:, None, :, :, None]
    columns = (slots.cumsum(5) - 1).clamp(min=0).expand(*streams.shape[:5], -1)
    placed = (streams.gather(5, columns) * slots)[:, grid.subbands()]
    placed = placed * networks.scheduled[:, :, grid.receivers, None, None]
    sent = rearrange(placed, "(b o) f t j m d -> b t o f m (j d)", o=networks.symbols)
    matrices = sent.new_zeros(*sent.shape[:3], grid.fft_size, *sent.shape[4:])
    return matrices.index_copy(3, grid.subcarriers, sent)
