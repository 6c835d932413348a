"""Saving a run so that it can go on: at each validation, and on a signal."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

log = logging.getLogger(__name__)
INTERRUPTED, TERMINATED = 128 + signal.SIGINT, 128 + signal.SIGTERM
"""The exit statuses that a shell gives a process which Ctrl-C or SIGTERM ended."""
NOTICE = b"\nStopping after this step. Press Ctrl-C again to stop at once.\n"


class CheckpointSaver(Checkpoint):
    """A callback that writes `path` before the first step, after each validation and on a signal.

    On Ctrl-C and SIGTERM, Lightning saves nothing and exits with 1 and 0. For SIGTERM it also
    starts a collective operation inside the handler. Ours only notes the signal, and all processes
    act on it after the current step. The signal to requeue a SLURM job waits for that too, since
    Lightning would save in the middle of the step.

    Attributes:
        is_child: whether Lightning started this process by running the script again.
        signals: those that this process has received, and that stop it.
        requeue: Lightning's answer to the signal to requeue, where it has one.
        is_requeued: whether that signal has come, and is still to be answered.
    """

    def __init__(self, path: Path | None, epoch_steps: int, is_child: bool) -> None:
        self.path = path
        self.epoch_steps = epoch_steps
        self.is_child = is_child
        self.signals: set[int] = set()
        self.requeue: Callable[[], object] | None = None
        self.is_requeued = False

    def setup(self, trainer: lightning.Trainer, pl_module: Any, stage: str) -> None:
        if _spawns(trainer):
            _handle(signal.SIGINT, self.note_signal)
        _hold_back_ctrl_c(False)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        _handle(signal.SIGTERM, self.note_signal)  # Lightning puts the earlier one back at its end
        cluster = trainer._accelerator_connector.cluster_environment
        if isinstance(cluster, SLURMEnvironment) and cluster.auto_requeue:
            number = cluster.requeue_signal
            if number and callable(earlier := _handle(number, self.note_requeue)):
                self.requeue = partial(earlier, number, None)

    def on_train_epoch_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if trainer.global_step == 0:
            told = self._told_to_stop(trainer)  # during the first validation
            self._save(trainer)
            if told:
                self._stop(trainer)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        stepped = pl_module.next_batch == step * trainer.accumulate_grad_batches
        validation_follows = step % self.epoch_steps == 0 or step == trainer.max_steps
        if stepped and not validation_follows:
            self._requeue_if_told(trainer)
        if stepped and not validation_follows and self._told_to_stop(trainer):
            self._save(trainer)
            pl_module.report_failures()
            self._stop(trainer)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self._save(trainer)
        self._requeue_if_told(trainer)
        if self._told_to_stop(trainer):
            self._stop(trainer)

    def on_exception(
        self, trainer: lightning.Trainer, pl_module: Any, error: BaseException
    ) -> None:
        if isinstance(error, KeyboardInterrupt):
            self.signals.add(signal.SIGINT)
        # The signal may have ended a process that this one was waiting for.
        elif self.signals and isinstance(error, RuntimeError):
            self.exit()

    def note_signal(self, number: int, *_: Any) -> None:
        """Handle a signal. Only a second Ctrl-C exits at once."""
        if number == signal.SIGINT and number in self.signals:
            self.exit()
        self.signals.add(number)

    def note_requeue(self, *_: Any) -> None:
        """Handle the signal to requeue."""
        self.is_requeued = True

    def _requeue_if_told(self, trainer: lightning.Trainer) -> None:
        if self.requeue and trainer.strategy.reduce_boolean_decision(self.is_requeued, all=False):
            self._save(trainer)
            self.requeue()  # SLURM then ends the job with SIGTERM
            self.is_requeued = False

    def exit(self) -> NoReturn:
        """Exit with the status of the signal."""
        status = INTERRUPTED if signal.SIGINT in self.signals else TERMINATED
        # Lightning kills the first process outright if one that it started exits with an error.
        raise SystemExit(0 if self.is_child else status) from None

    def _told_to_stop(self, trainer: lightning.Trainer) -> bool:
        return trainer.strategy.reduce_boolean_decision(bool(self.signals), all=False)

    def _stop(self, trainer: lightning.Trainer) -> NoReturn:
        if trainer.strategy.reduce_boolean_decision(signal.SIGINT in self.signals, all=False):
            self.signals.add(signal.SIGINT)
        if self.path is not None and trainer.is_global_zero:
            log.warning(
                "Step %d is saved in %s; resume goes on from there", trainer.global_step, self.path
            )
        self.exit()

    def _save(self, trainer: lightning.Trainer) -> None:
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)


@contextmanager
def exiting_on_signals(trainer: lightning.Trainer) -> Iterator[None]:
    """Hand Ctrl-C and SIGTERM to the `CheckpointSaver`, and exit with their status.

    Without a run to save, it exits at once. That holds for SIGTERM before the first validation, and
    while `ddp_spawn` starts its processes.
    """
    (saver,) = (one for one in trainer.checkpoint_callbacks if isinstance(one, CheckpointSaver))
    launcher: Any = trainer.strategy.launcher
    process = os.getpid()

    def handle(number: int, *_: Any) -> None:
        if os.getpid() != process:  # a fork that has no handlers of its own yet
            if number == signal.SIGTERM:
                os._exit(TERMINATED)
            return
        children = getattr(launcher, "procs", [])
        if number == signal.SIGINT and number in saver.signals:
            _kill(children)
        saver.note_signal(number)
        if number == signal.SIGINT and trainer.is_global_zero:
            with suppress(OSError):
                os.write(2, NOTICE)  # the handler may have cut into a write to sys.stderr
        if _spawns(trainer) and children:
            launcher.kill(signal.SIGTERM)  # they may have had the Ctrl-C too, and two stop at once
        elif _spawns(trainer) or number == signal.SIGTERM:
            _kill(children)
            saver.exit()

    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            if (earlier := _handle(number, handle)) is not None:
                stack.callback(signal.signal, number, earlier)
        if launcher is not None and not _spawns(trainer):
            # The processes that Lightning starts inherit this, and so survive until they can save.
            _hold_back_ctrl_c(True)
            stack.callback(_hold_back_ctrl_c, False)
        try:
            yield
        except SIGTERMException:
            saver.signals.add(signal.SIGTERM)
        except SystemExit:  # Lightning turns KeyboardInterrupt into status 1
            if not saver.signals:
                raise
        except torch.multiprocessing.ProcessExitedException as error:
            for number in (signal.SIGINT, signal.SIGTERM):
                if error.exit_code in (128 + number, -number):
                    saver.signals.add(number)
            if not saver.signals:
                raise
        if saver.signals:
            saver.exit()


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


def _spawns(trainer: lightning.Trainer) -> bool:
    """Tell whether the steps run in processes of `multiprocessing`, while the first one waits."""
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def _kill(children: list[Any]) -> None:
    """Take each process off Lightning's list first, or its death would get this one killed."""
    while children:
        children.pop().kill()


def _handle(number: int, handler: Callable[..., Any]) -> Any:
    """Install a handler, where this thread may, and return the one before."""
    # A shell has its background jobs ignore Ctrl-C, which is meant for another program.
    ignored = number == signal.SIGINT and signal.getsignal(number) == signal.SIG_IGN
    if ignored or threading.current_thread() is not threading.main_thread():
        return None
    return signal.signal(number, handler)


def _hold_back_ctrl_c(hold: bool) -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK if hold else signal.SIG_UNBLOCK, [signal.SIGINT])
