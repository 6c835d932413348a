"""From another tool's array, with its layout and its units, to a `Problem`."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch

from ...problem.problem import Problem
from ...support.checks import InputError, warn
from ..containers.paths import is_source
from ..containers.variable import Variable, to_numpy
from .axes import BATCH_AXES, LINK_AXES, parse_layout, shape_text, totals
from .culprits import naming_cells, naming_entries, naming_source
from .found import FoundChannels, SideValues
from .options import ImportOptions, arrange_side_inputs, build_problem, side_sources
from .plausibility import is_real, warn_if_real, warn_of_impulse_response
from .presets import PRESETS, layout_groups, preset_of
from .sampling import sampling_of
from .side_inputs import select_networks
from .slicing import ChannelReader
from .sources import with_sources_found

MAX_DROP_BYTES = 2**27
"""The most bytes that are read just to look for an impulse response."""


def import_channels(channels: Any, layout: str, **options: Any) -> Problem:
    """Make a `Problem` from an array of channels in any axis order.

    The convention is y = H x. A warning is issued if the mean SNR lies outside −40 to 70 dB, if no
    noise power is given, if the channels are purely real, or if they look like an impulse response.

    The options from `noise_power` on are side inputs, except for `snr_db` and `cluster_size`. Each
    may be a number, an array, a file, a pattern of files or `"FILE:VARIABLE"`. An array may follow
    the layout, less the axes that it lacks, or have the shape that is given below. If both fit and
    differ, an array that is passed, or a mask, is read in the shape below with a warning, and
    anything else follows the layout. An option with `_layout` after the side input's name, such as
    `serving_layout="ue ap"`, states its axes and ends all doubt.

    Args:
        channels: A NumPy array or a tensor, or a nested list of them. The axes of the lists come
            first in the layout, and their entries may differ in their antenna counts. The Sionna
            presets also take a (real, imag) pair.
        layout: The names of the array's axes in their order, such as `"ap_ant ue batch"`. The
            names are `batch`, `ap`, `ue`, `ue_ant`, `ap_ant`, `time`, `subcarrier` and `re_im`. A
            name that is left out has size 1, and `1` stands for an axis of size 1. The axes
            `batch`, `time` and `subcarrier` are folded into B, in that order, unless `wideband`
            or `bound` makes samples of them. Brackets put several
            names on one axis, with the last varying fastest, as in `"(ap ap_ant) ue"`. A name
            that is repeated merges axes in the same order, as in `"ue ue ap ap_ant"` for cells and
            their users. The layout may also be one of the presets `"sionna"`, `"sionna-rt"`,
            `"deepmimo"`, `"quadriga"` and `"cell-free-book"`.
        **options: Any of the keyword arguments below.

    Keyword Args:
        sizes: A mapping from axis names to their sizes, such as `{"ap": 4}`. It must give all but
            one of the names within each pair of brackets. Any other size in it is checked.
        conjugate: Whether to conjugate the channels, because their source writes the received
            signal as hᴴw. The default is true for `"cell-free-book"`, and false otherwise.
        subcarriers: A count n. The channels and the true channels are multiplied by √n, and the
            error power by n. This undoes DeepMIMO's division by the square root of its number of
            subcarriers. By default nothing is scaled.
        wideband: Whether the subcarriers are the samples of one network, which share its budgets.
            Times stay in B. The noise and the budgets are both per subcarrier or both over the
            band, since only their ratio counts. By default each subcarrier is a network.
        subband: How many adjacent subcarriers share their precoders. It implies `wideband`.
        bound: "instantaneous", the default, or "hardening". Under hardening the samples are the
            subcarriers if `wideband` holds. Otherwise the whole batch is the draws of one network.
            Either way, a side input that is given for each sample must be the same in all.
        noise_power: Each UE's noise power in W, broadcast to [B, K]. The default is 1e-12, or 1
            for `"cell-free-book"`, whose channels are already divided by the noise.
        noise_power_dbm: The noise power in dBm, in place of `noise_power`. It is refused with
            `"cell-free-book"`.
        snr_db: The mean SNR in dB, as `describe` defines it. Each network gets the noise
            power that gives it this SNR, in place of `noise_power`.
        max_power: Each AP's power budget, broadcast to [B, I]. It is in W, or in mW for
            `"cell-free-book"`. The default is 1.
        max_power_dbm: The power budget in dBm, in place of `max_power`.
        max_antenna_power: Each antenna's limit, in the unit of `max_power` and broadcast to
            [B, I, M]. It may also be a list with one vector for each AP, of that AP's own length.
            By default there is none.
        max_antenna_power_dbm: That limit in dBm, in place of `max_antenna_power`.
        coherent: Which APs share a phase: False, True for all, or one integer per AP, equal within
            a group. All networks share it, so it has no layout. The default is False.
        weights: Each UE's weight in the weighted sum rate, broadcast to [B, K]. The default is 1.
        serving: A mask, broadcast to [B, I, K], that is true where AP i serves UE k. By default
            every AP serves every UE.
        cluster_size: A count L, in place of `serving`. Each UE is served by its L strongest APs.
        error_power: The variance of the error in each entry of estimated channels, broadcast to
            [B, I, K]. The default is 0, which means that the channels are known exactly.
        true_channels: The channels of which `channels` is an estimate, in the same layout. No
            method sees them, and they serve only to score the result. By default there are none.
        true_channels_imag: The variables or files with the imaginary part of `true_channels`, if
            that names a real part.

    Returns:
        A problem that always has a B axis. If `channels` is a tensor, the problem is on the same
        device, but gradients do not flow back to the tensor.

    Raises:
        InputError: If the layout does not fit the array, if a value is invalid, or if two options
            give the same quantity.
    """
    array = to_numpy(channels)
    if array.dtype.kind not in "biufcO":
        raise InputError(f"channels must hold numbers, not {array.dtype.name} values")
    with ExitStack() as files:
        found = with_sources_found(ImportOptions.of(options), layout, [], files)
        reader = ProblemReader(FoundChannels(Variable.from_array(array)), layout, found)
        problem = reader.read(0, reader.shape[0])
    return problem.to(channels.device) if isinstance(channels, torch.Tensor) else problem


class ProblemReader:
    """Reads any range of networks as a `Problem`, from channels that were found and their layout.

    Attributes:
        shape: (B, I, K, N, M) of all the networks.
        sampling: which rows of the channels make up a network, if it has samples.
        samples: the rows of each network.
        channels: the reader of the channels.
        truth: the reader of the true channels, if there are any.
        side_inputs: the other arguments of `Problem`, for all the networks.
    """

    def __init__(self, found: FoundChannels, layout: str, options: ImportOptions) -> None:
        self.found, self.layout, self.options = found, layout, options
        self.preset = preset_of(layout)
        self.channels, alternatives = _reader_for(found, layout, options)
        axes, (rows, *sizes) = self.channels.axes, self.channels.shape
        lengths = found.lengths or (1,) * found.files
        self.sampling = sampling_of(axes, options.keeps_subcarriers, options.bound, lengths)
        self.samples = 1 if self.sampling is None else self.sampling.samples
        self.shape = (rows // self.samples, *sizes)
        self.truth = true_channel_reader(found, layout, options, self.channels)
        from_matlab = self.channels.from_matlab
        with_parts = found.channels.form == "cell" or bool(found.lengths)
        sides = {
            name: SideValues(
                variable.read(),
                "named" if name in found.named else "stored",
                from_matlab,
                with_parts=with_parts,
                source=variable,
            )
            for name, variable in (found.stored | found.named).items()
            if name != "true_channels"
        }
        counts = None if self.channels.whole is None else self.channels.whole.ap_antennas
        self.side_inputs = arrange_side_inputs(
            sides, options, axes, self.preset, found.lengths, counts, self.sampling
        )
        self._sources = side_sources(sides, options)
        self._warn_of_ambiguity(alternatives)

    def read(self, first: int, end: int) -> Problem:
        """Read the networks from `first` to before `end`."""
        channels, sizes, _, ap_antennas, ue_antennas = self.channels.read(first, end, self.samples)
        if first == 0:
            warn_if_real(channels, self._advice_if_real(), self.found.name)
            self._check_for_impulse_response(channels, sizes)
        arguments = {
            name: select_networks(name, values, first, end, self.shape[0])
            for name, values in self.side_inputs.items()
        }
        if ap_antennas is not None:
            arguments |= {"ap_antennas": ap_antennas, "ue_antennas": ue_antennas}
        if self.truth is not None:
            arguments["true_channels"] = truth = self.truth.read(first, end, self.samples).channels
            if first == 0 and is_real(truth) and not is_real(channels):
                warn(
                    "the true channels are purely real; if the imaginary part is separate, give "
                    "--true-channels-imag"
                )
        readers = {"channels": self.channels, "true_channels": self.truth}
        rows = first * self.samples, end * self.samples
        sources = {name: reader.sources(*rows) for name, reader in readers.items() if reader}
        with naming_entries(self._sources | sources):
            return build_problem(channels, self.options, arguments, self.preset, self.sampling)

    def arranged(self, array: Any) -> Any:
        """Rearrange any array with the layout of the channels as [rows, I, K, N, M]."""
        found = replace(self.found, channels=Variable.from_array(array))
        reader, _ = _reader_for(found, self.layout, self.options)
        return reader.read(0, reader.shape[0]).channels

    def _warn_of_ambiguity(self, alternatives: dict[str, str]) -> None:
        networks, aps, ues, ue_antennas, ap_antennas = self.shape
        reading = f"B={networks}, I={aps}, K={ues}, N={ue_antennas} and M={ap_antennas}"
        groups, shape = self.channels.groups, self.found.channels.shape
        in_struct = "." in self.found.name and self.found.channels.form == "dense"
        leads = len(groups[0]) == 1 and groups[0][0] in ("ap", "ue", *BATCH_AXES)
        if in_struct and leads and len(shape) < len(groups) and self.layout not in PRESETS:
            # A single struct adds no axis, though the layout may have meant its first for it.
            rest = self.layout.partition(groups[0][0])[2].strip(" ,]")
            alternatives = {f"the struct is the only {groups[0][0]}": f'--layout "{rest}"'}
        if alternatives:
            advice = "; ".join(f"if {case}, use {flags}" for case, flags in alternatives.items())
            warn(f"the channels fit {self.layout!r} in several ways, and have {reading}; {advice}")
        unscaled = self.options.subcarriers is None and self.options.snr_db is None
        if self.layout == "deepmimo" and unscaled:
            warn(
                "DeepMIMO divides its channels by the square root of its subcarrier count, so as "
                "they stand the power is for the whole band and the noise for one subcarrier; "
                "set subcarriers to undo that"
            )

    def _advice_if_real(self) -> str | None:
        if (imag_candidate := self.found.imag_candidate) is not None:
            return f"if {imag_candidate} is their imaginary part, add --imag {imag_candidate}"
        return "is this one half of a (real, imag) pair?" if "sionna" in self.layout else None

    def _check_for_impulse_response(self, channels: Any, sizes: dict[str, int]) -> None:
        """Warn of delay taps, for which all subcarriers of the first drop must be read."""
        if sizes.get("subcarrier") != self.channels.sizes.get("subcarrier"):
            sizes = {"subcarrier": self.channels.sizes["subcarrier"]}
            if sizes["subcarrier"] * channels[0].nbytes > MAX_DROP_BYTES:
                return
            channels = self.channels.read(0, sizes["subcarrier"]).channels
        warn_of_impulse_response(channels, sizes, "sionna" in self.layout)


def true_channel_reader(
    found: FoundChannels, layout: str, options: ImportOptions, channels: ChannelReader
) -> ChannelReader | None:
    """A reader of the true channels, if there are any, which must match the `channels`."""
    truth = options.side_inputs.get("true_channels")
    if truth is None or is_source(truth):
        variable = (found.stored | found.named).get("true_channels")
        truth = None if variable is None else replace(found, channels=variable)
    elif not isinstance(truth, FoundChannels):
        truth = replace(found, channels=Variable.from_array(to_numpy(truth)))
    own_layout = options.layouts.get("true_channels")
    if truth is None:
        if own_layout is not None:
            raise InputError("true_channels_layout is given, but there is no true_channels")
        return None
    if own_layout is not None:
        merged = [name for group in layout_groups(own_layout) if group[1:] for name in group]
        known = totals(channels.axes)
        options = replace(options, sizes={name: known[name] for name in merged if name in known})
    try:
        reader, _ = _reader_for(truth, own_layout or layout, options)
    except InputError as error:
        raise InputError(f"in true_channels: {error}") from None
    if reader.shape != channels.shape:
        axis = next(at for at, size in enumerate(reader.shape) if size != channels.shape[at])
        with naming_source(reader.variable):
            raise InputError(
                f"true_channels has shape {shape_text(reader.variable.outline())}, but channels "
                f"has {shape_text(channels.variable.outline())}; by the layout, that makes "
                f"{reader.shape[axis]} and {channels.shape[axis]} along "
                f"{('batch', *LINK_AXES)[axis]}"
            )
    for name in BATCH_AXES[1:]:
        own, wanted = (each.sizes.get(name) for each in (reader, channels))
        if own and wanted and own != wanted:
            raise InputError(f"true_channels has {own} {name}s, but channels has {wanted}")
    return reader


def _reader_for(
    found: FoundChannels, layout: str, options: ImportOptions
) -> tuple[ChannelReader, dict[str, str]]:
    """A reader of channels in that layout, and the other readings that would fit them."""
    preset, variable = preset_of(layout), found.channels
    outline, from_matlab = variable.outline(), found.from_matlab or preset.from_matlab
    with naming_cells(variable, outline):
        array, axes, alternatives = preset.fit(outline, preset.layout, found)
        groups, sizes = parse_layout(axes), dict(options.sizes or {})
        return ChannelReader(variable, array, groups, sizes, from_matlab), alternatives
