"""Times as multiples of the textbook solver's, taken in turns, since a machine's speed drifts."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tests import textbook

SETTLING_SECONDS = 0.15
"""NumPy's and torch's idle threads spin for a while, and would slow the other side down."""


def baseline_times(work: Callable[[], Any], turns: int = 9) -> float:
    """The median time of `work` over that of 30 textbook iterations on a network of the paper."""
    network = textbook.draw(np.random.default_rng(0), snr_db=10)

    def baseline() -> None:
        textbook.lsa(*network, iterations=30)

    return statistics.median(_warm_seconds(work) / _warm_seconds(baseline) for _ in range(turns))


def _warm_seconds(work: Callable[[], Any]) -> float:
    time.sleep(SETTLING_SECONDS)
    work()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
