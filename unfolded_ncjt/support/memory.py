"""How much memory a problem needs, and how a batch is cut into chunks."""

import functools

import numpy as np
import torch
from torch import Tensor

from .checks import InputError
from .limits import free_host_bytes

MAX_APS = 4096
MAX_RECEIVE_ANTENNAS = 16384
MAX_AP_ANTENNAS = 65536
CHUNK_BYTES = 192 * 2**20
"""Working memory that one chunk of networks may take, for each two CPU threads."""
MOST_CORE_PAIRS = 8
UNCHECKED_BYTES = 32 * 2**20
"""The limits are not looked up for work that needs less than this."""
SMALL_BYTES = UNCHECKED_BYTES // 8
"""A network whose `working_bytes` are fewer is not worth a closer estimate."""


@functools.cache
def keep_freed_memory() -> None:
    """Have glibc reuse the memory of one training step in the next, instead of faulting it in anew.

    That saves about a tenth of a step. glibc hands memory back above twice the largest block that
    was ever freed, up to 32 MB (mallopt(3), "dynamic mmap threshold"). This block is never touched,
    and other allocators take no notice.
    """
    np.empty(31 * 2**20, np.uint8)


def require_supported_shape(shape: tuple[int, ...], advice: str = "") -> None:
    """Refuse sizes far beyond real use, which usually come from a wrong axis order."""
    aps, ues, ue_antennas, ap_antennas = shape[-4:]
    for what, size, limit in (
        ("APs", aps, MAX_APS),
        ("UE antennas in total", ues * ue_antennas, MAX_RECEIVE_ANTENNAS),
        ("antennas per AP", ap_antennas, MAX_AP_ANTENNAS),
    ):
        if size > limit:
            raise InputError(
                f"channels of shape {list(shape)} has {size} {what}, above the limit of {limit}"
                + advice
            )


def require_supported_size(channels: Tensor) -> None:
    """`require_supported_shape`, and room for a copy."""
    order = "B, F, I, K, N, M" if channels.ndim == 6 else "B, I, K, N, M"
    require_supported_shape(channels.shape, f"; is the axis order [{order}]?")
    # A broadcast view can stand for far more entries than it stores.
    if not channels.is_contiguous():
        require_memory("channels", channels.numel() * channels.element_size(), channels.device)


def working_bytes(
    shape: tuple[int, ...], reduced: bool = True, slots: int | None = None, subband: int = 1
) -> int:
    """A generous size for one sample of one network of `shape` (B, I, K, N, M), to cut chunks by.

    `slots` is the number of links that are carried; by default all. In a `subband` of several
    samples, each link has a system of its own.
    """
    _, aps, ues, ue_antennas, ap_antennas = shape
    slots, receive = slots or aps * ues, ues * ue_antennas
    rank = min(subband * receive, ap_antennas) if reduced else ap_antennas
    of_aps = 4 * receive * (rank + ap_antennas) + 5 * rank**2
    of_links = ue_antennas * (4 * receive + 6 * rank + 16 * ue_antennas + 128)
    if subband > 1:
        of_aps, of_links = of_aps + rank * ap_antennas, of_links + 5 * rank**2 // subband
    return 16 * (aps * of_aps + slots * of_links)


def with_holes(needed: int) -> int:
    """What arrays of so many bytes take of the system.

    glibc keeps freed blocks of up to 32 MB, and the next array does not always fit their holes.
    """
    return needed if needed < UNCHECKED_BYTES else needed + min(needed // 2, 5 * UNCHECKED_BYTES)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocator gave up. torch's CPU allocator raises a plain RuntimeError."""
    failed = isinstance(error, RuntimeError) and any(
        sign in str(error)
        for sign in ("DefaultCPUAllocator", "bad_alloc", "can't start new thread")
    )
    return failed or isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)


def chunk_bytes(device: torch.device, spared: int = 0) -> int:
    """Working memory for one chunk: enough networks to keep the device busy.

    `spared` bytes of the host are promised to a result, though they still count as free.
    """
    if device.type == "cuda":
        return max(free_bytes(device) // 4, 1)
    pairs = min(max(torch.get_num_threads() // 2, 1), MOST_CORE_PAIRS)
    return min(CHUNK_BYTES * pairs, (free_bytes() - spared) // 2)


def chunks(networks: int, bytes_each: int, device: torch.device, spared: int = 0) -> list[slice]:
    """Cut a batch into nearly equal runs that each fit `chunk_bytes`."""
    if networks * bytes_each < UNCHECKED_BYTES or torch.compiler.is_compiling():
        return [slice(0, networks)]
    count = -(-networks // max(1, chunk_bytes(device, spared) // bytes_each))
    size = -(-networks // count)
    return [slice(first, first + size) for first in range(0, networks, size)]


def chunks_of(mask: Tensor, bytes_each: int) -> list[Tensor]:
    """The same for the networks in a mask [B], as their numbers."""
    numbers = mask.nonzero()[:, 0]
    return [numbers[run] for run in chunks(len(numbers), bytes_each, mask.device) if len(numbers)]


def new_output(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A complex tensor of zeros.

    NumPy asks Linux for huge pages and torch does not. That spares a large result most of its
    page faults, and the system's fresh pages need no clearing.
    """
    if like.device.type != "cpu":
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, f"c{like.element_size()}"))


def free_bytes(device: torch.device | None = None) -> int:
    """The memory that new tensors can take."""
    if device is None or device.type != "cuda":
        return free_host_bytes(torch.get_num_threads() - 1)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def require_memory(
    what: str,
    needed: int,
    device: torch.device | None = None,
    advice: str = "use fewer networks at a time",
) -> None:
    """Refuse, before anything is allocated, work that needs more bytes than are free."""
    if needed < UNCHECKED_BYTES or torch.compiler.is_compiling():
        return
    free = free_bytes(device)
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.2f} GB of memory, but {free / 1e9:,.2f} GB is "
            f"free; {advice}, or fewer APs, UEs or antennas"
        )
