"""The peak memory of the conic methods on one network, next to the estimate that guards them.

Each case runs in a new process. It needs Linux.
"""

import multiprocessing
from pathlib import Path

import unfolded_ncjt as ncjt
from unfolded_ncjt.baselines.conic_memory import relaxation_bytes, subproblem_bytes

CASES = [
    ("sdr", 4, 12, 12, 4),
    ("sdr", 2, 16, 16, 2),
    ("sdr", 16, 64, 4, 8),
    ("sca", 4, 32, 32, 4),
    ("sca", 1, 48, 48, 1),
    ("sca", 32, 48, 2, 16),
]
"""The method, the APs, the UEs, the antennas per AP and the APs per UE."""


def status_bytes(name: str) -> int:
    """Read one of this process's sizes from the kernel."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(name))


def peak_bytes(method: str, aps: int, ues: int, antennas: int, cluster: int) -> int:
    """Return how far one conic solve raises the resident memory."""
    import cvxpy  # noqa: F401

    problem = ncjt.Scenario(aps, ues, antennas, 1, cluster_size=cluster, snr_db=10).sample(1)
    options = {"min_rates": 0.01} if method == "sdr" else {"max_iterations": 1}
    before = status_bytes("VmRSS")
    ncjt.solve(problem, method, stream_limit=False, **options)
    return status_bytes("VmHWM") - before


def estimated_bytes(method: str, aps: int, ues: int, antennas: int, cluster: int) -> int:
    """Return what the method asks for before it starts."""
    estimate = relaxation_bytes if method == "sdr" else subproblem_bytes
    return estimate(aps, ues, ues * cluster, min(ues, antennas))


def main() -> None:
    print("| Method | I | K | M | APs per UE | Measured MB | Estimated MB |\n|" + "---|" * 7)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in CASES:
            sizes = pool.apply(peak_bytes, case), estimated_bytes(*case)
            print("|", " | ".join([*map(str, case), *(f"{n / 1e6:.0f}" for n in sizes)]), "|")


if __name__ == "__main__":
    main()
