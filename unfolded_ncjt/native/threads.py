"""Running a job on as many threads as torch is set to use, so that Ctrl-C can stop it."""

import ctypes
import functools
import os
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import torch

from ..support.progress import report
from . import build
from .jobs import Structure, structure

BRIEF_PRODUCTS = 5e8
"""A job of fewer complex products takes a fraction of a second, so signals can wait for it."""
POLL_SECONDS = 0.2
STEP_OVERHEAD = 10_000
SHARING_THRESHOLD = 6e5
"""A network whose steps take more products than this is split among idle threads."""


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork. Threads start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="ncjt")


@functools.cache
def _openmp_parallel() -> Any:
    """OpenMP's call of function(argument) on a number of threads, if torch has it.

    Those threads spin for a while after each torch operation, and would take the cores from ours.
    """
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


def run(name: str, single: bool, job: Structure, steps: int) -> None:
    """Call `name` on a job whose networks take about `steps` each."""
    sizes = job.sizes
    networks, rank, receivers = sizes.networks, sizes.rank, sizes.ues * sizes.n
    side = min(rank, receivers) if sizes.is_shared and sizes.subband == 1 else rank
    step = sizes.transmitters * side * rank * (side + receivers)
    step += receivers**2 * sizes.per_ue * (rank + 16)
    step = step if sizes.samples == 1 else sizes.samples // sizes.combs * (step + STEP_OVERHEAD)
    brief = networks * steps * (step + STEP_OVERHEAD) < BRIEF_PRODUCTS
    threads = torch.get_num_threads()
    shares_network = 2 * networks <= threads and step > SHARING_THRESHOLD
    if not shares_network:
        threads = min(threads, networks)
    function: Any = getattr(build.library(single), name)
    team = structure("Team")(job=job, shares_network=shares_network)
    if brief and threads == 1:
        function(ctypes.byref(team))
    elif brief and (parallel := _openmp_parallel()):
        # All of them, since OpenMP ends the threads that a call leaves out.
        parallel(function, ctypes.byref(team), torch.get_num_threads(), 0)
    else:
        _run_in_pool(function, team, threads)
    if team.out_of_memory:
        raise MemoryError("the native path could not allocate its working memory")


def _run_in_pool(function: Any, team: Any, threads: int) -> None:
    """The calling thread only waits, so that it can handle Ctrl-C and draw the progress bar."""
    workers: list[Future[int]] = []
    try:
        for _ in range(threads):
            workers.append(_pool(os.getpid()).submit(function, ctypes.byref(team)))
        while wait(workers, POLL_SECONDS).not_done:
            report()
    except BaseException:
        team.stopped = 1
        _wait_for(workers)
        raise


def _wait_for(workers: list[Future[int]]) -> None:
    """The arrays must outlive the threads that write to them, even after a second Ctrl-C."""
    while not all(worker.done() for worker in workers):
        try:
            wait(workers)
        except KeyboardInterrupt:
            continue
