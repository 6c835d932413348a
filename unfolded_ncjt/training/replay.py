"""Replaying a function of a problem as CUDA graphs, so that a GPU does not wait for Python."""

import contextlib
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import torch
from torch import Tensor

from ..network.transmitters import room_for_all, room_for_any
from ..problem.problem import Problem, groups_of, link_counts, with_fields
from ..problem.pytree import flatten
from ..support.checks import InputError, warn
from ..support.memory import is_out_of_memory

Results = Sequence[Tensor | None]
MOST_GRAPHS = 512
"""Each holds thousands of kernel launches. Whatever comes after this many runs plainly."""
TOLERANCE = 5e-2
"""CUDA adds in no fixed order, which a gradient in single precision shows in its third digit."""
TRIALS = 3
"""On a rare batch that order changes the gradient far more. A faulty graph differs on every one."""


@dataclass
class Captured:
    """A graph, with the problem that it reads and the results that it writes.

    Once it has been checked, it `agrees` with the plain call or not. It is kept either way, since
    torch frees a pool with its last graph.
    """

    graph: torch.cuda.CUDAGraph
    problem: Problem
    results: Results
    agrees: bool | None = None
    trials: int = 0


class Replay:
    """The graphs of one device. They share one pool of memory, and the buffers of their inputs.

    Each kind of call runs plainly at first, which warms it up. The second time, it is watched for
    anything that waits for the device, and captured. The third time, it is both run and replayed,
    on networks that the graph has not seen, until the two agree. From then on it is replayed.

    Args:
        device: a GPU.
        state: the tensors that a call changes, such as the running means of a batch norm.
    """

    def __init__(self, device: torch.device, state: Sequence[Tensor] = ()) -> None:
        self.device, self.state = device, state
        self.pool, self.stream = torch.cuda.graph_pool_handle(), torch.cuda.Stream(device)
        self.buffers: dict[Hashable, Tensor] = {}
        self.met: set[Hashable] = set()
        self.captured: dict[Hashable, Captured | None] = {}
        self.reasons: set[str] = set()

    def __call__(
        self, function: Callable[[Problem], Results], problem: Problem, task: Hashable = None
    ) -> Results:
        """Return `function(problem)`, which holds until the next call.

        Calls with the same `task` and shapes must run the same operations, on the same weights.
        """
        static, shapes = self._loaded(_with_room(problem))
        key, main = (task, shapes), torch.cuda.current_stream(self.device)
        # All runs on one stream of its own, since the libraries keep a workspace for each.
        self.stream.wait_stream(main)
        with torch.cuda.stream(self.stream):
            if key in self.met and key not in self.captured and len(self.captured) < MOST_GRAPHS:
                self.captured[key] = self._capture(function, static)
            elif (captured := self.captured.get(key)) and captured.agrees is None:
                captured.agrees = self._agrees(captured, function, static)
            self.met.add(key)
            if (captured := self.captured.get(key)) and captured.agrees:
                captured.graph.replay()
                results = captured.results
            else:
                results = function(static)
        main.wait_stream(self.stream)
        return results

    def _loaded(self, problem: Problem) -> tuple[Problem, Hashable]:
        """Copy the problem to where its graph reads it, and say what that graph is made for."""
        leaves, structure = flatten(problem)
        static = {}
        for name, values in zip(structure.leaves, leaves, strict=True):
            key = name, values.dtype, (room := 2 ** values.numel().bit_length())
            if key not in self.buffers:
                self.buffers[key] = values.new_empty(room)
            view = self.buffers[key][: values.numel()].view(values.shape).copy_(values)
            static[name] = view.data  # so that it does not count as changed in place
        sizes = problem.channels.shape, problem.channels.dtype, problem._transmitter_sizes
        return with_fields(problem, **static), (structure, sizes, problem._has_flat)

    def _capture(self, function: Callable[[Problem], Results], problem: Problem) -> Captured | None:
        try:
            with self._undone(), _never_waiting():
                function(problem)
        except RuntimeError as error:
            if "synchronizing" not in str(error):
                raise
            self._give_up(f"it makes the host wait for the GPU, at {_place_of(error)}")
            return None
        graph = torch.cuda.CUDAGraph()
        options = {"stream": self.stream, "capture_error_mode": "thread_local"}
        try:
            with self._undone(), torch.cuda.graph(graph, self.pool, **options):  # type: ignore[arg-type]
                results = function(problem)
        except RuntimeError as error:
            cause = error.__context__ or error  # ending a broken capture raises too
            if is_out_of_memory(cause):
                raise cause from None
            # It leaves the allocator and the generator in mid-capture, so the run cannot go on.
            raise InputError(
                f"the step cannot be captured, at {_place_of(cause)}: "
                f"{str(cause).splitlines()[0]}; resume the run with --no-replay, or replay=False"
            ) from error
        return Captured(graph, problem, results)

    def _agrees(
        self, captured: Captured, function: Callable[[Problem], Results], problem: Problem
    ) -> bool | None:
        captured.trials += 1
        with self._undone():
            expected = function(problem)
        with self._undone():
            captured.graph.replay()
        if (error := _difference(captured.results, expected)) <= TOLERANCE:
            return True
        if captured.trials < TRIALS:
            return None
        self._give_up(
            "its replay differs from the plain step. A graph repeats the choices and the numbers "
            "that Python made when it was captured",
            f" (by {error:.0%})",
        )
        return False

    def _give_up(self, reason: str, detail: str = "") -> None:
        if reason not in self.reasons:
            self.reasons.add(reason)
            warn(f"a step runs without replay, since {reason}{detail}")

    @contextlib.contextmanager
    def _undone(self) -> Iterator[None]:
        """Put the generators and the `state` back after a trial."""
        before = [values.clone() for values in self.state]
        try:
            with torch.random.fork_rng([self.device] * (self.device.type == "cuda")):
                yield
        finally:
            for values, saved in zip(self.state, before, strict=True):
                values.detach().copy_(saved)


def _with_room(problem: Problem) -> Problem:
    """Size the problem for any serving sets of its cluster size, so that all draws are alike."""
    groups, ues, cluster_size = groups_of(problem), problem.shape[2], link_counts(problem)[1]
    sizes = problem._transmitter_sizes
    if sizes not in (None, room_for_all(groups, ues)):
        sizes = room_for_any(groups, ues, cluster_size)
    return with_fields(problem, _most_links=(ues, cluster_size), _transmitter_sizes=sizes)


@contextlib.contextmanager
def _never_waiting() -> Iterator[None]:
    """Have torch raise an error at whatever would break a capture by waiting for the device."""
    mode = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(mode)


def _place_of(error: BaseException) -> str:
    """The last line outside torch that led to an error."""
    frames, inside = traceback.extract_tb(error.__traceback__), Path(torch.__file__).parent
    called = takewhile(lambda x: not x.name.startswith("__torch_"), frames)  # torch's overrides
    frame = [x for x in called if inside not in Path(x.filename).parents][-1]
    return f"{frame.filename}, line {frame.lineno} ({frame.line})"


def _difference(found: Results, expected: Results) -> float:
    """The relative error of the single numbers or of the arrays, whichever is larger.

    A loss would hide its gradient in one norm. Where the plain step is not finite, it is 0.
    """
    if [x is None for x in found] != [x is None for x in expected]:
        return torch.inf
    norms = torch.zeros(2, 2, dtype=torch.float64)
    for x, y in zip(found, expected, strict=True):
        if x is not None and y is not None:
            norms[min(y.ndim, 1)] += torch.stack([(x - y).norm(), y.norm()]).cpu().double() ** 2
    errors, sizes = norms.sqrt().unbind(1)
    relative = (errors / (sizes + 1e-30)).nan_to_num(torch.inf)
    return float(relative.max()) if sizes.isfinite().all() else 0
