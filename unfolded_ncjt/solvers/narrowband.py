"""A start for a network with samples, from solving some of its samples one by one."""

import torch
from torch import Tensor

from ..core.objectives import Objective
from ..core.problem import Problem, samples_of
from ..core.rows import separately
from .method import Method, NetworkOptions


def narrowband_precoders(method: Method, problem: Problem) -> Tensor:
    """Precoders for each row of the `problem`, from the `method` on the centre of its subband.

    Samples by themselves say little about a fair objective or the hardening bound. There one sample
    stands for the whole network, which is cheap, and right where the samples are alike.
    """
    samples, rows = samples_of(problem), torch.arange(len(problem), device=problem.channels.device)
    span = samples.subband
    if samples.hardening or method.goal is not Objective.SUM:
        span = samples.total
    place = rows % samples.total
    first = place // span * span
    centres = rows - place + (first + (first + span).clamp(max=samples.total) - 1) // 2
    solved, of_rows = centres.unique(return_inverse=True)
    return method.run(separately(problem[solved]), NetworkOptions()).precoders[of_rows]
