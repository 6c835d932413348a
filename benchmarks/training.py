"""The torch path, which is all that training and GPUs have: time, memory, calls and precision.

A step is `fast` forward, `ncjt.rates` and backward. It is timed in turns with the textbook solver.
"""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.problem.snr import with_snr

from .timing import relative_time

LARGE = ncjt.SquareScenario(400, 160, 4, 2, cluster_size=4, snr_db=15, side_m=2000)
SNRS_DB = (-20, 0, 20, 30, 40, 50)
FAMILIES = {
    "paper": ncjt.Scenario(),
    "crowded: 8 16 4 4 2": ncjt.Scenario(8, 16, 4, 4),
    "square: 9 12 2 8 3": ncjt.SquareScenario(9, 12, 8, 2, 3),
    "square: 4 8 4 64 2": ncjt.SquareScenario(),
}
PEAK_MEMORY = """
from benchmarks.training import LARGE, step
step(LARGE.sample(1, 0), "double")()
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


class Kernels(TorchDispatchMode):
    """Counts the calls that do work, each of which is at least one launch on a GPU."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (func.is_view or "unsafe_view" in func.__name__)
        return func(*args, **(kwargs or {}))


def step(problem: ncjt.Problem, precision: str) -> Callable[[], Any]:
    """Return work that runs the model forward and backward, as a user would write it."""
    model = ncjt.load_model("fast")
    return lambda: ncjt.rates(problem, model(problem, precision=precision)).sum().backward()


def cost() -> list[list[str]]:
    """The rows on time, memory and calls."""
    paper, lines = ncjt.Scenario().sample(32, 0, torch.complex64), []
    for precision in ("single", "double"):
        ratio = len(paper) / relative_time(step(paper, precision))
        lines.append([f"32 of the paper's networks, {precision}", f"{ratio:.0f}×"])
    large = relative_time(step(LARGE.sample(1, 0), "double"))
    lines.append(["400 APs and 160 UEs, double", f"{large:.1f} baseline times"])
    kilobytes = int(subprocess.check_output([sys.executable, "-c", PEAK_MEMORY]))
    lines.append(["the same, peak of the whole process", f"{kilobytes / 1e6:.2f} GB"])
    work = step(paper, "single")
    with Kernels() as kernels:
        work()
    return [*lines, ["torch calls that are not views, single", f"{kernels.count:,}"]]


@torch.no_grad()
def accuracy(scenario: ncjt.Scenario) -> list[str]:
    """At each SNR, the change in mean WSR from double to single, for the worse shipped model."""
    models = [ncjt.load_model(name) for name in ("default", "fast")]
    networks, cells = scenario.sample(128, 1), []
    for snr_db in SNRS_DB:
        problem = with_snr(networks, snr_db)
        wsr = [
            [ncjt.rates(problem, m(problem, precision=p)).sum() for p in ("single", "double")]
            for m in models
        ]
        cells.append(f"{max((float(a / b - 1) for a, b in wsr), key=abs):+.3%}")
    return cells


def main() -> None:
    print(aligned(["A step of `fast`", "Measured"], cost()), end="\n\n")
    lines = [[name, *accuracy(scenario)] for name, scenario in FAMILIES.items()]
    print(aligned(["I K N M L", *(f"{snr_db} dB" for snr_db in SNRS_DB)], lines))


if __name__ == "__main__":
    main()
