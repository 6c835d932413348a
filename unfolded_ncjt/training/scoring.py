"""The rates that a model gives a batch: ours layer by layer, and anyone else's at its output."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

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
from ..problem.problem import Problem, as_scored, binding, serving_links, without_truth
from ..problem.rows import by_network, in_rows
from ..scoring.feasibility import unchecked_feasible, violations
from ..scoring.rates import unchecked_rates
from ..solvers.fairness import without_unreachable
from ..support.checks import InputError, warn
from ..unfolded.model import UnfoldedModel, set_up_layers
from ..unfolded.standard import has_standard_forward
from .loss import clip_outliers
from .modes import STANDARD, TrainingMode


def rates_by_layer(
    model: nn.Module,
    problem: Problem,
    precision: str,
    objective: str = "sum",
    mode: TrainingMode = STANDARD,
) -> list[Tensor]:
    """Return the rates [B, K] in bit/s/Hz of the start and after each layer.

    A model with its own `forward` gives only the rates of its output. That is made feasible first,
    or the model would learn to break the budgets. Rates are on the true channels, where the problem
    has them.
    """
    if not has_standard_forward(model):
        precoders = _clipped(precoders_of(model, problem, precision, objective))
        feasible = unchecked_feasible(problem, precoders)
        scored, dtype = as_scored(problem), dtype_of(precision)
        return [unchecked_rates(scored, feasible, dtype, assumed=serving_links).double()]
    if binding(problem) != "some":
        return _unrolled_rates(model, problem, precision, objective, mode)

    def of_kind(part: Problem) -> Tensor:
        with torch.random.fork_rng(devices=[]):  # so that the mode draws the same for both kinds
            return torch.stack(_unrolled_rates(model, part, precision, objective, mode), 1)

    return list(by_part(problem, of_kind).unbind(1))


def _unrolled_rates(
    model: UnfoldedModel, problem: Problem, precision: str, objective: str, mode: TrainingMode
) -> list[Tensor]:
    rows = in_rows(problem)
    network, reduction, _ = set_up_layers(rows, precision, Objective.named(objective))
    truth = None if rows.true_channels is None else reduction.reduced_channels(rows.truth)
    rates = []

    def callback(network: Network, state: State, _: Tensor) -> None:
        beams, reception = _clipped(state.beams, problem.samples), reception_at(state)
        if truth is not None:
            beams = without_prices(state.on(network), beams)
            reception = reception_of(propagate(truth, network.links, beams, None))
        rates.append(by_network(problem, reception.rates()).double() * BITS_PER_NAT)

    mode(model, network, callback)
    return rates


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
