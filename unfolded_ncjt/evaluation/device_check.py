"""Checking that a device gives the CPU's rates and gradients, and timing it."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..methods import solve
from ..problem.problem import Problem
from ..scoring.rates import rates
from ..support.devices import lacks_double
from ..support.settings import in_full_precision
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
    """Check and time the model's solve, its gradient and the default solver on `problem`.

    A device without double precision has only the gradient to check, as `solve` does not use it.
    """

    def solving(precision: str, backend: str = "torch") -> Task:
        options = {"checkpoint": checkpoint, "precision": precision, "backend": backend}
        return lambda given: solve(given, "unfolded", **options).wsr.mean()

    def classic(given: Problem) -> Tensor:
        return solve(given).wsr.mean()

    part, whole = _training_batch(problem, device), not lacks_double(device)
    for precision in ("single", "double") if whole else ():
        task, tolerance = solving(precision), WSR_TOLERANCE[precision]
        yield _check(
            f"`unfolded`, {precision}", task, solving("double", "auto"), problem, device, tolerance
        )
    for precision in ("single", "double") if whole else ("single",):
        task, tolerance = _step(checkpoint, precision), GRADIENT_TOLERANCE[precision]
        name = f"forward and backward, {precision}"
        yield _check(name, task, _step(checkpoint, "double"), part, device, tolerance)
    if whole:
        yield _check("`rwmmse-lsa`", classic, classic, part, device, SEARCH_TOLERANCE)
    name, compiled = "`unfolded` on the CPU, compiled", solving("double", "auto")
    cpu = torch.device("cpu")
    yield _check(name, compiled, solving("double"), problem, cpu, WSR_TOLERANCE["double"])


def check_compiler(
    problem: Problem, device: torch.device, checkpoint: str, backend: str
) -> tuple[Check, Check, float]:
    """The step in single precision, eager and by `torch.compile`, and the seconds to compile it."""
    part = _training_batch(problem, device)
    expected, moved = _step(checkpoint, "double")(part), part.to(device)
    # CUDA graphs launch the whole step at once.
    mode = "reduce-overhead" if backend == "inductor" and device.type == "cuda" else None
    compiler = partial(torch.compile, fullgraph=True, dynamic=False, backend=backend, mode=mode)
    eager, compiled = _step(checkpoint, "single"), _step(checkpoint, "single", compiler)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torch")  # on complex tensors, and on TF32
        first = _seconds(compiled, moved)
    errors = [_error(task(moved), expected) for task in (eager, compiled)]
    turns = [(_seconds(eager, moved), _seconds(compiled, moved)) for _ in range(2 * REPEATS + 1)]
    speeds = [len(part) / statistics.median(times) for times in zip(*turns, strict=True)]
    tolerance = GRADIENT_TOLERANCE["single"]
    return (
        Check("eager", len(part), speeds[0], errors[0], tolerance),
        Check(f"torch.compile, {backend}", len(part), speeds[1], errors[1], tolerance),
        first,
    )


def _training_batch(problem: Problem, device: torch.device) -> Problem:
    part = problem[: max(1, len(problem) // 8)]
    return part.to(dtype=torch.complex64) if lacks_double(device) else part


def _step(checkpoint: str, precision: str, compiler: Callable[[Task], Task] | None = None) -> Task:
    """The gradient of the training loss."""
    model = load_model(checkpoint)

    def loss(given: Problem) -> Tensor:
        precoders = model(given, precision=precision)
        return -rates(given, precoders, precision=precision).sum(1).log().mean()

    forward = loss if compiler is None else compiler(loss)

    @in_full_precision
    def gradient(given: Problem) -> Tensor:
        weights = [*model.to(given.channels.device).parameters()]
        return torch.cat([x.flatten() for x in torch.autograd.grad(forward(given), weights)])

    return gradient


def _check(
    name: str, task: Task, on_cpu: Task, problem: Problem, device: torch.device, tolerance: float
) -> Check:
    expected, moved = on_cpu(problem[:CHECKED_NETWORKS]), problem.to(device)
    error = _error(task(moved[:CHECKED_NETWORKS]), expected)
    seconds = statistics.median(_seconds(task, moved) for _ in range(REPEATS))
    return Check(name, len(problem), len(problem) / seconds, error, tolerance)


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).norm() / expected.norm())


def _seconds(task: Task, problem: Problem) -> float:
    return seconds_of(partial(task, problem), problem.channels.device)


def seconds_of(work: Callable[[], object], device: torch.device) -> float:
    """The time from an idle device until it has done the `work`."""
    synchronize(device)
    began = time.perf_counter()
    work()
    synchronize(device)
    return time.perf_counter() - began
