"""Plausibility checks, for channels that can be solved but look like something else."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...problem.problem import Problem
from ...problem.snr import mean_snr_db
from ...support.checks import InputError, warn
from ..containers.container import Container
from .presets import IMPULSE_RESPONSE

PLAUSIBLE_SNR_DB = (-40, 70)
MAX_ENTRIES_CHECKED = 2**22
MIN_DECIBELS, MAX_DECIBELS = 10, 400
"""Levels in dB have a median beyond the first in size, and none is beyond the second."""
MIN_FLATNESS = 0.2
"""Flatness is (mean power)² / mean(power²) over the subcarriers. Rayleigh fading has about 0.5."""


def is_real(values: NDArray[Any]) -> bool:
    """Whether no entry has an imaginary part."""
    return not (values.dtype.kind == "c" and (values[:1].imag.any() or values.imag.any()))


def warn_if_real(channels: NDArray[Any], advice: str | None = None, name: str = "") -> None:
    """Warn of channels without an imaginary part, which are half of the data or else gains.

    `name` is that of their variable.
    """
    if not is_real(channels):
        return
    advice = advice or "if the imaginary part is separate, give --imag or name a re_im axis"
    if likeness := _likeness_to_decibels(channels.real.flat[:MAX_ENTRIES_CHECKED], name):
        advice = f"{likeness}. They are solved as amplitudes, so convert them and add the fading"
    warn(f"the channels are purely real; {advice}")


def _likeness_to_decibels(values: NDArray[Any], name: str) -> str | None:
    """Say how real values look like levels in dB, if they do.

    The real part of a channel has either sign and gathers around 0, which such levels do not.
    """
    values = values[np.isfinite(values) & (values != 0)].astype(float)
    if values.size == 0 or np.abs(values).max() > MAX_DECIBELS:
        return None
    middle, span = np.median(values), f"from {values.min():.4g} to {values.max():.4g}"
    is_one_sided = np.mean(np.sign(values) == np.sign(middle)) >= 0.9
    is_named_so = re.search(r"(dB|[_.]db|[_.]DB)m?($|_)", name) is not None
    if is_one_sided and middle >= MIN_DECIBELS:
        return f"{span}, they look like path losses or gains in dB"
    if is_named_so or (is_one_sided and middle <= -MIN_DECIBELS):
        return f"{span}, they look like gains in dB, whose amplitudes are 10^(gain/20)"
    return None


def warn_of_implausible_snr(problem: Problem) -> None:
    """Warn of a mean SNR that is far too low or high, which usually comes from wrong units."""
    snr_db = mean_snr_db(problem)
    if math.isnan(snr_db):
        warn("no UE receives a signal from a serving AP, so every rate will be zero")
    elif not PLAUSIBLE_SNR_DB[0] <= snr_db <= PLAUSIBLE_SNR_DB[1]:
        warn(
            f"the mean SNR is {snr_db:.0f} dB, which is not plausible; check the units of the "
            "noise and power (W, mW or dBm), and whether the channels include path loss"
        )


def warn_of_impulse_response(
    channels: NDArray[Any], sizes: Mapping[str, int], from_sionna: bool
) -> None:
    """Look for paths or taps on the time and subcarrier axes of channels [B, I, K, N, M]."""
    times, subcarriers = sizes.get("time", 1), sizes.get("subcarrier", 1)
    if subcarriers == 1 and (times == 1 or not from_sionna):
        return
    drops = channels.reshape(-1, times, subcarriers, *channels.shape[1:])
    drops = drops[: max(1, MAX_ENTRIES_CHECKED // drops[0].size)]
    drops = drops[:, : max(2, MAX_ENTRIES_CHECKED // drops[0, 0].size)]
    power = np.square(np.abs(drops), dtype=float).sum((-2, -1))
    if not np.isfinite(power).all():
        return
    # A link's power barely moves from one OFDM symbol to the next, but differs widely by path.
    strongest, weakest = power.sum(2).max(1), power.sum(2).min(1)
    if from_sionna and (strongest > 20 * weakest).sum() > (strongest > 0).sum() / 2:
        warn(f"most links vary by over 13 dB along the time axis. This may be {IMPULSE_RESPONSE}")
    elif _has_taps(np.moveaxis(power.sum(1), 1, -1), math.prod(channels.shape[-2:])):
        warn(
            "the power lies in few places of the subcarrier axis, as in an impulse response. If "
            "those are delay taps or paths, transform them to a frequency response first"
        )


def _has_taps(power: NDArray[Any], antennas: int) -> bool:
    """Whether the `power` [..., subcarriers] of the links looks like a power delay profile.

    It does if the median link has its power in few places, or if the profile that all links share
    has a peak far above its median. `antennas` is the number of antenna pairs in a link.
    """
    links = power[power.sum(-1) > 0]
    if len(links) == 0:
        return False
    profiles = links / links.mean(1, keepdims=True)
    shared = np.sort(profiles.mean(0))
    # The fewer the links and antennas, the more of a profile their fading leaves.
    steep = 3 + 60 / (len(links) * min(antennas, 4))
    flatness = np.median(1 / np.square(profiles).mean(1))
    return bool(flatness < MIN_FLATNESS or shared[-1] > steep * shared[(len(shared) - 1) // 2])


def refuse_impulse_response(container: Container, shape: tuple[int, ...]) -> None:
    """Refuse a Sionna array if its file also has a variable shaped like its path delays."""
    if len(shape) < 6:
        return
    *batch, rx, _, tx, _, paths, _ = shape
    for name, variable in container.variables.items():
        if variable.kind == "real" and variable.shape == (*batch, rx, tx, paths) and paths > 1:
            raise InputError(f"with the delays {name}, {container.path} holds {IMPULSE_RESPONSE}")
