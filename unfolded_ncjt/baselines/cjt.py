"""Coherent joint transmission by all APs, whatever groups the problem has."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from ..engine.backend import Iteration, advance
from ..iteration.acceleration import ACCELERATED
from ..solvers.fixed import FixedIterative


@dataclass(frozen=True, kw_only=True)
class Cjt(FixedIterative):
    """Accelerated `rwmmse` with all APs in one group."""

    mode: ClassVar[str | None] = "cjt"
    has_native_path: ClassVar[bool] = True

    def iteration(self) -> Iteration:
        return partial(advance, ACCELERATED)
