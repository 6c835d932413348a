"""The rates that a model gives a batch: ours layer by layer, and anyone else's at its output."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from ..core.feasibility import unchecked_feasible, violations
from ..core.network import reduce
from ..core.precision import dtype_of
from ..core.problem import Problem
from ..core.rates import BITS_PER_NAT, shaped_precoders, unchecked_rates
from ..support.checks import InputError, warn
from ..unfolded.layer import State
from ..unfolded.model import unroll, unrolls
from .loss import clip_outliers


def rates_by_layer(model: nn.Module, problem: Problem, precision: str) -> list[Tensor]:
    """The rates [B, K] in bit/s/Hz: of the start and after each layer, or of the output alone.

    An output is made feasible first. A model would otherwise learn to break the budgets.
    """
    dtype = dtype_of(precision)
    if not unrolls(model):
        precoders = _clipped(precoders_of(model, problem, precision))
        feasible = unchecked_feasible(problem, precoders)
        return [unchecked_rates(problem, feasible, dtype=dtype).double()]
    rates = []

    def watch(state: State) -> None:
        _clipped(state.beams)
        rates.append(state.reception.rates().double() * BITS_PER_NAT)

    unroll(model, reduce(problem, dtype)[0], watch)
    return rates


def precoders_of(model: nn.Module, problem: Problem, precision: str) -> Tensor:
    """Call a user's model, with the `precision` if its `forward` has such an argument."""
    asks = "precision" in inspect.signature(model.forward).parameters
    try:
        output = model(problem, precision=precision) if asks else model(problem)
    except RuntimeError as error:
        error.add_note(
            f"The model was given {problem}. Sizes vary from step to step, unless aps, ues, "
            "ap_antennas and ue_antennas each have one value."
        )
        raise
    if not isinstance(output, Tensor):
        raise InputError(
            f"the model must return precoders as a tensor, not {type(output).__name__}"
        )
    return shaped_precoders("the model's output", problem, output)


def warn_if_infeasible(model: nn.Module, problems: list[Problem]) -> None:
    """Say so if the model's own answers are not the ones that training scores."""
    for problem in problems:
        found = violations(problem, precoders_of(model, problem, "double"))
        if broken := [name for name, where in found.items() if where.any()]:
            warn(
                f"the model's precoders break the constraints on {' and '.join(broken)}, so "
                "training scores them after ncjt.make_feasible; end your forward with that call"
            )
            return


@contextmanager
def seeded(device: torch.device, *key: int) -> Iterator[None]:
    """Make a model's own random draws, such as dropout, depend on `key` alone."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed(seed)
        yield


def _clipped(beams: Tensor) -> Tensor:
    if beams.requires_grad and not beams.is_leaf:
        beams.register_hook(clip_outliers)
    return beams
