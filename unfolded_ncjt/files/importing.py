"""From another tool's array, with its units, to a `Problem`."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.problem import Problem, has_error, link_gains, strongest_aps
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
from .layouts import AXES, BATCH_AXES, Groups, arrange, parse
from .presets import PRESETS, Preset

PLAUSIBLE_SNR_DB = (-40, 70)


class InLayout(NamedTuple):
    """Values per link, whose axes are in the order of the channels' layout."""

    values: NDArray[Any]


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
    error_power: Any = None
    true_channels: Any = None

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
            `snr_db`; `max_power` or `max_power_dbm`; `weights`; `serving` or `cluster_size`;
            `error_power`, and `true_channels` in the same layout.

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
    sizes, drops_axes = options.sizes or {}, from_matlab or preset.from_matlab
    array, axes = preset.adapt(array, preset.layout)
    channels, ap_antennas, ue_antennas = arrange(array, parse(axes), sizes, drops_axes)
    truth = stored.get("true_channels") if options.true_channels is None else options.true_channels
    if truth is not None:
        truth, its_axes = preset.adapt(to_numpy(truth), preset.layout)
        truth = _arranged("true_channels", truth, parse(its_axes), sizes, drops_axes)
        options = dataclasses.replace(options, true_channels=truth)
    if isinstance(options.error_power, InLayout):
        error = _errors_by_link(options.error_power.values, axes, channels.shape, drops_axes)
        options = dataclasses.replace(options, error_power=error)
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


def _arranged(
    name: str, array: NDArray[Any], groups: Groups, sizes: Mapping[str, int], from_matlab: bool
) -> NDArray[Any]:
    try:
        return arrange(array, groups, sizes, from_matlab).channels
    except InputError as error:
        raise InputError(f"in {name}: {error}") from None


def _errors_by_link(
    values: NDArray[Any], axes: str, shape: tuple[int, ...], from_matlab: bool
) -> NDArray[Any]:
    """[B, I, K], from the axes of the channels less those of antennas, and perhaps of networks."""
    if values.size == 1:
        return values.reshape(())
    sizes = {"ap": shape[1], "ue": shape[2]}

    def in_axes(names: tuple[str, ...]) -> NDArray[Any]:
        kept = [tuple(name for name in group if name in names) for group in parse(axes)]
        return _arranged("error_power", values, list(filter(None, kept)), sizes, from_matlab)

    one_network = values.size == shape[1] * shape[2] and shape[0] > 1
    return in_axes(("ap", "ue") if one_network else ("ap", "ue", *BATCH_AXES))[..., 0, 0]


def complete(
    channels: NDArray[Any], options: ImportOptions, stored: dict[str, Any], preset: Preset
) -> Problem:
    """Add noise, power, weights and serving sets. `options` override the `stored` ones."""

    def converted(values: Any) -> Any:
        if preset.conjugate if options.conjugate is None else options.conjugate:
            values = values.conj()
        return values if options.subcarriers is None else values * math.sqrt(options.subcarriers)

    channels = converted(channels)
    given = {
        "noise_power": _linear("noise_power", options.noise_power, options.noise_power_dbm, preset),
        "max_power": _linear("max_power", options.max_power, options.max_power_dbm, preset),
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
    _warn_of_absurd_snr(problem)
    return problem


def describe(problem: Problem) -> str:
    """What a problem holds, in two lines: its sizes, then its noise, power and mean SNR.

    A third line tells of estimated channels.
    """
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
        + _estimates_text(problem)
    )


def _estimates_text(problem: Problem) -> str:
    if not has_error(problem) and problem.true_channels is None:
        return ""
    entries = problem.ap_antennas[:, None] * problem.ue_antennas
    error = problem.error_power.detach() * entries
    total = (error + link_gains(problem.channels))[problem.serving]
    nmse = (error[problem.serving] / total).nanmean().nan_to_num()
    truth = "unknown" if problem.true_channels is None else "known"
    return f"\nestimates with a mean NMSE of {nmse:.3g} on the serving links; the truth is {truth}"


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
