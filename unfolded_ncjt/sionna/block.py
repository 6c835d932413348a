"""The block that takes the place of Sionna's `RZFPrecodedChannel`."""

from typing import Any

import torch
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import PrecodedChannel, ResourceGrid
from torch import Tensor, nn

from ..support.checks import InputError, require_count, require_flag
from .design import design, require_options
from .grid import (
    Grid,
    checked_channels,
    checked_estimate,
    checked_noise,
    checked_power,
    matrices_of,
    networks_of,
    of_transmitters,
)
from .streams import turned, with_idle_streams


class NCJTPrecodedChannel(PrecodedChannel):
    r"""Compute the effective channel after precoding by one of our methods.

    This is a `sionna.phy.ofdm.PrecodedChannel`. It designs the matrices :math:`G_j` of all
    transmitters together, and returns :math:`H_{ij} G_j` for each receiver i and transmitter j.
    Unlike RZF, it also shares out each transmitter's power, and may switch streams off. Each OFDM
    symbol is designed by itself, as one band. Gradients pass to `h`, `tx_power`, `h_hat`, `no`,
    `err_var`, `weights` and the parameters of a module.

    Args:
        resource_grid: Sionna's `ResourceGrid`. Nothing is sent on its guard and DC subcarriers.
        stream_management: Sionna's `StreamManagement`. A receiver with several transmitters gets
            different streams from each, which is NCJT.
        precision: "single" or "double", by default that of Sionna's `config`.
        device: by default that of Sionna's `config`.
        method: one of `METHODS` that takes samples, or a module that maps a `Problem` to
            precoders, such as an `UnfoldedModel`. A module's parameters become the block's.
        subband: how many adjacent effective subcarriers share their precoders.
        num_aps_per_tx: the number of coherent APs that make up a transmitter. Each has the next
            `num_tx_ant / num_aps_per_tx` antennas, and an equal share of the power as its budget.
        return_precoding_matrix: whether a call returns `(h_eff, g)` in place of `h_eff`.
        for_ep_detector: whether `h_eff` is for Sionna's `EPDetector`, which gives NaN unless the
            streams that are off have a stronger channel than the other receivers need.
        **options: those of `solve` for the method, such as `objective` or `checkpoint`. An
            `UnfoldedModel` takes `objective`, `layers` and `starts`, and other modules take none.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        precision: str | None = None,
        device: str | None = None,
        *,
        method: str | nn.Module = "unfolded",
        subband: int = 1,
        num_aps_per_tx: int = 1,
        return_precoding_matrix: bool = False,
        for_ep_detector: bool = False,
        **options: Any,
    ) -> None:
        try:
            super().__init__(resource_grid, stream_management, precision=precision, device=device)
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from None
        require_count("subband", subband, 1)
        require_count("num_aps_per_tx", num_aps_per_tx, 1)
        require_flag("return_precoding_matrix", return_precoding_matrix)
        require_flag("for_ep_detector", for_ep_detector)
        if method == "unfolded" and isinstance(options.get("checkpoint"), nn.Module):
            method = options.pop("checkpoint")
        require_options(method, options)
        if method == "cjt" and stream_management.num_tx > 1:
            raise InputError(
                "method cjt sends each stream from all APs, but Sionna's transmitters send streams "
                "of their own; put the APs into one transmitter, with num_aps_per_tx"
            )
        self._method = method.to(self.device) if isinstance(method, nn.Module) else method
        self._options, self._return_precoding_matrix = options, return_precoding_matrix
        self._subband, self._aps = int(subband), int(num_aps_per_tx)
        self._for_ep = bool(for_ep_detector)

    def call(
        self,
        h: Tensor,
        tx_power: Tensor | float,
        h_hat: Tensor | None = None,
        alpha: None = None,
        *,
        no: Tensor | float | None = None,
        err_var: Tensor | float = 0.0,
        weights: Tensor | float = 1.0,
        serving: Tensor | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Design the precoders and apply them. Call the block itself, which converts the inputs.

        Args:
            h: the true channels [batch_size, num_rx, num_rx_ant, num_tx, num_tx_ant,
                num_ofdm_symbols, fft_size].
            tx_power: each stream's power [batch_size, num_tx, num_streams_per_tx,
                num_ofdm_symbols, fft_size], or the first n of these axes. A transmitter's budget in
                an OFDM symbol is the sum over its streams, as a mean over the effective
                subcarriers. Nothing is sent where it is 0. That may be so for a stream on all
                subcarriers, or for all streams of a receiver on whole subbands.
            h_hat: the channels to design on, by default `h`. It may have one OFDM symbol for all.
            alpha: RZF's regularisation, which is refused. Give `no` in its place.
            no: the noise power [batch_size, num_rx, num_rx_ant, num_ofdm_symbols,
                num_effective_subcarriers], or the first n of these axes. It is required.
            err_var: the variance of the error in `h_hat`, broadcast to `h`. Its mean over each
                link is the problem's `error_power`.
            weights: each receiver's weight in the objective, broadcast to [batch_size, num_rx].
            serving: whether an AP may send to a receiver of its transmitter, broadcast to
                [batch_size, num_tx * num_aps_per_tx, num_rx]. None allows all.

        Returns:
            The effective channel `h_eff` [batch_size, num_rx, num_rx_ant, num_tx,
            num_streams_per_tx, num_ofdm_symbols, num_effective_subcarriers]. With
            `return_precoding_matrix`, also `g` [batch_size, num_tx, num_ofdm_symbols, fft_size,
            num_tx_ant, num_streams_per_tx], which includes the powers. A stream that is off has a
            zero column in `g`. In `h_eff` it has a vanishing one, with which Sionna's
            receivers stay finite.
        """
        if alpha is not None:
            raise InputError(
                "alpha regularises RZF, and has no meaning here; give the noise power as no=... in "
                "its place"
            )
        grid = self._grid()
        h = checked_channels("h", h, grid).to(self.cdtype)
        known = checked_estimate(h_hat, h, grid).to(self.cdtype)
        power, noise = checked_power(tx_power, h, grid), checked_noise(no, h, grid)
        networks = networks_of(grid, known, power, noise, err_var, weights, serving)
        problem, slots = networks.problem, networks.slot_counts(grid)
        if self._method == "rwmmse-lus" and not problem.serving.all():
            raise InputError(
                "method rwmmse-lus may send on any link, but stream_management, tx_power or "
                "serving rules some out; use rwmmse-lsa"
            )
        found = design(problem, slots, self._method, self._options).to(self.cdtype)
        precoders = of_transmitters(found, grid, -2)
        _require_slots((precoders != 0).any(4).sum(4).amax(1), slots[:, :: grid.aps])
        streams = turned(of_transmitters(problem.channels, grid, -1), grid.own(precoders), grid)
        g = matrices_of(streams, networks, grid).expand(-1, -1, h.shape[5], -1, -1, -1)
        h_eff = with_idle_streams(self.compute_effective_channel(h, g), noise, grid, self._for_ep)
        return (h_eff, g.contiguous()) if self._return_precoding_matrix else h_eff

    def _grid(self) -> Grid:
        """Read afresh, since `rx_tx_association` may be set between calls."""
        streams, resources = self._stream_management, self._resource_grid
        receivers, subcarriers = (
            torch.as_tensor(indices, dtype=torch.int64, device=self.device)
            for indices in (streams.precoding_ind, resources.effective_subcarrier_ind)
        )
        slots = int(streams.num_streams_per_tx // streams.num_rx_per_tx)
        sizes = resources.fft_size, streams.num_rx, slots, self._aps, self._subband
        return Grid(receivers, subcarriers, *sizes)


def _require_slots(sent: Tensor, slots: Tensor) -> None:
    """Refuse more streams [B, T, K] than fit, as a user's module or `streams` may ask for."""
    if (sent > slots).any():
        link = _, transmitter, receiver = tuple((sent > slots).nonzero()[0].tolist())
        raise InputError(
            f"the method sends {int(sent[link])} streams from transmitter {transmitter} to "
            f"receiver {receiver}, but stream_management and tx_power allow {int(slots[link])}"
        )
