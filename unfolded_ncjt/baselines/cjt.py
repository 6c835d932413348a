"""Coherent joint transmission by all APs, whatever groups the problem has."""

from dataclasses import dataclass
from typing import ClassVar

from ..iteration.step import UpdateRule
from ..solvers.fixed import FixedIterative
from ..solvers.steps import Stepper, wmmse_stepper


@dataclass(frozen=True, kw_only=True)
class Cjt(FixedIterative):
    """Accelerated `rwmmse` with all APs in one group."""

    mode: ClassVar[str | None] = "cjt"
    has_native_path: ClassVar[bool] = True

    def stepper(self, backend: str) -> Stepper:
        return wmmse_stepper(UpdateRule.ACCELERATED, backend)
