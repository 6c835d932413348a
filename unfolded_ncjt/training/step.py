"""The loss of one training step, and its gradient, plain or replayed."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..numerics.linalg import counting_failures
from ..problem.problem import Problem
from ..support.checks import InputError
from .aim import Aim
from .modes import Steady, TrainingMode
from .replay import Replay, Results

STEADY_LAYER_LOSS = 0.5
"""It replaces `layer_loss` in the steady mode, since any steady layer may be a run's last."""


class Task(NamedTuple):
    """All that decides the operations of a step, beside the model and the shape of its problem."""

    aim: Aim
    precision: str
    mode: TrainingMode
    layer_loss: float


class StepResult(NamedTuple):
    """The `total` loss to descend, that of the `last` layer, and the failed factorisations."""

    total: Tensor
    last: Tensor
    failures: Tensor


class StepLoss(nn.Module):
    """The loss of a `model` on a batch. It is a module so that its weights can be stood in for."""

    def __init__(self, model: nn.Module, task: Task) -> None:
        super().__init__()
        self.model, self.task = model, task

    def forward(self, problem: Problem) -> StepResult:
        aim, precision, mode, layer_loss = self.task
        with counting_failures() as failures:
            outcomes = aim.outcomes(self.model, problem, precision, mode)
        if not outcomes[-1].rates.requires_grad:
            raise InputError("the model's precoders carry no gradient to its parameters")
        outcomes = outcomes[1:] or outcomes  # the start of our layers is not scored
        losses = torch.stack([loss.mean() for loss in aim.losses(problem, outcomes)])
        earlier = losses[:-1].sum() / max(1, len(losses) - 1)
        total = (
            losses[-1] + (STEADY_LAYER_LOSS if isinstance(mode, Steady) else layer_loss) * earlier
        )
        # A non-finite loss makes the shared gradient NaN, so that every process skips the step.
        total = total * (1 + 0 * total.detach())
        failed = problem.weights.new_zeros(()) + failures.count
        return StepResult(total, losses[-1].detach(), failed)

    def replayed(self, problem: Problem, replay: Replay) -> StepResult:
        """The same by a graph, which finds the gradient too. A backward pass only hands it on."""
        trained = {name: x for name, x in self.named_parameters() if x.requires_grad}

        def with_gradient(static: Problem) -> Results:
            # The weights' own nodes of autograd belong to another stream, and DDP keeps them.
            aliases = {name: x.detach().requires_grad_() for name, x in trained.items()}
            total, last, failures = torch.func.functional_call(self, aliases, static)
            gradients = torch.autograd.grad(total, [*aliases.values()], allow_unused=True)
            return total.detach(), last, failures, *gradients

        results: Any = replay(with_gradient, problem, self.task)
        total, last, failures, *gradients = results
        used = [
            pair for pair in zip(trained.values(), gradients, strict=True) if pair[1] is not None
        ]
        weights, gradients = map(list, zip(*used, strict=True))
        return StepResult(_KnownGradient.apply(total, gradients, *weights), last, failures)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradients: list[Tensor], *weights: Tensor) -> Tensor:
        ctx.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        slope = slope.to(ctx.gradients[0].real.dtype)
        return None, None, *torch._foreach_mul(ctx.gradients, slope)
