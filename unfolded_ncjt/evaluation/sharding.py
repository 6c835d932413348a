"""Sharing networks between the processes that a launcher such as torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
import torch.distributed as distributed
from torch import Tensor

from ..support.checks import InputError


class Group(NamedTuple):
    """This process's rank, and the number of processes. A process on its own is rank 0 of 1."""

    rank: int = 0
    size: int = 1

    def shard(self, networks: int) -> slice:
        """Return the slice of the networks that this process works on."""
        if networks < self.size:
            raise InputError(f"there are {self.size} processes but only {networks} networks")
        return slice(self.rank * networks // self.size, (self.rank + 1) * networks // self.size)

    def gather(self, values: Tensor) -> list[Tensor]:
        """Return every process's real matrix, in the order of the ranks. Shapes may differ."""
        values = values.detach().cpu().double().contiguous()
        if self.size == 1:
            return [values]
        shapes = [torch.zeros(2, dtype=torch.int64, device="cpu") for _ in range(self.size)]
        distributed.all_gather(shapes, torch.tensor(values.shape, device="cpu"))
        parts = []
        for rank, shape in enumerate(shapes):
            parts.append(values if rank == self.rank else values.new_empty(shape.tolist()))
            distributed.broadcast(parts[-1], rank)
        return parts


@contextmanager
def process_group() -> Iterator[Group]:
    """Join the other processes, if a launcher started any."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Group()
        return
    distributed.init_process_group("gloo")
    try:
        yield Group(distributed.get_rank(), distributed.get_world_size())
        # Lets gloo's threads drop their last tensors. On torch 2.6 they can otherwise wait for the
        # GIL while the group's destructor holds it.
        distributed.barrier()
    finally:
        distributed.destroy_process_group()
