"""Timing two pieces of work in turns and taking their ratio, since a machine's speed drifts."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tests import textbook

Work = Callable[[], Any]
SETTLING_SECONDS = 0.15
"""NumPy's and torch's idle threads spin for a while, and would slow the other side down."""
NETWORK = textbook.draw(np.random.default_rng(0), snr_db=10)


def baseline(iterations: int = 30) -> None:
    """Run the textbook solver on one of the paper's networks."""
    textbook.lsa(*NETWORK, iterations=iterations)


def in_turns(work: Work, other: Work = baseline, turns: int = 7) -> tuple[float, float]:
    """Return the median seconds of `work`, and the median of its time over that of the `other`."""
    pairs = [(warm_seconds(work), warm_seconds(other)) for _ in range(turns)]
    return statistics.median(a for a, _ in pairs), statistics.median(a / b for a, b in pairs)


def relative_time(work: Work, turns: int = 9) -> float:
    """Return the time of `work` over that of 30 textbook iterations."""
    return in_turns(work, turns=turns)[1]


def warm_seconds(work: Work) -> float:
    """Run `work` twice, and return the seconds that the second run took."""
    time.sleep(SETTLING_SECONDS)
    work()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
