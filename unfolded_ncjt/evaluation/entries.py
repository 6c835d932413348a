"""The entries of a comparison: each is a labelled method, module, function or stored answer."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..methods import DEFAULT_METHOD, TABLE, configure, solve
from ..problem.criteria import OF_EFFICIENCY, Criteria
from ..problem.precoders import shaped_precoders
from ..problem.problem import FIELDS, Problem
from ..problem.reduction import network_bytes
from ..problem.solution import Solution
from ..solvers.method import WithObjective, WmmseMethod
from ..support.atomic import PathLike
from ..support.checks import InputError
from ..support.memory import chunks, working_bytes
from ..support.modules import evaluating
from ..unfolded.auto_depth import AUTO
from ..unfolded.method import Unfolded
from ..unfolded.model import untrained
from ..unfolded.standard import has_standard_forward
from .series import require_line

AUTO_DEPTH = "Unfolded, auto"
CONVERGED = "RWMMSE-LSA, converged"
TUNED, FIXED_STREAMS = "Tuned MMSE", "RWMMSE"
PERFECT_KNOWLEDGE = "Perfect knowledge"
Stored = Tensor | np.ndarray | Solution


class Entry(NamedTuple):
    """One method in a comparison.

    Attributes:
        label: its name in tables and plots.
        method: a name from `METHODS`, a module, a function, or stored precoders.
        options: those of `solve`, for a method that is given by name.
        knows_truth: whether it gets the true channels in place of their estimates.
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
    def can_stop_early(self) -> bool:
        """Whether it is a WMMSE solver that runs to convergence, and can be timed on the way."""
        if self.name is None or "max_iterations" in self.options:
            return False
        return issubclass(TABLE[self.name], WmmseMethod) and not self.knows_truth

    @property
    def may_refuse(self) -> bool:
        """Whether it is stored, or is one of our methods that take only some problems."""
        if self.name is None:
            return isinstance(self.method, Stored)
        return TABLE[self.name].needs_known_channels or not TABLE[self.name].takes_shared_budgets

    def with_criteria(self, criteria: Criteria, receiver: str) -> "Entry":
        """Return the entry with these criteria, if its method takes them and it has no others."""
        takes_them = self.name and issubclass(TABLE[self.name], WithObjective)
        if not takes_them or (criteria.objective == "sum" and not criteria.needs_steering):
            return self
        given = criteria.options() | ({"receiver": receiver} if criteria.needs_steering else {})
        if self.options.get("objective", criteria.objective) != criteria.objective:
            given = {name: x for name, x in given.items() if name not in OF_EFFICIENCY}
        return self._replace(options=given | self.options)

    def answer(self, problem: Problem) -> Any:
        """Run the method, and return a `Solution` or precoders in any form."""
        if self.name is not None:
            # Ctrl-C must end the comparison, not leave a truncated search in its table.
            stops = {"survive_interrupt": False} if self.name == "brnb" else {}
            return solve(problem, self.name, **(self.options | stops))
        try:
            if isinstance(self.method, nn.Module):
                return _module_output(self, problem.as_batch())
            return self.method(problem)
        except Exception as error:
            error.add_note(f"It came from the method {self.label!r}, on {problem}.")
            raise


def _module_output(entry: Entry, batch: Problem) -> Tensor:
    module, name = entry.method, f"the answer of {entry.label!r}"
    batch = batch.to(next(module.parameters(), batch.channels).device)
    bytes_each = max(batch.samples * working_bytes(batch.shape), network_bytes(batch))
    runs = chunks(len(batch), bytes_each, batch.channels.device)
    with evaluating(module):
        return torch.cat([shaped_precoders(name, batch[run], module(batch[run])) for run in runs])


def holds_for_each_network(option: Any) -> bool:
    """Whether an option may fit only the whole batch, as a user's function of rates may."""
    return isinstance(option, Stored | list) or (
        callable(option) and not isinstance(option, nn.Module)
    )


def private_copy(problem: Problem) -> Problem:
    """Copy a problem for a user's code, which might write into arrays that other methods get."""
    return problem._map(lambda field: field.detach().clone(), FIELDS)


def entries_from(methods: Mapping[str, Any] | Sequence[str]) -> list[Entry]:
    """Turn the `methods` of `evaluate` into entries, and check them all before any runs."""
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: name for name in methods}
    if not isinstance(methods, Mapping) or not methods:
        raise InputError('methods must be names, or map labels to methods: {"mine": my_function}')
    return [_entry(label, method) for label, method in methods.items()]


def _entry(label: Any, method: Any) -> Entry:
    require_line("the label of a method", label)
    if has_standard_forward(method):
        method = "unfolded", {"checkpoint": method}
    elif isinstance(method, str):
        method = method, {}
    elif isinstance(method, Mapping) and "method" in method:
        method = method["method"], {name: method[name] for name in method if name != "method"}
    if isinstance(method, tuple | list) and len(method) == 2 and isinstance(method[1], Mapping):
        configure(method[0], dict(method[1]))
        return Entry(label, method[0], dict(method[1]))
    if not (callable(method) or isinstance(method, Stored)):
        raise InputError(
            f"the method {label!r} must be a name, a (name, options) pair, a module, a function "
            f"or an array of precoders, not {type(method).__name__}"
        )
    return Entry(label, method, {})


def default_entries(checkpoint: PathLike, refine: int, criteria: Criteria) -> list[Entry]:
    """Return the model at "auto", the classic methods, and its layers untrained and trained."""
    method = Unfolded(checkpoint=checkpoint, **criteria.options())
    model, layers = method.model, len(method.plan.steps)
    depth, run = layers + refine, {"layers": layers, "refine": refine}
    refined = f" + {refine} exact" if refine else ""
    name = f"{layers} layers{refined}"
    truncated = {"max_iterations": depth, "tolerance": 0}
    return [
        Entry(AUTO_DEPTH + refined, "unfolded", {"checkpoint": model} | run | {"layers": AUTO}),
        Entry("Local EZF", "ezf", {}),
        Entry(TUNED, "tuned-mmse", {}),
        Entry(FIXED_STREAMS, "rwmmse", {}),
        Entry(CONVERGED, "rwmmse-lsa", {}),
        Entry(f"RWMMSE-LSA, {depth} iterations", "rwmmse-lsa", truncated),
        Entry(f"Untrained, {name}", "unfolded", {"checkpoint": untrained(model)} | run),
        Entry(f"Unfolded, {name}", "unfolded", {"checkpoint": model} | run),
    ]


def default_reference(entries: Sequence[Entry]) -> str:
    """Return the label of the default solver if it takes part, and otherwise the first."""
    solvers = (entry for entry in entries if entry.name == DEFAULT_METHOD and not entry.options)
    return next(solvers, entries[0]).label
