"""The memory that this process may still take: of the host, its cgroups and its own limits."""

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
"""By controller, for versions 2 and 1: the limit, the usage and the prefix in memory.stat."""
NO_LIMIT = 2**62
ADDRESSES_PER_THREAD = 160 * 2**20
"""A stack and a malloc arena, for a thread of torch and for one of ours. Little is touched."""


def free_host_bytes(threads: int) -> int:
    """The least that any limit leaves, once so many `threads` have started."""
    limits = [psutil.virtual_memory().available, *cgroup_room(Path("/"))]
    limits += [room - threads * ADDRESSES_PER_THREAD for room in _process_room()]
    return max(min(limits), 0)


def cgroup_room(root: Path) -> Iterator[int]:
    """What each cgroup above this process has left, as Docker and SLURM set them."""
    for folder, (limit, usage, prefix) in _limited_groups(root, os.getpid()):
        room = _number_in(folder / limit) - _number_in(folder / usage, 0)
        try:
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        except (OSError, ValueError):
            counts = {}
        # Cached files count as usage, but give way.
        yield room + sum(
            int(counts.get(prefix + name, 0)) for name in ("active_file", "inactive_file")
        )


@functools.cache
def _limited_groups(root: Path, process: int) -> list[tuple[Path, tuple[str, str, str]]]:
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


def _process_room() -> Iterator[int]:
    """Under `ulimit -v` and `ulimit -d`."""
    if sys.platform != "linux":
        return
    import resource

    for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), used)
