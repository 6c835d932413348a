"""Handing batches to Lightning, drawn ahead of the step where there are workers."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset, Sampler

from ..problem.problem import groups_of, surveyed
from ..support.checks import warn
from ..support.settings import standard_settings
from .data import Batch, Source

MAX_WORKERS = 4
SHARED_MEMORY_ADVICE = "enlarge /dev/shm, as with docker run --shm-size=2g, or set workers to 0"


class Batches(Dataset[Batch]):
    """One process's batches, by their number in the whole run."""

    def __init__(self, source: Source, rank: int, for_gpu: bool) -> None:
        self.source = source
        self.rank = rank
        self.for_gpu = for_gpu

    @standard_settings()
    def __getitem__(self, number: int) -> Batch:
        batch = self.source.batch(number, self.rank)
        return batch._replace(problem=surveyed(batch.problem)) if self.for_gpu else batch


class RestOfEpoch(Sampler[int]):
    """The batch numbers from the run's next batch to its next validation, even after resuming."""

    def __init__(self, next_batch: Callable[[], int], length: int) -> None:
        self.next_batch = next_batch
        self.length = length

    def __iter__(self) -> Iterator[int]:
        first = self.next_batch()
        return iter(range(first, first + self.length - first % self.length))

    def __len__(self) -> int:
        return self.length


class Pickled(NamedTuple):
    """A batch on its way from a worker. It unpickles as the batch itself, with any `warning`."""

    contents: bytes
    warning: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, tuple(self)


def _unpickle(contents: bytes, warning: str | None) -> Any:
    if warning is not None:
        warn(warning)
    return pickle.loads(contents)


class Sender:
    """It pickles a worker's batches through shared memory, and by value once that has failed.

    Left to torch, they are pickled in a thread of the queue. That drops a batch on any error, and
    the run then waits for it for ever.
    """

    def __init__(self) -> None:
        self.shares = True

    def __call__(self, batch: Any) -> Pickled:
        if not self.shares:
            return Pickled(pickle.dumps(batch))
        try:
            # Sharing all before any is pickled leaves no memory held for a batch that is not sent.
            for field in (*vars(batch.problem).values(), groups_of(batch.problem).of_aps):
                if isinstance(field, torch.Tensor):
                    field.share_memory_()
            return Pickled(bytes(ForkingPickler.dumps(batch)))
        except (RuntimeError, OSError):
            self.shares = False
        return Pickled(
            pickle.dumps(batch),
            "a worker could not get shared memory, so its batches now come through a pipe, which "
            f"is slower; {SHARED_MEMORY_ADVICE}",
        )


def build_loader(
    batches: Batches, order: RestOfEpoch, workers: int | None, device: torch.device
) -> DataLoader[Batch]:
    """Build the loader. By default only a GPU gets workers, as a CPU's step takes every core."""
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        workers = 0 if device.type == "cpu" else min(MAX_WORKERS, (cores or 1) - 1)
    if workers > 0:
        try:
            multiprocessing.Lock()  # the workers' queues keep their locks in shared memory too
        except OSError as error:
            warn(
                f"workers could not get shared memory ({error}), so this process draws the "
                f"networks itself; {SHARED_MEMORY_ADVICE}"
            )
            workers = 0
    return DataLoader(
        batches,
        batch_size=None,
        sampler=order,
        num_workers=workers,
        persistent_workers=workers > 0,
        collate_fn=Sender() if workers > 0 else None,
        worker_init_fn=_leave_signals_to_the_run,
        generator=torch.Generator(),  # or the loader would draw from the user's
    )


def _leave_signals_to_the_run(worker: int) -> None:
    """Terminals and schedulers signal every process, and the run needs its workers to finish."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    if hasattr(signal, "sigwaitinfo"):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        threading.Thread(target=_exit_on_sigterm_from, args=[os.getppid()], daemon=True).start()


def _exit_on_sigterm_from(parent: int) -> None:
    while signal.sigwaitinfo([signal.SIGTERM]).si_pid != parent and os.getppid() == parent:
        pass
    os._exit(0)
