"""The axis orders and conventions of other tools."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.checks import InputError, warn
from .layouts import rank, shape_text

Adapter = Callable[[NDArray[Any], str], tuple[NDArray[Any], str]]
IMPULSE_RESPONSE = (
    "an impulse response (a, tau), whose paths would be read as OFDM symbols; pass the frequency "
    "response, from cir_to_ofdm_channel or paths.cfr"
)


@dataclass(frozen=True)
class Preset:
    """How one tool writes channels.

    Attributes:
        layout: its axes.
        adapt: checks the array for the tool's traps, and fits the layout to the form it came in.
        conjugate: the tool writes hᴴw rather than H x.
        normalised: its channels are divided by the noise, with powers in mW.
        from_matlab: trailing axes of size 1 may be missing, whatever file it came through.
    """

    layout: str
    adapt: Adapter = lambda array, layout: (array, layout)
    conjugate: bool = False
    normalised: bool = False
    from_matlab: bool = False


def _sionna(array: NDArray[Any], layout: str) -> tuple[NDArray[Any], str]:
    """Take a complex array or a (real, imag) pair, and look out for an impulse response."""
    axes = len(layout.split())
    if array.dtype == object:
        parts = list(array.flat)
        if len(parts) == 2 and all(
            p.dtype.kind == "f" and p.shape == parts[0].shape for p in parts
        ):
            array = np.stack(parts)
        elif len(parts) == 2 and rank(parts[0]) > rank(parts[1]):
            raise InputError(f"channels is {IMPULSE_RESPONSE}")
        else:
            raise InputError(f"channels is {shape_text(array)}, not one array or (real, imag)")
    if array.dtype.kind != "c" and array.ndim == axes + 1 and len(array) == 2:
        layout, power = f"re_im {layout}", np.square(array, dtype=float).sum(0)
    elif array.ndim == axes:
        power = np.square(np.abs(array), dtype=float)
        if array.dtype.kind != "c":
            warn("these Sionna channels are real: is this one half of a (real, imag) pair?")
    else:
        return array, layout
    # A link's power barely moves from one OFDM symbol to the next, but differs widely by path.
    by_symbol = power.sum((-5, -3, -1)) if power.size else np.zeros((1, 1))
    strongest, weakest = by_symbol.max(-1), by_symbol.min(-1)
    if (strongest > 20 * weakest).sum() > (strongest > 0).sum() / 2:
        warn(f"most links vary by over 13 dB along the time axis. This may be {IMPULSE_RESPONSE}")
    return array, layout


def _deepmimo(array: NDArray[Any], layout: str) -> tuple[NDArray[Any], str]:
    """One base station may come without the list, and a list may have a last axis of times."""
    if array.dtype != object and array.ndim == 4:
        return array, layout.removeprefix("ap ")
    if array.dtype == object and array.ndim == 2 and 1 in array.shape:  # a list, in MATLAB
        array = array.reshape(-1)
    timed = array.dtype == object and array.ndim == 1 and rank(array) == 6
    return array, f"{layout} time" if timed else layout


PRESETS = {
    "sionna": Preset("batch ue ue_ant ap ap_ant time subcarrier", _sionna),
    "sionna-rt": Preset("ue ue_ant ap ap_ant time subcarrier", _sionna),
    "deepmimo": Preset("ap ue ue_ant ap_ant subcarrier", _deepmimo),
    "quadriga": Preset("ue ap ue_ant ap_ant subcarrier time", from_matlab=True),
    "cell-free-book": Preset(
        "(ap ap_ant) batch ue", conjugate=True, normalised=True, from_matlab=True
    ),
}
