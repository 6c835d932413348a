"""Rewording the places that the library's messages count from 0, for MATLAB's callers.

A bad entry of an array has its subscripts already, since the arrays arrive in .mat files.
"""

import re
from functools import partial

import numpy as np

from ..files.containers.variable import subscript
from ..files.layouts.axes import BATCH_AXES, LINK_AXES, Axes
from ..files.layouts.readings import parts_named
from ..files.layouts.side_inputs import SIDE_INPUTS

WORDS = {
    "batch": "network",
    "sample": "sample",
    "subband": "subband",
    "ap": "AP",
    "ue": "UE",
    "ue_ant": "UE antenna",
    "ap_ant": "AP antenna",
    "stream": "stream",
}
INDEXED = {name: ("batch", *side.axes) for name, side in SIDE_INPUTS.items()} | {
    "channels": ("batch", *LINK_AXES),
    "start": ("batch", "ap", "ue", "ap_ant", "stream"),
    "coherent": ("ap",),
    "ap_antennas": ("ap",),
    "ue_antennas": ("ue",),
    "min_rates": ("batch", "ue"),
    "max_streams": ("batch", "ue"),
    "circuit_power": ("batch", "ap"),
    "amplifier_efficiency": ("batch", "ap"),
    "streams": ("batch", "ap", "ue"),
    "the stream count of start": ("batch", "ap", "ue"),
    "the sum over serving APs of streams": ("batch", "ue"),
    "the sum over serving APs of the stream count of start": ("batch", "ue"),
    "the SNR in dB of link": ("batch", "ap", "ue"),
}
"""The axes of all that `refuse_where` may index. Leading ones may be missing, as they broadcast."""
ELEMENT = rf"\b({'|'.join(INDEXED)})\[(\d+(?:, \d+)*)\](?= is \S+, but)"
NUMBERED = {
    r"(?<=the first is )UE (\d+)(?= of network \d+\. They)": "ue",
    r"(?<= of )network (\d+)(?=\. They| overflow)": "batch",
    r"(?<= in )network (\d+(?:, \d+)*)(?=(?:, \.\.\.)?, where)": "batch",
    r"(?<= values for )AP (\d+)": "ap",
}
"""The sentences that give numbers. The patterns are narrow, since a path may hold such words."""


def from_one(message: str, axes: Axes) -> str:
    """The message with its places counted from 1, along the `axes` of the caller's networks."""
    for pattern, axis in NUMBERED.items():
        message = re.sub(pattern, partial(_numbered, axes, axis), message)
    return re.sub(ELEMENT, partial(_element, axes), message)


def _numbered(axes: Axes, axis: str, match: re.Match[str]) -> str:
    return _named(axes, axis, *map(int, match[1].split(",")))


def _element(axes: Axes, match: re.Match[str]) -> str:
    name, index = match[1], list(map(int, match[2].split(",")))
    own = INDEXED[name]
    if len(index) > len(own):
        own = ("batch", "subband" if name == "start" else "sample", *own[1:])
    places = map(partial(_named, axes), own[-len(index) :], index)
    return f"{name.removesuffix(' of link')} at {', '.join(places)}"


def _named(axes: Axes, axis: str, *numbers: int) -> str:
    """Such as "UE 3", or "UE (1,3)" if the UEs have several axes."""
    parts = parts_named(axes, BATCH_AXES if axis == "batch" else [axis])
    if len(parts) < 2:
        return f"{WORDS[axis]} {', '.join(str(number + 1) for number in numbers)}"
    places = np.transpose(np.unravel_index(numbers, [part.size for part in parts]))
    in_order = places[:, np.argsort([part.place for part in parts])]
    return f"{WORDS[axis]} {', '.join(subscript(place, True) for place in in_order)}"
