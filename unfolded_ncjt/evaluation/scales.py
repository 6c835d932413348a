"""Fitting the scales and the text of a plot to a user's values and labels."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .series import Label, shown

CLOSE_SHARE = 0.05
"""Shares this near the reference's would merge with it on an even scale that holds a far one."""
LINE_LENGTH = 32


def wrapped(text: str, length: int = LINE_LENGTH) -> str:
    """Break long lines. The wrapping of matplotlib would parse what is between dollar signs."""
    return "\n".join(textwrap.fill(line, length) for line in text.splitlines())


def suits_logarithm(values: list[float]) -> bool:
    """Whether a logarithmic scale puts the closest two numbers over twice as far apart."""

    def least_gap(places: Any) -> float:
        return float(np.diff(np.sort(places)).min() / np.ptp(places))

    if len(values) < 3 or min(values) <= 0:
        return False
    return 2 * least_gap(values) < least_gap(np.log(np.array(values, float)))


def name_places(axes: Axes, labels: list[Label]) -> None:
    """Give each text label a strip of the axis, and slant them if they would collide."""
    names = [wrapped(shown(label), LINE_LENGTH // 2) for label in labels]
    longest = max(len(line) for name in names for line in name.splitlines())
    axes.set_xticks(range(len(names)), names)
    if longest * len(names) > LINE_LENGTH + 4:
        for text in axes.get_xticklabels():
            text.set(rotation=35, rotation_mode="anchor", horizontalalignment="right")
    axes.set_xticks(np.arange(len(names) + 1) - 0.5, minor=True)
    axes.grid(False, axis="x")
    axes.grid(True, which="minor", axis="x", alpha=0.3)


def stretch(axes: Axes, gaps: list[float]) -> None:
    """If some shares are close to 100% and some far, make the axis logarithmic in that gap."""
    if len({abs(gap) < CLOSE_SHARE for gap in gaps if gap}) < 2:
        return

    def height(share: Any) -> Any:
        return np.arcsinh(100 * (share - 1))

    axes.set_yscale("function", functions=(height, lambda y: 1 + np.sinh(y) / 100))
    low, high = axes.get_ylim()
    spacing, ticks = (height(high) - height(low)) / 14, [1.0]
    below = (0.99, 0.98, 0.95, 0.9, 0.8, 0.5, 0.25, 0)
    above = (1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 5, *np.logspace(1, 9, 9))
    for tick in (*below, *above):
        if low <= tick <= high and min(abs(height(tick) - height(t)) for t in ticks) > spacing:
            ticks.append(tick)
    axes.set_yticks(sorted(ticks))
    axes.set_ylabel(f"{axes.get_ylabel()},\nstretched near 100%")
