"""The memory that the conic programmes of one network take.

Clarabel aborts the process when an allocation fails, so the methods have to ask first. The factors
are fitted to the peaks that `python -m benchmarks.conic_memory` measures. A network has I APs, K
UEs, L links that carry a stream, and R = min(K, M) dimensions in the reduced space.
"""

import os
from collections.abc import Callable

from torch import Tensor

from ..problem.problem import Problem
from ..support import memory

THREAD_BYTES = 80 * 2**20
"""The address space of a stack and a malloc arena. Clarabel starts a thread for each core."""
MOST_COMPILED_BYTES = 64 * 2**20
"""Above this, cvxpy compiles each subproblem of `sca` anew, which then takes about as long."""


def relaxation_bytes(aps: int, ues: int, links: int, rank: int) -> int:
    """Return the peak of the semidefinite programme, with the address space of SciPy's BLAS.

    Each link's cone has T = R (2R + 1) entries, and a dense T × T block in the solver's system.
    """
    entries = rank * (2 * rank + 1)
    return 180 * 2**20 + links * entries * (56 * entries + 165 * ues + 26 * aps)


def compiled_bytes(aps: int, ues: int, links: int, rank: int) -> int:
    """Return what cvxpy takes to compile the subproblem of `sca` once for all its parameters."""
    variables, parameters = 2 * (rank * links + ues), 2 * ues * (2 * links + 1)
    return 8 * (min(aps, links) + 4) * variables * parameters


def subproblem_bytes(aps: int, ues: int, links: int, rank: int) -> int:
    """Return the peak of the second-order cone programme of `sca`."""
    compiled = compiled_bytes(aps, ues, links, rank)
    # Clarabel's ordering makes the factor dense in the beams if they are very few or very short.
    dense = 2 * links * (rank if links <= rank + 1 else min(rank, 16 / rank))
    solving = ues * links * (1000 * rank + 1500) + int(7.5 * dense**2)
    return 64 * 2**20 + solving + (compiled if compiled <= MOST_COMPILED_BYTES else 0)


def live_links(problem: Problem) -> Tensor:
    """Return the serving links [..., I, K] that have a channel, and an AP with power."""
    has_channel = (problem.channels != 0).flatten(-2).any(-1)
    return problem.serving & has_channel & (problem.max_power > 0)[..., None]


def require_conic_memory(
    method: str, problem: Problem, links: Tensor, estimate: Callable[[int, int, int, int], int]
) -> None:
    """Refuse a batch if any network's programme on its `links` [B, I, K] would not fit."""
    _, aps, ues, _, antennas = problem.shape
    counts = set(links.reshape(-1, aps * ues).sum(1).tolist()) - {0}
    memory.require_memory(
        f"the conic solver of {method}, on one network of {problem},",
        max((estimate(aps, ues, count, min(ues, antennas)) for count in counts), default=0),
        advice="use fewer serving APs per UE",
    )


def solver_threads(needed: int) -> int:
    """Return Clarabel's `max_threads`: 0 for all cores, or 1 if their threads would not fit too."""
    return 0 if needed + (os.cpu_count() or 1) * THREAD_BYTES < memory.free_bytes() else 1
