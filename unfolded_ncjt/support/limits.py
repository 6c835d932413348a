"""How much memory this process may still take, under the host, its cgroups and `ulimit`."""

import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""For cgroups v2 and v1, the files of the limit and the usage, and the prefix in memory.stat."""
NO_LIMIT = 2**62
ADDRESS_BYTES_PER_THREAD = 160 * 2**20
"""The address space of a stack and a malloc arena, for a thread of torch and for one of ours."""


def free_host_bytes(threads: int) -> int:
    """Return the bytes that the tightest limit leaves, once `threads` more have started."""
    limits = [psutil.virtual_memory().available, *free_in_cgroups(Path("/"))]
    limits += [free - threads * ADDRESS_BYTES_PER_THREAD for free in _free_under_ulimit()]
    return max(min(limits), 0)


def free_in_cgroups(root: Path) -> Iterator[int]:
    """Yield the bytes left in each limited cgroup above this process, as under Docker or SLURM."""
    for folder, (limit, usage, prefix) in _limited_groups(root, os.getpid()):
        free = _number_in(folder / limit) - _number_in(folder / usage, 0)
        try:
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        except (OSError, ValueError):
            counts = {}
        # Cached files count as usage, but the kernel frees them on demand.
        yield free + sum(
            int(counts.get(prefix + name, 0)) for name in ("active_file", "inactive_file")
        )


@functools.cache
def _limited_groups(root: Path, process: int) -> list[tuple[Path, tuple[str, str, str]]]:
    """Find the cgroups with a limit. `process` only keys the cache, so that a fork looks again."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    groups = []
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        for controller in CGROUP_FILES.keys() & set(controllers.split(",")):
            # In a container the path may be the host's, and then only the top exists.
            for level in (PurePosixPath(group), *PurePosixPath(group).parents):
                folder = root / "sys/fs/cgroup" / controller / str(level).lstrip("/")
                groups.append((folder, CGROUP_FILES[controller]))
    return [(folder, files) for folder, files in groups if _number_in(folder / files[0]) < NO_LIMIT]


def _number_in(path: Path, otherwise: int = NO_LIMIT) -> int:
    try:
        return int(path.read_text())
    except (OSError, ValueError):  # such as "max"
        return otherwise


def _free_under_ulimit() -> Iterator[int]:
    """Yield the bytes left under `ulimit -v` and `ulimit -d`, where they are set."""
    if sys.platform != "linux":
        return
    import resource

    for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), used)
