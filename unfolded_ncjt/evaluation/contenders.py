"""What can enter a comparison, and getting an answer out of each kind."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.precoders import shaped_precoders
from ..core.problem import FIELDS, Problem
from ..core.solution import Solution
from ..methods import DEFAULT_METHOD, TABLE, configure, solve
from ..solvers.method import WithObjective, WmmseMethod
from ..support.atomic import PathLike
from ..support.checks import InputError
from ..support.memory import chunks, working_bytes
from ..support.modules import evaluating
from ..unfolded.method import Unfolded
from ..unfolded.model import has_standard_forward, untrained

CONVERGED = "RWMMSE-LSA, converged"
CEILING = "Perfect knowledge"
Stored = Tensor | np.ndarray | Solution


class Contender(NamedTuple):
    """A method and its name in tables and plots.

    `method` is a name with `options` for `solve`, a module, a function, or stored precoders. Only
    the ceiling `knows_truth`.
    """

    label: str
    method: Any
    options: dict[str, Any]
    knows_truth: bool = False

    @property
    def name(self) -> str | None:
        """The method's name, if it is one of ours."""
        return self.method if isinstance(self.method, str) else None

    @property
    def can_be_cut(self) -> bool:
        """Whether it is a WMMSE solver that runs to convergence, and can be timed on the way."""
        if self.name is None or "max_iterations" in self.options:
            return False
        return issubclass(TABLE[self.name], WmmseMethod) and not self.knows_truth

    def aiming_at(self, objective: str) -> "Contender":
        """The same with the objective of a comparison, if it takes one and states none."""
        if objective == "sum" or not (self.name and issubclass(TABLE[self.name], WithObjective)):
            return self
        return self._replace(options={"objective": objective} | self.options)

    def answer(self, problem: Problem) -> Any:
        """A `Solution`, or precoders in any form."""
        if self.name is not None:
            # Ctrl-C must end the comparison, not leave a cut search in its table.
            stops = {"survive_interrupt": False} if self.name == "brnb" else {}
            return solve(problem, self.name, **(self.options | stops))
        try:
            if isinstance(self.method, nn.Module):
                return _module_output(self, problem.as_batch())
            return self.method(problem)
        except Exception as error:
            error.add_note(f"It came from the method {self.label!r}, on {problem}.")
            raise


def _module_output(contender: Contender, batch: Problem) -> Tensor:
    module, name = contender.method, f"the answer of {contender.label!r}"
    batch = batch.to(next(module.parameters(), batch.channels).device)
    runs = chunks(len(batch), working_bytes(batch.shape), batch.channels.device)
    with evaluating(module):
        return torch.cat([shaped_precoders(name, batch[run], module(batch[run])) for run in runs])


def private_copy(problem: Problem) -> Problem:
    """For a user's code, which might write into the arrays that the other methods will get."""
    return problem._map(lambda field: field.detach().clone(), FIELDS)


def contenders_from(methods: Mapping[str, Any] | Sequence[str]) -> list[Contender]:
    """Check every entry before any of them runs."""
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: name for name in methods}
    if not isinstance(methods, Mapping) or not methods:
        raise InputError('methods must be names, or map labels to methods: {"mine": my_function}')
    return [_contender(label, entry) for label, entry in methods.items()]


def _contender(label: Any, entry: Any) -> Contender:
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise InputError(f"the label of a method must be one line of text, not {label!r}")
    if has_standard_forward(entry):
        entry = "unfolded", {"checkpoint": entry}
    elif isinstance(entry, str):
        entry = entry, {}
    elif isinstance(entry, Mapping) and "method" in entry:
        entry = entry["method"], {name: entry[name] for name in entry if name != "method"}
    if isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping):
        configure(entry[0], dict(entry[1]))
        return Contender(label, entry[0], dict(entry[1]))
    if not (callable(entry) or isinstance(entry, Stored)):
        raise InputError(
            f"the method {label!r} must be a name, a (name, options) pair, a module, a function "
            f"or an array of precoders, not {type(entry).__name__}"
        )
    return Contender(label, entry, {})


def usual_contenders(checkpoint: PathLike, refine: int, objective: str) -> list[Contender]:
    """The model, its untrained self and the classic methods."""
    method = Unfolded(checkpoint=checkpoint, objective=objective)
    model, layers = method.model, len(method.plan.steps)
    depth, run = layers + refine, {"layers": layers, "refine": refine}
    name = f"{layers} layers" + (f" + {refine} exact" if refine else "")
    cut = {"max_iterations": depth, "tolerance": 0}
    return [
        Contender("Local EZF", "ezf", {}),
        Contender("RWMMSE", "rwmmse", {}),
        Contender(CONVERGED, "rwmmse-lsa", {}),
        Contender(f"RWMMSE-LSA, {depth} iterations", "rwmmse-lsa", cut),
        Contender(f"Untrained, {name}", "unfolded", {"checkpoint": untrained(model)} | run),
        Contender(f"Unfolded, {name}", "unfolded", {"checkpoint": model} | run),
    ]


def usual_reference(field: Sequence[Contender]) -> str:
    """The label of the default solver if it takes part, and otherwise the first."""
    solvers = (entry for entry in field if entry.name == DEFAULT_METHOD and not entry.options)
    return next(solvers, field[0]).label
