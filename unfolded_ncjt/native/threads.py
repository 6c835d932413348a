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

BRIEF = 2e8
"""Complex products that take a fraction of a second. So long, the caller may be deaf to signals."""
PATIENCE_SECONDS = 0.2


class Shared(ctypes.Structure):
    """As in library.cpp: the next network to take, and whether to give up."""

    _fields_ = (("next", ctypes.c_int64), ("stopped", ctypes.c_int64))


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork. Threads start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="ncjt")


def run(name: str, job: ctypes.Structure, shape: Sequence[int], rank: int, steps: int) -> None:
    """Call `name` for networks of `shape` (B, I, K, N, M), which take `steps` at that `rank`."""
    networks, aps, ues, antennas, _ = shape
    brief = networks * steps * aps * rank * (rank + ues * antennas) ** 2 < BRIEF
    function: Any = getattr(build.library(), name)
    shared = Shared()
    arguments = ctypes.byref(job), ctypes.byref(shared)
    helpers: list[Future[int]] = []
    try:
        for _ in range(min(torch.get_num_threads(), networks) - brief):
            helpers.append(_helpers(os.getpid()).submit(function, *arguments))
        failed = brief and function(*arguments)
        while helpers and wait(helpers, PATIENCE_SECONDS).not_done:
            report()
    except BaseException:
        shared.stopped = 1
        _outlast(helpers)
        raise
    if failed or any(helper.result() for helper in helpers):
        raise MemoryError("the native path could not allocate its working memory")


def _outlast(helpers: list[Future[int]]) -> None:
    """The arrays must outlive the threads that write to them, even after a second Ctrl-C."""
    while not all(helper.done() for helper in helpers):
        try:
            wait(helpers)
        except KeyboardInterrupt:
            continue
