"""Checking that a device gives the CPU's rates and gradients, and timing it."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.problem import Problem
from ..core.rates import rates
from ..methods import solve
from ..unfolded.checkpoints import load_model
from .measurement import synchronize

CHECKED_NETWORKS = 16
REPEATS = 3
WSR_TOLERANCE = {"single": 1e-3, "double": 1e-6}
GRADIENT_TOLERANCE = {"single": 5e-2, "double": 1e-5}
SEARCH_TOLERANCE = 2e-3
"""Rounding can send the solver's search another way."""
Task = Callable[[Problem], Tensor]


class Check(NamedTuple):
    """One task on one device. `error` is relative, against double precision on the CPU."""

    task: str
    networks: int
    per_second: float
    error: float
    tolerance: float

    @property
    def agrees(self) -> bool:
        """Whether the error is within the tolerance. It is false for NaN."""
        return self.error <= self.tolerance


def check_device(problem: Problem, device: torch.device, checkpoint: str) -> Iterator[Check]:
    """Check and time the model's solve, its gradient and the default solver on `problem`."""

    def solving(precision: str, backend: str = "torch") -> Task:
        options = {"checkpoint": checkpoint, "precision": precision, "backend": backend}
        return lambda given: solve(given, "unfolded", **options).wsr.mean()

    def training(precision: str) -> Task:
        model = load_model(checkpoint)

        def gradient(given: Problem) -> Tensor:
            precoders = model.to(given.channels.device)(given, precision=precision)
            loss = -rates(given, precoders, precision=precision).sum(1).log().mean()
            return torch.cat(
                [x.flatten() for x in torch.autograd.grad(loss, [*model.parameters()])]
            )

        return gradient

    part = problem[: max(1, len(problem) // 8)]
    for precision in ("single", "double"):
        task, tolerance = solving(precision), WSR_TOLERANCE[precision]
        yield _check(
            f"`unfolded`, {precision}", task, solving("double", "auto"), problem, device, tolerance
        )
    for precision in ("single", "double"):
        task, tolerance = training(precision), GRADIENT_TOLERANCE[precision]
        name = f"forward and backward, {precision}"
        yield _check(name, task, training("double"), part, device, tolerance)

    def classic(given: Problem) -> Tensor:
        return solve(given).wsr.mean()

    yield _check("`rwmmse-lsa`", classic, classic, part, device, SEARCH_TOLERANCE)
    name, compiled = "`unfolded` on the CPU, compiled", solving("double", "auto")
    cpu = torch.device("cpu")
    yield _check(name, compiled, solving("double"), problem, cpu, WSR_TOLERANCE["double"])


def _check(
    name: str, task: Task, on_cpu: Task, problem: Problem, device: torch.device, tolerance: float
) -> Check:
    expected, moved = on_cpu(problem[:CHECKED_NETWORKS]), problem.to(device)
    error = (task(moved[:CHECKED_NETWORKS]).cpu() - expected).norm() / expected.norm()
    times = []
    for _ in range(REPEATS):
        synchronize(device)
        began = time.perf_counter()
        task(moved)
        synchronize(device)
        times.append(time.perf_counter() - began)
    return Check(
        name, len(problem), len(problem) / statistics.median(times), float(error), tolerance
    )
