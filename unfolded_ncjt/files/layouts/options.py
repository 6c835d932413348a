"""The options of an import, and building the `Problem` that they describe."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...network.samples import BOUNDS
from ...problem.problem import SAMPLE_OPTIONS, Problem
from ...problem.serving import strongest_aps
from ...problem.snr import with_snr
from ...support.checks import (
    InputError,
    as_tensor,
    require_choice,
    require_count,
    require_flag,
    warn,
)
from ..containers.paths import is_source
from ..containers.variable import Variable, to_numpy
from .ap_inputs import arrange_antenna_limits, arrange_groups
from .axes import AXES, Axes
from .culprits import naming_source
from .found import SideValues
from .plausibility import warn_of_implausible_snr
from .presets import Preset
from .sampling import Sampling, for_each_network
from .side_axes import arrange_side_input
from .side_inputs import OPTION_NAMES, SIDE_INPUTS, flag_of, quantity_of, spellings

SAMPLE_SETTINGS = ("wideband", *SAMPLE_OPTIONS)
SETTINGS = (
    *("sizes", "conjugate", "subcarriers", "snr_db", "cluster_size", "true_channels_imag"),
    *SAMPLE_SETTINGS,
)
LAYOUT_OPTIONS = {f"{quantity}_layout": quantity for quantity in SIDE_INPUTS}


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """The keyword arguments of `import_channels`, whose docstring explains each.

    Attributes:
        side_inputs: the side inputs that were given, by the names of their options.
        layouts: the layout of each side input for which one was stated.
    """

    sizes: Mapping[str, int] | None = None
    conjugate: bool | None = None
    subcarriers: int | None = None
    snr_db: float | None = None
    cluster_size: int | None = None
    true_channels_imag: Any = None
    wideband: bool | None = None
    subband: int | None = None
    bound: str | None = None
    side_inputs: dict[str, Any] = field(default_factory=dict)
    layouts: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for quantity in SIDE_INPUTS:
            if len(given := self._ways_given(quantity)) > 1:
                raise InputError(f"give only one of {' and '.join(given)}")
        for quantity, layout in self.layouts.items():
            if not isinstance(layout, str):
                raise InputError(f"{quantity}_layout must be axis names, not {layout!r}")
        if not isinstance(self.sizes, Mapping | None):
            raise InputError(f"sizes must map axis names to sizes, not be {self.sizes!r}")
        for name, size in (self.sizes or {}).items():
            require_choice("axis in sizes", name, AXES)
            require_count(f"the size of {name}", size, 1)
        if self.conjugate is not None:
            require_flag("conjugate", self.conjugate)
        if self.subcarriers is not None:
            require_count("subcarriers", self.subcarriers, 1)
        if self.wideband is not None:
            require_flag("wideband", self.wideband)
        if self.subband is not None:
            require_count("subband", self.subband, 1)
            if self.wideband is not None and not self.wideband:
                raise InputError("subband implies wideband, which is given as False")
        if self.bound is not None:
            require_choice("bound", self.bound, BOUNDS)

    @property
    def keeps_subcarriers(self) -> bool:
        """Whether the subcarriers are to be the samples of a network."""
        return bool(self.wideband) or self.subband is not None

    @property
    def given(self) -> frozenset[str]:
        """The side inputs for which an option takes the place of what a file stores."""
        return frozenset(
            [*filter(self._ways_given, SIDE_INPUTS), *map(quantity_of, self.side_inputs)]
        )

    def _ways_given(self, quantity: str) -> list[str]:
        other = SIDE_INPUTS[quantity].replaced_by
        names = [name for name in spellings(quantity) if name in self.side_inputs]
        return [*names, other] if other and getattr(self, other) is not None else names

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ImportOptions":
        """Check a user's options, and refuse an unknown name with a suggestion."""
        for name in options:
            require_choice("option", name, [*SETTINGS, *OPTION_NAMES, *LAYOUT_OPTIONS])
        given = {name: value for name, value in options.items() if value is not None}
        return cls(
            **{name: given[name] for name in SETTINGS if name in given},
            side_inputs={name: given[name] for name in OPTION_NAMES if name in given},
            layouts={LAYOUT_OPTIONS[name]: given[name] for name in LAYOUT_OPTIONS if name in given},
        )


def arrange_side_inputs(
    found: Mapping[str, SideValues],
    options: ImportOptions,
    axes: Axes,
    preset: Preset,
    lengths: Sequence[int] = (),
    ap_antennas: Any = None,
    sampling: Sampling | None = None,
) -> dict[str, Any]:
    """Turn all side inputs but the true channels into arguments of `Problem`, in its units.

    They are those `found` next to the channels, which have `axes`, and those of the `options`.
    `ap_antennas` are the antenna counts of channels that came in cells of unequal sizes.
    """
    given = {
        name: value if isinstance(value, SideValues) else SideValues(value, "option")
        for name, value in options.side_inputs.items()
        if not is_source(value)
    }
    sides = {name: side for name, side in {**found, **given}.items() if name != "true_channels"}
    for quantity in options.layouts.keys() - {"true_channels", *map(quantity_of, sides)}:
        raise InputError(f"{quantity}_layout is given, but there is no {quantity}")
    if preset.normalised and "noise_power_dbm" in sides:
        reason = "this preset's channels are divided by the noise"
        if sides.pop("noise_power_dbm").origin != "stored":
            raise InputError(f"{reason}; drop noise_power_dbm")
        warn(f"{reason}, so the file's noise_power_dbm is ignored")
    arguments: dict[str, Any] = {}
    if "coherent" in sides:
        with naming_source(sides["coherent"].source):
            arguments["coherent"] = arrange_groups(sides.pop("coherent"), axes)
    for name in sorted(sides):  # the antenna counts come first, and a power before its twin in dBm
        quantity = quantity_of(name)
        layout = options.layouts.get(quantity)
        side = sides[name]
        arrange = partial(arrange_side_input, name, side, layout=layout, lengths=lengths)
        if quantity == "max_antenna_power":
            counts = arguments.get("ap_antennas") if ap_antennas is None else ap_antennas
            arrange = partial(arrange_antenna_limits, name, side, **arrange.keywords)
            arrange = partial(arrange, ap_antennas=counts)
        with naming_source(side.source):
            if sampling is None:
                values = arrange(axes)
            else:
                in_cells = isinstance(side.values, np.ndarray) and side.values.dtype == object
                values = for_each_network(name, arrange, axes, sampling, in_cells)
            if name != quantity:
                values = _linear_power(name, values, preset)
        if quantity not in arguments:
            arguments[quantity] = values
        elif not np.allclose(to_numpy(values), arguments[quantity], rtol=1e-3, atol=0):
            warn(
                f"the file has both {quantity} and {name}, which disagree; {quantity} is used, "
                f"unless you name the other with {flag_of(name)}"
            )
    return arguments


def side_sources(
    found: Mapping[str, SideValues], options: ImportOptions
) -> dict[str, Iterable[Variable]]:
    """The variable that each side input was read from, by the name under which it was given."""
    given = {name: x for name, x in options.side_inputs.items() if isinstance(x, SideValues)}
    return {name: [side.source] for name, side in {**found, **given}.items() if side.source}


def build_problem(
    channels: NDArray[Any],
    options: ImportOptions,
    side_inputs: dict[str, Any],
    preset: Preset,
    sampling: Sampling | None = None,
) -> Problem:
    """Make a problem from channels [B, I, K, N, M], in the preset's conventions and units.

    `side_inputs` are the other arguments of `Problem`, with its axes. With a `sampling`, the
    channels and the true channels have a row for each sample.
    """

    def converted(values: Any) -> Any:
        if sampling is not None:
            values = values.reshape(-1, sampling.samples, *values.shape[-4:])
        if preset.conjugate if options.conjugate is None else options.conjugate:
            values = values.conj()
        return values if options.subcarriers is None else values * math.sqrt(options.subcarriers)

    channels = converted(channels)
    stated = {name: getattr(options, name) for name in SAMPLE_OPTIONS}
    arguments = side_inputs | {name: x for name, x in stated.items() if x is not None}
    if options.cluster_size is not None:
        arguments["serving"] = strongest_aps(channels, options.cluster_size)
    if "true_channels" in arguments:
        arguments["true_channels"] = converted(to_numpy(arguments["true_channels"]))
    if "error_power" in arguments and options.subcarriers is not None:
        error = as_tensor("error_power", arguments["error_power"])
        arguments["error_power"] = error * options.subcarriers
    limit = to_numpy(arguments.get("max_antenna_power"))
    if limit.shape == () and limit == math.inf:  # this is how an option removes a file's limits
        del arguments["max_antenna_power"]
    if preset.normalised:
        arguments.setdefault("noise_power", 1.0)
    if options.snr_db is not None:
        arguments["noise_power"] = 1e100  # until it is set below; passes the check at any scale
    problem = Problem(channels, **arguments)
    if options.snr_db is not None:
        problem = with_snr(problem, options.snr_db)
    elif "noise_power" not in arguments:
        warn("no noise power or SNR was given, so the noise power is the default, 1e-12")
    if preset.normalised and "max_power" not in arguments:
        warn("powers are in mW with this preset and none was given, so each AP has 1 mW")
    warn_of_implausible_snr(problem)
    return problem


def _linear_power(name: str, dbm: Any, preset: Preset) -> Any:
    """Turn a power in dBm into W, or into mW if the preset is normalised."""
    values = as_tensor(name, dbm)
    if values.is_complex():
        raise InputError(f"{name} must be real, not complex")
    return 10 ** (values.double() / 10 - (0 if preset.normalised else 3))
