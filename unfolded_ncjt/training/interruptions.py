"""Saving a run so that it can go on, at each validation and on SIGTERM."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

TERMINATED = 128 + signal.SIGTERM
"""The exit status that a shell gives a process which SIGTERM ended."""


class CheckpointSaver(Checkpoint):
    """A callback that writes `path` before the first step, after each validation and on SIGTERM.

    Lightning's own handler of SIGTERM saves nothing, exits with 0, and starts a collective
    operation inside the handler. This one sets a flag, on which all processes act after the current
    step.
    """

    def __init__(self, path: Path | None, epoch_steps: int, exit_status: int) -> None:
        self.path = path
        self.epoch_steps = epoch_steps
        self.exit_status = exit_status
        self.signalled = False

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        _handle_sigterm(self._note_signal)  # Lightning puts the earlier one back when it ends

    def on_train_epoch_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if trainer.global_step == 0:
            self._save(trainer)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        stepped = pl_module.next_batch == step * trainer.accumulate_grad_batches
        validation_follows = step % self.epoch_steps == 0 or step == trainer.max_steps
        if stepped and not validation_follows and self._told_to_stop(trainer):
            self._save(trainer)
            raise SystemExit(self.exit_status)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self._save(trainer)
        if self._told_to_stop(trainer):
            raise SystemExit(self.exit_status)

    def on_exception(
        self, trainer: lightning.Trainer, pl_module: Any, error: BaseException
    ) -> None:
        # The signal may have ended a process that this one was waiting for.
        if self.signalled and isinstance(error, RuntimeError):
            raise SystemExit(self.exit_status) from None

    def _note_signal(self, *_: Any) -> None:
        self.signalled = True

    def _told_to_stop(self, trainer: lightning.Trainer) -> bool:
        return trainer.strategy.reduce_boolean_decision(self.signalled, all=False)

    def _save(self, trainer: lightning.Trainer) -> None:
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)


@contextmanager
def exiting_on_sigterm(trainer: lightning.Trainer) -> Iterator[None]:
    """Exit with `TERMINATED` on a SIGTERM that no `CheckpointSaver` handles.

    That happens before the first step, and in the parent of spawned processes.
    """

    def pass_on(*_: Any) -> None:
        launcher: Any = trainer.strategy.launcher
        children = getattr(launcher, "procs", ())
        if children:
            launcher.kill(signal.SIGTERM)
        if not children or "LOCAL_RANK" in os.environ:
            raise SystemExit(TERMINATED)

    earlier = _handle_sigterm(pass_on)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(TERMINATED) from None
    except torch.multiprocessing.ProcessExitedException as error:
        if error.exit_code in (TERMINATED, -signal.SIGTERM):
            raise SystemExit(TERMINATED) from None
        raise
    finally:
        if earlier is not None:
            _handle_sigterm(earlier)


def set_loop_counters(checkpoint: dict[str, Any], epoch_steps: int, batches_per_step: int) -> None:
    """Set Lightning's counters from the step alone, so that epochs still end at the validations.

    Left as saved, they make each resumed run begin with an empty epoch.
    """
    loop, step = checkpoint["loops"]["fit_loop"], checkpoint["global_step"]
    epochs, into_epoch = divmod(step, epoch_steps)

    def counted(count: int) -> dict[str, int]:
        return dict.fromkeys(("ready", "started", "processed", "completed"), count)

    loop["epoch_progress"] = {"total": counted(epochs), "current": counted(epochs)}
    loop["epoch_loop.batch_progress"] = {
        "total": counted(step * batches_per_step),
        "current": counted(into_epoch * batches_per_step),
        "is_last_batch": False,
    }
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = step


def _handle_sigterm(handler: Callable[..., Any]) -> Any:
    """Install a handler, where this thread may, and return the one before."""
    if threading.current_thread() is not threading.main_thread():
        return None
    return signal.signal(signal.SIGTERM, handler)
