"""The rates that a model gives a batch: ours layer by layer, and anyone else's at its output."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..iteration.reception import propagate, reception_of
from ..iteration.stages import reception_at
from ..iteration.state import State
from ..network.network import Network
from ..network.objectives import BITS_PER_NAT, Objective
from ..network.priced_beams import without_prices
from ..numerics.precision import dtype_of
from ..problem.parts import by_part
from ..problem.precoders import shaped_precoders
from ..problem.problem import (
    Problem,
    as_scored,
    binding,
    designed_for,
    receiver_of,
    serving_links,
    without_truth,
)
from ..problem.rows import by_network, by_subband, in_rows
from ..scoring.feasibility import ap_powers, unchecked_feasible, violations
from ..scoring.rates import for_linear_receivers, unchecked_rates, with_turned_streams
from ..solvers.fairness import without_unreachable
from ..support.checks import InputError, warn
from ..unfolded.model import UnfoldedModel, set_up_layers
from ..unfolded.standard import has_standard_forward
from .loss import clip_outliers
from .modes import STANDARD, TrainingMode


class Outcome(NamedTuple):
    """The rates [B, K] of some beams in bit/s/Hz and, where needed, their powers and precoders."""

    rates: Tensor
    powers: Any = None
    precoders: Any = None


def rates_by_layer(
    model: nn.Module,
    problem: Problem,
    precision: str,
    objective: str = "sum",
    mode: TrainingMode = STANDARD,
) -> list[Tensor]:
    """Return the rates [B, K] in bit/s/Hz of the start and after each layer.

    A model with its own `forward` gives only the rates of its output. Rates are on the true
    channels, where the problem has them.
    """
    if has_standard_forward(model):
        return _by_layer(model, problem, precision, objective, mode, lifts=False)
    (precoders,) = precoders_by_layer(model, problem, precision, objective, mode)
    return [outcome_of(problem, precoders, precision).rates]


def precoders_by_layer(
    model: nn.Module, problem: Problem, precision: str, objective: str, mode: TrainingMode
) -> list[Tensor]:
    """Likewise the precoders. A user's are made feasible, or the model would learn to cheat."""
    if has_standard_forward(model):
        return _by_layer(model, problem, precision, objective, mode, lifts=True)
    precoders = _clipped(precoders_of(model, problem, precision, objective))
    return [unchecked_feasible(problem, precoders)]


def outcome_of(problem: Problem, precoders: Tensor, precision: str) -> Outcome:
    """Score `precoders` on the true channels."""
    rates = unchecked_rates(
        as_scored(problem), precoders, dtype_of(precision), assumed=serving_links
    )
    return Outcome(rates.double(), ap_powers(problem, precoders).double(), precoders)


def _by_layer(
    model: UnfoldedModel,
    problem: Problem,
    precision: str,
    objective: str,
    mode: TrainingMode,
    lifts: bool,
) -> list[Tensor]:
    unrolled = partial(_unrolled, model, precision, Objective.named(objective), mode, lifts)
    if binding(problem) != "some":
        return unrolled(problem)

    def of_part(part: Problem) -> Tensor:
        with torch.random.fork_rng(devices=[]):  # so that the mode draws the same for both parts
            return torch.stack(unrolled(part), 1)

    return list(by_part(problem, of_part).unbind(1))


def _unrolled(
    model: UnfoldedModel,
    precision: str,
    goal: Objective,
    mode: TrainingMode,
    lifts: bool,
    problem: Problem,
) -> list[Tensor]:
    """The rates of each state, or if it `lifts` the precoders."""
    rows = in_rows(problem)
    network, reduction, _ = set_up_layers(designed_for(rows), precision, goal)
    on_truth = rows.true_channels is not None and not lifts
    truth = reduction.reduced_channels(rows.truth) if on_truth else None
    turned = with_turned_streams if receiver_of(problem) == "linear" else for_linear_receivers
    found = []

    def callback(network: Network, state: State, _: Tensor) -> None:
        beams, reception = _clipped(state.beams, problem.samples), reception_at(state)
        if lifts:
            precoders = turned(rows, reduction.lift(beams, state.budget_prices), serving_links)
            found.append(by_subband(problem, precoders))
            return
        if truth is not None:
            beams = without_prices(state.on(network), beams)
            reception = reception_of(propagate(truth, network.links, beams, None))
        found.append(by_network(problem, reception.rates()).double() * BITS_PER_NAT)

    mode(model, network, callback)
    return found


def counted_weights(problem: Problem, objective: str) -> Tensor:
    """Return the weights [B, K], with 0 for unreachable UEs under a fair objective."""
    return (
        problem if objective == "sum" else without_unreachable(problem, problem.serving)
    ).weights


def precoders_of(model: nn.Module, problem: Problem, precision: str, objective: str) -> Tensor:
    """Call a user's model, with `precision` and `objective` if its `forward` has such arguments."""
    known = inspect.signature(model.forward).parameters
    proposed = {"precision": precision, "objective": objective}
    try:
        output = model(without_truth(problem), **{n: v for n, v in proposed.items() if n in known})
    except RuntimeError as error:
        error.add_note(
            f"The model was given {problem}. Sizes vary from step to step, unless aps, ues, "
            "ap_antennas, ue_antennas and any tones, draws and subband each have one value."
        )
        raise
    if not isinstance(output, Tensor):
        raise InputError(
            f"the model must return precoders as a tensor, not {type(output).__name__}"
        )
    return shaped_precoders("the model's output", problem, output)


def warn_if_infeasible(model: nn.Module, problems: list[Problem], objective: str) -> None:
    """Warn if the model's own answers are infeasible, and so not the ones that training scores."""
    for problem in problems:
        found = violations(problem, precoders_of(model, problem, "double", objective))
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


def _clipped(beams: Tensor, rows: int = 1) -> Tensor:
    if beams.requires_grad and not beams.is_leaf:
        beams.register_hook(partial(clip_outliers, rows=rows))
    return beams
