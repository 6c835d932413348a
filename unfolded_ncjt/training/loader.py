"""Handing batches to Lightning, drawn ahead of the step where there are workers."""

import os
import signal
from collections.abc import Callable, Iterator

import torch
from torch.utils.data import DataLoader, Dataset, Sampler

from .data import Batch, Source

MAX_WORKERS = 4


class Batches(Dataset[Batch]):
    """One process's batches, by their number in the whole run."""

    def __init__(self, source: Source, rank: int) -> None:
        self.source = source
        self.rank = rank

    def __getitem__(self, number: int) -> Batch:
        return self.source.batch(number, self.rank)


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


def build_loader(
    batches: Batches, order: RestOfEpoch, workers: int | None, device: torch.device
) -> DataLoader[Batch]:
    """Build the loader. By default only a GPU gets workers, as a CPU's step takes every core."""
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        workers = 0 if device.type == "cpu" else min(MAX_WORKERS, (cores or 1) - 1)
    return DataLoader(
        batches,
        batch_size=None,
        sampler=order,
        num_workers=workers,
        persistent_workers=workers > 0,
        worker_init_fn=_leave_quietly_on_sigterm,
        generator=torch.Generator(),  # or the loader would draw from the user's
    )


def _leave_quietly_on_sigterm(worker: int) -> None:
    """A scheduler signals every process, and a worker's death would stop the run from saving."""
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
