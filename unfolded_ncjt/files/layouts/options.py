"""The options of an import, and building the `Problem` that they describe."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ...core.problem import Problem
from ...core.serving import strongest_aps
from ...core.snr import with_snr
from ...support.checks import (
    InputError,
    as_tensor,
    require_choice,
    require_count,
    require_flag,
    warn,
)
from ..containers.variable import to_numpy
from .axes import AXES
from .plausibility import warn_of_implausible_snr
from .presets import Preset

ALTERNATIVES = (
    ("noise_power", "noise_power_dbm", "snr_db"),
    ("max_power", "max_power_dbm"),
    ("serving", "cluster_size"),
)
"""The options within each group give the same quantity, so only one of them may be used."""


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """The keyword arguments of `import_channels`, whose docstring explains each."""

    sizes: Mapping[str, int] | None = None
    conjugate: bool | None = None
    subcarriers: int | None = None
    noise_power: Any = None
    noise_power_dbm: Any = None
    snr_db: float | None = None
    max_power: Any = None
    max_power_dbm: Any = None
    weights: Any = None
    serving: Any = None
    cluster_size: int | None = None
    error_power: Any = None
    true_channels: Any = None

    def __post_init__(self) -> None:
        for alternatives in ALTERNATIVES:
            given = [name for name in alternatives if getattr(self, name) is not None]
            if len(given) > 1:
                raise InputError(f"give only one of {' and '.join(given)}")
        if not isinstance(self.sizes, Mapping | None):
            raise InputError(f"sizes must map axis names to sizes, not be {self.sizes!r}")
        for name, size in (self.sizes or {}).items():
            require_choice("axis in sizes", name, AXES)
            require_count(f"the size of {name}", size, 1)
        if self.conjugate is not None:
            require_flag("conjugate", self.conjugate)
        if self.subcarriers is not None:
            require_count("subcarriers", self.subcarriers, 1)

    def overrides(self, field: str) -> bool:
        """Whether an option takes the place of that argument of `Problem` in a file."""
        alternatives = next((names for names in ALTERNATIVES if field in names), (field,))
        return any(getattr(self, name, None) is not None for name in alternatives)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ImportOptions":
        """Check a user's options, and refuse an unknown name with a suggestion."""
        for name in options:
            require_choice("option", name, [field.name for field in dataclasses.fields(cls)])
        return cls(**options)


def build_problem(
    channels: NDArray[Any], options: ImportOptions, stored: dict[str, Any], preset: Preset
) -> Problem:
    """Make a problem from channels [B, I, K, N, M], in the preset's conventions and units.

    `stored` are the side inputs from a file, which `options` override.
    """

    def converted(values: Any) -> Any:
        if preset.conjugate if options.conjugate is None else options.conjugate:
            values = values.conj()
        return values if options.subcarriers is None else values * math.sqrt(options.subcarriers)

    channels = converted(channels)
    given = {
        "noise_power": _linear_power(
            "noise_power", options.noise_power, options.noise_power_dbm, preset
        ),
        "max_power": _linear_power("max_power", options.max_power, options.max_power_dbm, preset),
        "weights": options.weights,
        "serving": options.serving,
        "error_power": options.error_power,
        "true_channels": options.true_channels,
    }
    if options.cluster_size is not None:
        given["serving"] = strongest_aps(channels, options.cluster_size)
    arguments = stored | {name: value for name, value in given.items() if value is not None}
    if "true_channels" in arguments:
        arguments["true_channels"] = converted(to_numpy(arguments["true_channels"]))
    if "error_power" in arguments and options.subcarriers is not None:
        error = as_tensor("error_power", arguments["error_power"])
        arguments["error_power"] = error * options.subcarriers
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


def _linear_power(name: str, linear: Any, dbm: Any, preset: Preset) -> Any:
    """A power that was given either way, in W, or in mW if the preset is normalised."""
    if dbm is None:
        return linear
    if preset.normalised and name == "noise_power":
        raise InputError("this preset's channels are divided by the noise; drop noise_power_dbm")
    values = as_tensor(f"{name}_dbm", dbm)
    if values.is_complex():
        raise InputError(f"{name}_dbm must be real, not complex")
    return 10 ** (values.double() / 10 - (0 if preset.normalised else 3))
