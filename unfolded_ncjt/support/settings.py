"""Keeping torch's global settings out of our results, and leaving them as the user had them."""

import contextlib
import functools
import importlib
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_BACKENDS: list[Any] = (
    [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    if hasattr(torch.backends, "fp32_precision")  # from torch 2.9 on
    else []
)


class _FullPrecision:
    """Turns off TF32 and bfloat16 in matrix products, for as long as any call needs that.

    They round to three digits, and the beam update subtracts nearly equal products. The setting is
    global, so nested calls and threads are counted, and the last to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders = 0
        self._saved: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._holders += 1
            if self._saved is None:
                self._turn_on()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0 and self._saved is not None:
                self._restore(*self._saved)
                self._saved = None

    def _turn_on(self) -> None:
        of_backends = [backend.fp32_precision for backend in _BACKENDS]
        rounds = not {*of_backends} <= {"none", "ieee"}
        if rounds or torch.get_float32_matmul_precision() != "highest":
            # The older setting cannot be read while the newer ones contradict it.
            for backend in _BACKENDS:
                backend.fp32_precision = "ieee"
            self._saved = torch.get_float32_matmul_precision(), of_backends
            torch.set_float32_matmul_precision("highest")

    @staticmethod
    def _restore(overall: str, of_backends: list[str]) -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, saved in zip(_BACKENDS, of_backends, strict=True):
            backend.fp32_precision = "none"  # it may only have inherited its value
            if backend.fp32_precision != saved:
                backend.fp32_precision = saved


_FULL_PRECISION = _FullPrecision()


def precise_backward(result: Tensor) -> Tensor:
    """Keep full precision in any backward pass, from the moment it reaches `result` to its end."""
    if result.grad_fn is not None and not torch.compiler.is_compiling():
        result.grad_fn.register_prehook(_hold_until_backward_ends)
    return result


def _hold_until_backward_ends(_: object) -> None:
    def at_end() -> None:
        release()

    _FULL_PRECISION.__enter__()
    # A pass that raises drops its callbacks without calling them, and that releases it too.
    release = weakref.finalize(at_end, _FULL_PRECISION.__exit__)
    torch.autograd.Variable._execution_engine.queue_callback(at_end)


def _keep_saved_tensors() -> None:
    """Stop Inductor from reusing the memory of what it has saved for the backward pass.

    It overwrites the real view of a complex tensor that it still needs (seen in torch 2.13), and
    the gradient is then wrong. torch reads the setting after our code is traced, so it stays off.
    """
    importlib.import_module("torch._functorch.config").donated_buffer = False  # type: ignore[attr-defined]


# This is `torch.compiler.assume_constant_result`, less a second of imports: it runs while tracing.
_keep_saved_tensors._dynamo_marked_constant = True  # type: ignore[attr-defined]


def in_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public call without TF32 or autocast, and the backward pass of its tensors too."""

    def without_autocast(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return without_autocast(*arguments, **keywords)
        return function(*arguments, **keywords)

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():  # a compiled graph cannot switch TF32
            _keep_saved_tensors()
            return without_autocast(*arguments, **keywords)
        with _FULL_PRECISION:
            result = without_autocast(*arguments, **keywords)
        for field in (result, *getattr(result, "__dict__", {}).values()):
            if isinstance(field, Tensor):
                precise_backward(field)
        return result

    return precise


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Make new tensors float32 and on the CPU, and keep full precision. It is a decorator too.

    It is for calls that make their own data. Code that follows a problem names each tensor's device
    and type instead, since a user's modules may run inside it.
    """
    dtype = torch.get_default_dtype()
    on_cpu = torch.empty(0).is_cpu  # torch 2.6 fails to get a default device that was set to None
    torch.set_default_dtype(torch.float32)
    try:
        with _FULL_PRECISION, contextlib.nullcontext() if on_cpu else torch.device("cpu"):
            yield
    finally:
        torch.set_default_dtype(dtype)
