"""Finding out whether code is being traced, by torch.compile, torch.export or torch.vmap."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

Value = TypeVar("Value")


def is_traced(*tensors: Tensor | None) -> bool:
    """Whether any of the tensors stands for any values, so that no branch or size may read it."""
    if torch.compiler.is_compiling():
        return True
    if torch._C._are_functorch_transforms_active() and any(
        torch._C._functorch.is_batchedtensor(x) for tensor in tensors for x in wrappings(tensor)
    ):
        return True
    for x in tensors:  # noqa: SIM110, since a generator is slow for the checks of one network
        if x is not None and (x.is_meta or isinstance(x, FakeTensor)):
            return True
    return False


def is_readable(*tensors: Tensor | None) -> bool:
    """Whether a branch or a size may read the tensors for free: not traced, and not on a GPU."""
    return not is_traced(*tensors) and all(x is None or x.is_cpu for x in tensors)


def wrappings(tensor: Tensor | None) -> Iterator[Tensor]:
    """The tensor as each transform of torch.func sees it, from the innermost to none at all."""
    while tensor is not None:
        yield tensor
        wrapped = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        tensor = torch._C._functorch.get_unwrapped(tensor) if wrapped else None


def require_when_run(condition: Callable[[], Tensor], message: str) -> None:
    """Put a check into the graph of torch.compile. There is none that vmap could take."""
    if torch.compiler.is_dynamo_compiling() and not torch._C._are_functorch_transforms_active():
        torch._assert_async(condition(), message)


def constant(values: tuple[Any, ...], like: Tensor, dtype: torch.dtype) -> Tensor:
    """A table of numbers on the device of `like`, which must not be changed.

    It is sent there only once, since a CUDA graph cannot hold a copy from the host.
    """
    if is_traced(like) or torch._C._are_functorch_transforms_active():
        return torch.tensor(values, dtype=dtype, device=like.device)
    return _kept(values, like.device, dtype)


@functools.cache
def _kept(values: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


class cached_attribute(Generic[Value]):
    """`functools.cached_property` without its lock, which torch.compile cannot trace."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self.compute(instance)
        setattr(instance, self.name, value)
        return value
