"""Backward passes written by hand, for the few formulas on which autograd wastes much time."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .derivatives import in_transform

Formula = Callable[..., tuple[Tensor, tuple[Any, ...]]]
"""It returns its result, and what its backward pass needs: tensors first, and then any numbers."""
Backward = Callable[..., tuple[Tensor | None, ...]]
"""From the result's gradient and those needs, it gives the gradients of the leading arguments."""


def with_backward(backward: Backward) -> Callable[[Formula], Callable[..., Tensor]]:
    """Decorate a formula, so that a plain backward pass takes `backward` in the place of autograd.

    Autograd still differentiates the formula itself in forward mode, under torch.func and in
    compiled code. A second derivative goes through `backward`, and there only the formula's
    arguments and its result carry a gradient.
    """

    def decorate(formula: Formula) -> Callable[..., Tensor]:
        class Function(torch.autograd.Function):
            @staticmethod
            def forward(ctx: Any, *arguments: Any) -> Tensor:
                result, needs = formula(*arguments)
                ctx.set_materialize_grads(False)
                ctx.save_for_backward(*[x for x in needs if isinstance(x, Tensor)])
                ctx.numbers = [x for x in needs if not isinstance(x, Tensor)]
                return result

            @staticmethod
            def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
                needs = *ctx.saved_tensors, *ctx.numbers
                found = () if gradient is None else backward(gradient, *needs)
                return *found, *[None] * (len(ctx.needs_input_grad) - len(found))

        @functools.wraps(formula)
        def call(*arguments: Any) -> Tensor:
            if _is_plain_reverse_mode(arguments):
                return Function.apply(*arguments)
            return formula(*arguments)[0]

        return call

    return decorate


def _is_plain_reverse_mode(arguments: tuple[Any, ...]) -> bool:
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return False
    followed = any(isinstance(x, Tensor) and x.requires_grad for x in arguments)
    return followed and forward_ad._current_level < 0 and not in_transform()
