"""From another tool's array, with its layout and its units, to a `Problem`."""

from typing import Any

import torch

from ...core.problem import Problem
from ...support.checks import InputError, require_choice, warn
from ..containers.variable import Variable, to_numpy
from .axes import AXES, BATCH_AXES, parse
from .finding import Found
from .options import ImportOptions, complete
from .plausibility import warn_if_real, warn_of_impulse_response
from .presets import PRESETS, Given, Preset
from .side_inputs import arrange_error_power, column_to_row, select_networks, side_input_from_cells
from .slicing import Networks, outline

LARGEST_DROP = 2**27
"""The most bytes that are read just to look for an impulse response."""


def import_channels(channels: Any, layout: str, **options: Any) -> Problem:
    """Make a problem from an array in another axis order.

    Args:
        channels: an array or tensor, a nested list of them, or a (real, imag) pair.
        layout: axis names such as "(ap ap_ant) ue batch", or a preset such as "sionna".
        **options: `sizes`, `conjugate`, `subcarriers`; `noise_power`, `noise_power_dbm` or
            `snr_db`; `max_power` or `max_power_dbm`; `weights`; `serving` or `cluster_size`;
            `error_power`, and `true_channels` in the same layout.

    The result has a B axis, and is on the device of a tensor given, without its gradient.
    """
    array = to_numpy(channels)
    if array.dtype.kind not in "biufcO":
        raise InputError(f"channels must hold numbers, not {array.dtype.name} values")
    imported = Imported(Found(Variable.holding(array)), layout, ImportOptions.of(options))
    problem = imported.read(0, imported.shape[0])
    return problem.to(channels.device) if isinstance(channels, torch.Tensor) else problem


def preset_of(layout: Any) -> Preset:
    """The preset of that name, or a plain one with those axes."""
    if not isinstance(layout, str):
        raise InputError(f"layout must be axis names or a preset, not {layout!r}")
    if layout.replace("-", "").replace("_", "").isalpha():
        require_choice("layout preset or axis", layout, [*PRESETS, *AXES])
    return PRESETS.get(layout) or Preset(layout)


class Imported:
    """Channels in a layout, of which any run of networks can be read. `shape` is that of all."""

    def __init__(self, found: Found, layout: str, options: ImportOptions) -> None:
        self.found, self.layout, self.options = found, layout, options
        self.preset = preset_of(layout)
        self.drops_axes = found.from_matlab or self.preset.from_matlab
        self.channels, others = self._networks(found.channels)
        self.shape = self.channels.shape
        self.truth = self._truth()
        self.stored = self._stored()
        self._warn_of_doubts(others)

    def read(self, first: int, end: int) -> Problem:
        """The networks from `first` to before `end`."""
        channels, sizes, ap_antennas, ue_antennas = self.channels.read(first, end)
        if first == 0:
            warn_if_real(channels, self._advice_if_real())
            self._look_at_first_drop(channels, sizes)
        stored = {
            name: select_networks(name, values, first, end, self.shape[0])
            for name, values in self.stored.items()
        }
        if ap_antennas is not None:
            stored |= {"ap_antennas": ap_antennas, "ue_antennas": ue_antennas}
        given = {
            name: select_networks(name, values, first, end, self.shape[0])
            for name, values in vars(self.options).items()
        }
        given["true_channels"] = self.truth and self.truth.read(first, end).channels
        return complete(channels, ImportOptions(**given), stored, self.preset)

    def _networks(self, variable: Variable) -> tuple[Networks, dict[str, str]]:
        given = Given(outline(variable), self.found.from_matlab, self.found.name)
        array, axes, others = self.preset.fit(given, self.preset.layout)
        groups, sizes = parse(axes), dict(self.options.sizes or {})
        return Networks(variable, array, groups, sizes, self.drops_axes), others

    def _truth(self) -> Networks | None:
        given = self.options.true_channels
        variable = (self.found.stored | self.found.named).get("true_channels")
        if given is not None:
            variable = Variable.holding(to_numpy(given))
        if variable is None:
            return None
        try:
            truth, _ = self._networks(variable)
        except InputError as error:
            raise InputError(f"in true_channels: {error}") from None
        truth.require_shape_of(self.channels)
        return truth

    def _stored(self) -> dict[str, Any]:
        """What the file has and no option overrides, with the axes that `Problem` takes."""
        groups, stored = self.channels.groups, {}
        for name, variable in (self.found.stored | self.found.named).items():
            if name == "true_channels" or self.options.overrides(name):
                continue
            values = variable.read()
            if values.dtype == object:
                values = side_input_from_cells(name, values, groups, self.shape, self.drops_axes)
            elif name == "error_power" and name in self.found.named:
                values = arrange_error_power(values, groups, self.shape, self.drops_axes)
            elif self.drops_axes:
                values = column_to_row(name, values, self.shape)
            stored[name] = values
        return stored

    def _warn_of_doubts(self, others: dict[str, str]) -> None:
        networks, aps, ues, ue_antennas, ap_antennas = self.shape
        reading = f"B={networks}, I={aps}, K={ues}, N={ue_antennas} and M={ap_antennas}"
        groups, shape = self.channels.groups, self.found.channels.shape
        in_struct = "." in self.found.name and self.found.channels.form == "dense"
        leads = len(groups[0]) == 1 and groups[0][0] in ("ap", "ue", *BATCH_AXES)
        if in_struct and leads and len(shape) < len(groups) and self.layout not in PRESETS:
            lone = f"the struct is the only {groups[0][0]}"
            others = {lone: f'--layout "{self.layout.partition(groups[0][0])[2].strip(" ,]")}"'}
        if others:
            advice = "; ".join(f"if {case}, use {flags}" for case, flags in others.items())
            warn(f"the channels fit {self.layout!r} in several ways, and have {reading}; {advice}")
        if self.layout == "deepmimo" and self.options.subcarriers is self.options.snr_db is None:
            warn(
                "DeepMIMO divides its channels by the square root of its subcarrier count, so as "
                "they stand the power is for the whole band and the noise for one subcarrier; "
                "set subcarriers to undo that"
            )

    def _advice_if_real(self) -> str | None:
        if (twin := self.found.twin) is not None:
            return f"if {twin} is their imaginary part, add --imag {twin}"
        return "is this one half of a (real, imag) pair?" if "sionna" in self.layout else None

    def _look_at_first_drop(self, channels: Any, sizes: dict[str, int]) -> None:
        """Where only some networks were read, it takes all subcarriers of a drop to see taps."""
        if sizes.get("subcarrier") != self.channels.sizes.get("subcarrier"):
            sizes = {"subcarrier": self.channels.sizes["subcarrier"]}
            if sizes["subcarrier"] * channels[0].nbytes > LARGEST_DROP:
                return
            channels = self.channels.read(0, sizes["subcarrier"]).channels
        warn_of_impulse_response(channels, sizes, "sionna" in self.layout)
