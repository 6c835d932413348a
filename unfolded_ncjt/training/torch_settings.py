"""Keeping the user's global torch settings out of a run, in each of its processes."""

import contextlib
import logging
import os
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback

from ..support.settings import standard_settings

LIGHTNING_LOGS = ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.rank_zero")
_UNTIL_EXIT = contextlib.ExitStack()


@contextlib.contextmanager
def training_settings(dtype: torch.dtype) -> Iterator[None]:
    """Hold `standard_settings` with the default `dtype`, and hide Lightning's advice for TF32."""

    def is_other_advice(record: logging.LogRecord) -> bool:
        return "set_float32_matmul_precision" not in record.getMessage()

    with standard_settings(), contextlib.ExitStack() as stack:
        torch.set_default_dtype(dtype)
        for log in map(logging.getLogger, LIGHTNING_LOGS):
            log.addFilter(is_other_advice)
            stack.callback(log.removeFilter, is_other_advice)
        yield


class SettingsForSpawned(Callback):
    """It takes `training_settings` into the processes of `ddp_spawn`, as they unpickle the Trainer.

    They run the top of the user's script but not `train`, and no hook comes before their set-up.
    """

    def __init__(self) -> None:
        self.dtype = torch.get_default_dtype()
        self.process = os.getpid()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if os.getppid() == self.process:
            _UNTIL_EXIT.enter_context(training_settings(self.dtype))
