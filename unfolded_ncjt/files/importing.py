"""From another tool's array, with its units, to a `Problem`."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.problem import Problem, link_gains, strongest_aps
from ..core.snr import mean_snr_db, with_snr
from ..support.checks import (
    InputError,
    as_tensor,
    require_choice,
    require_count,
    require_flag,
    warn,
)
from .arrays import to_numpy
from .layouts import AXES, arrange, parse
from .presets import PRESETS, Preset

PLAUSIBLE_SNR_DB = (-40, 70)


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """What a user says about channels that come without it. docs/channels.md explains each."""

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

    def __post_init__(self) -> None:
        for rivals in (
            ("noise_power", "noise_power_dbm", "snr_db"),
            ("max_power", "max_power_dbm"),
            ("serving", "cluster_size"),
        ):
            given = [name for name in rivals if getattr(self, name) is not None]
            if len(given) > 1:
                raise InputError(f"give only one of {' and '.join(given)}")
        if not isinstance(self.sizes, Mapping | None):
            raise InputError(f"sizes must map axis names to sizes, not be {self.sizes!r}")
        if self.conjugate is not None:
            require_flag("conjugate", self.conjugate)
        if self.subcarriers is not None:
            require_count("subcarriers", self.subcarriers, 1)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ImportOptions":
        """Check the names, too."""
        for name in options:
            require_choice("option", name, [field.name for field in dataclasses.fields(cls)])
        return cls(**options)


def import_channels(channels: Any, layout: str, **options: Any) -> Problem:
    """Make a problem from an array in another axis order.

    Args:
        channels: an array or tensor, a nested list of them, or a (real, imag) pair.
        layout: axis names such as "(ap ap_ant) ue batch", or a preset such as "sionna".
        **options: `sizes`, `conjugate`, `subcarriers`; `noise_power`, `noise_power_dbm` or
            `snr_db`; `max_power` or `max_power_dbm`; `weights`; `serving` or `cluster_size`.

    The result has a B axis, and is on the device of a tensor given, without its gradient.
    """
    problem = build_problem(to_numpy(channels), layout, ImportOptions.of(options), {}, False)
    return problem.to(channels.device) if isinstance(channels, torch.Tensor) else problem


def build_problem(
    array: NDArray[Any],
    layout: str,
    options: ImportOptions,
    stored: dict[str, Any],
    from_matlab: bool,
) -> Problem:
    """Arrange `array`, and complete it from `options` and the `stored` Problem arguments."""
    if not isinstance(layout, str):
        raise InputError(f"layout must be axis names or a preset, not {layout!r}")
    if layout.replace("-", "").replace("_", "").isalpha():
        require_choice("layout preset or axis", layout, [*PRESETS, *AXES])
    if array.dtype.kind not in "biufcO":
        raise InputError(f"channels must hold numbers, not {array.dtype.name} values")
    preset = PRESETS.get(layout) or Preset(layout)
    array, axes = preset.adapt(array, preset.layout)
    channels, ap_antennas, ue_antennas = arrange(
        array, parse(axes), options.sizes or {}, from_matlab or preset.from_matlab
    )
    if layout == "deepmimo" and options.subcarriers is None and options.snr_db is None:
        warn(
            "DeepMIMO divides its channels by the square root of its subcarrier count, so as they "
            "stand the power is for the whole band and the noise for one subcarrier; "
            "set subcarriers to undo that"
        )
    if ap_antennas is not None:
        stored = stored | {"ap_antennas": ap_antennas, "ue_antennas": ue_antennas}
    if from_matlab:
        stored = _matlab_vectors(stored, channels.shape)
    return complete(channels, options, stored, preset)


def complete(
    channels: NDArray[Any], options: ImportOptions, stored: dict[str, Any], preset: Preset
) -> Problem:
    """Add noise, power, weights and serving sets. `options` override the `stored` ones."""
    if preset.conjugate if options.conjugate is None else options.conjugate:
        channels = channels.conj()
    if options.subcarriers is not None:
        channels = channels * math.sqrt(options.subcarriers)
    given = {
        "noise_power": _linear("noise_power", options.noise_power, options.noise_power_dbm, preset),
        "max_power": _linear("max_power", options.max_power, options.max_power_dbm, preset),
        "weights": options.weights,
        "serving": options.serving,
    }
    if options.cluster_size is not None:
        given["serving"] = strongest_aps(channels, options.cluster_size)
    arguments = stored | {name: value for name, value in given.items() if value is not None}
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
    _warn_of_absurd_snr(problem)
    return problem


def describe(problem: Problem) -> str:
    """What a problem holds, in two lines: its sizes, then its noise, power and mean SNR."""
    networks, aps, ues, _, _ = problem.shape

    def span(values: torch.Tensor) -> str:
        low, high = values.detach().min().item(), values.detach().max().item()
        return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"

    snr_db = mean_snr_db(problem)
    silent = int((link_gains(problem.channels).sum(-2) == 0).sum())
    return (
        f"B={networks} networks, I={aps} APs, K={ues} UEs, N={span(problem.ue_antennas)} UE "
        f"antennas, M={span(problem.ap_antennas)} AP antennas, "
        f"{str(problem.channels.dtype).removeprefix('torch.')}\n"
        f"noise power {span(problem.noise_power)}, max power {span(problem.max_power)}, "
        f"serving APs per UE {span(problem.serving.sum(-2))}, "
        + ("no UE hears anything" if math.isnan(snr_db) else f"mean SNR {snr_db:.1f} dB")
        + (f"; {silent} of {networks * ues} UEs have no channel at all" if silent else "")
    )


def _linear(name: str, linear: Any, dbm: Any, preset: Preset) -> Any:
    """A power in the unit that the channels assume: W, or mW where they are normalised."""
    if dbm is None:
        return linear
    if preset.normalised and name == "noise_power":
        raise InputError("this preset's channels are divided by the noise; drop noise_power_dbm")
    values = as_tensor(f"{name}_dbm", dbm)
    if values.is_complex():
        raise InputError(f"{name}_dbm must be real, not complex")
    return 10 ** (values.double() / 10 - (0 if preset.normalised else 3))


def _matlab_vectors(stored: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """MATLAB has no 1-D arrays: read a column as one value per UE or AP where that is clear."""
    networks, aps, ues = shape[:3]
    fixed = dict(stored)
    for name, length in (("noise_power", ues), ("weights", ues), ("max_power", aps)):
        if length > 1 and name in stored and stored[name].shape == (length, 1):
            if length == networks:
                raise InputError(
                    f"{name} is a column of {length}, which fits the networks too; "
                    "save it as a row, or as a full matrix with one row per network"
                )
            fixed[name] = stored[name].T
    for name in {"ap_antennas", "ue_antennas"} & stored.keys():
        fixed[name] = np.ravel(stored[name])
    return fixed


def _warn_of_absurd_snr(problem: Problem) -> None:
    snr_db = mean_snr_db(problem)
    if math.isnan(snr_db):
        warn("no UE hears a serving AP, so every rate will be zero")
    elif not PLAUSIBLE_SNR_DB[0] <= snr_db <= PLAUSIBLE_SNR_DB[1]:
        warn(
            f"the mean SNR is {snr_db:.0f} dB, which is not plausible; check the units of the "
            "noise and power (W, mW or dBm), and whether the channels include path loss"
        )
