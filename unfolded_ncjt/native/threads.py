"""Running a job on as many threads as torch is set to use, so that Ctrl-C can stop it."""

import ctypes
import functools
import os
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import torch

from ..support.progress import report
from . import build

BRIEF = 5e8
"""Complex products that take a fraction of a second. So long, the caller may be deaf to signals."""
PATIENCE_SECONDS = 0.2
STEP_OVERHEAD = 1e4
WORTH_SHARING = 6e5
"""A network whose steps take more products than this is shared among idle threads."""


class Shared(ctypes.Structure):
    """`Team` in team.hpp."""

    _fields_ = (
        ("job", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("out_of_memory", "next", "stopped", "helped")),
        ("private", ctypes.c_int64 * 6),
    )


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork. Threads start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="ncjt")


@functools.cache
def _on_threads_of_torch() -> Any:
    """OpenMP's call of function(argument) on a number of threads, if torch has it.

    Those threads spin for a while after each torch operation, and would take the cores from ours.
    """
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


def run(name: str, single: bool, job: ctypes.Structure, sizes: Sequence[int], steps: int) -> None:
    """Call `name` on networks of `sizes` (B, I, K, N, M, R, L), which take about `steps` each."""
    networks, aps, ues, antennas, _, rank, per_ue = sizes
    receivers = ues * antennas
    step = aps * rank**2 * (rank + receivers) + receivers**2 * per_ue * (rank + 16)
    brief = networks * steps * (step + STEP_OVERHEAD) < BRIEF
    threads = torch.get_num_threads()
    helped = 2 * networks <= threads and step > WORTH_SHARING
    if not helped:
        threads = min(threads, networks)
    function: Any = getattr(build.library(single), name)
    shared = Shared(job=ctypes.addressof(job), helped=helped)
    if brief and threads == 1:
        function(ctypes.byref(shared))
    elif brief and (parallel := _on_threads_of_torch()):
        # All of them, since OpenMP ends the threads that a call leaves out.
        parallel(function, ctypes.byref(shared), torch.get_num_threads(), 0)
    else:
        _on_helpers(function, shared, threads)
    if shared.out_of_memory:
        raise MemoryError("the native path could not allocate its working memory")


def _on_helpers(function: Any, shared: Shared, threads: int) -> None:
    """The caller only waits, so that it hears Ctrl-C and can draw the bar."""
    helpers: list[Future[int]] = []
    try:
        for _ in range(threads):
            helpers.append(_helpers(os.getpid()).submit(function, ctypes.byref(shared)))
        while wait(helpers, PATIENCE_SECONDS).not_done:
            report()
    except BaseException:
        shared.stopped = 1
        _wait_for(helpers)
        raise


def _wait_for(helpers: list[Future[int]]) -> None:
    """The arrays must outlive the threads that write to them, even after a second Ctrl-C."""
    while not all(helper.done() for helper in helpers):
        try:
            wait(helpers)
        except KeyboardInterrupt:
            continue
