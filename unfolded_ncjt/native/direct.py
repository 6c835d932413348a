"""The jobs that begin or end at a problem's own channels: one set-up for every method."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.links import Links
from ..core.objectives import Objective
from ..core.problem import Problem, has_error, serving_links
from ..support.memory import new_output
from .jobs import FORMULAS, STREAM_RULES, DirectJob, Model, Task, addresses, contiguous
from .threads import run


class Start(NamedTuple):
    """One of `FORMULAS`, and which eigenbeams it sends: one of `STREAM_RULES`."""

    formula: str
    streams: str = "all"


class Answer(NamedTuple):
    """Of the networks that were `declined` [B], the other fields hold nothing.

    `rates` are in bit/s/Hz, and `scores` [B, T + 1] in nats, as the iterations have them.
    """

    precoders: Tensor
    streams: Tensor
    rates: Tensor
    scores: Tensor
    declined: Tensor


class Call(NamedTuple):
    """A problem with a B axis, and how its networks are to be laid out.

    Attributes:
        problem: the networks.
        objective: what they are scored by.
        links: those that may send, if not the serving ones; they must then be all.
        reduced: whether to drop the antenna directions that reach nobody.
        asked: the stream counts [B, I, K] for a start whose rule is "asked".
        given: the precoders [B, I, K, M, N] of a start that is "given".
    """

    problem: Problem
    objective: Objective = Objective.SUM
    links: Links | None = None
    reduced: bool = True
    asked: Tensor | None = None
    given: Tensor | None = None

    def closed_form(self, start: Start, out: Tensor | None, options: tuple[float, float]) -> Answer:
        """`options` are the uplink power, or 0, and the power exponent of the local precoders."""
        answer = self._answer(out, 1)
        self._run(Task.CLOSED_FORM, [start], answer, options=options)
        return answer

    def unfold(
        self, model: Model, steps: int, out: Tensor | None, single: bool, checks: bool
    ) -> Answer:
        """With `checks`, it declines the networks that do not suit single precision."""
        answer = self._answer(out, model.numbers[2] + 1)
        start = Start("rzf" if self.given is None else "given")
        self._run(
            Task.UNFOLD, [start], answer, model=model, steps=steps, single=single, checks=checks
        )
        return answer

    def set_up(self, starts: Sequence[Start]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The reduced channels, the beams [S, B, K, L, R, N], scores [B, S] and `declined`."""
        networks, aps, ues, antennas, _, rank, per_ue = self._sizes()
        like = torch.empty(0, dtype=torch.complex128)
        channels = new_output(like, (networks, aps, ues, antennas, rank))
        beams = new_output(like, (len(starts), networks, ues, per_ue, rank, antennas))
        scores = self.problem.weights.new_empty(networks, len(starts))
        declined = self.problem.serving.new_empty(networks)
        self._run(Task.SET_UP, starts, (None, None, None, scores, declined), (channels, beams))
        return channels, beams, scores, declined

    def lift(self, beams: Tensor, out: Tensor | None) -> Answer:
        """Of beams in the basis of `set_up`, which is found again rather than kept."""
        answer = self._answer(out, 0)
        self._run(Task.LIFT, [], answer, (None, contiguous(beams)))
        return answer

    def _sizes(self) -> tuple[int, ...]:
        shape = _, _, ues, ue_antennas, ap_antennas = self.problem.shape
        rank = min(ap_antennas, ues * ue_antennas) if self.reduced else ap_antennas
        return *shape, rank, (self.links or serving_links(self.problem)).per_ue

    def _answer(self, out: Tensor | None, scores: int) -> Answer:
        problem = self.problem
        networks, aps, ues, ue_antennas, ap_antennas = problem.shape
        if out is None:
            out = new_output(problem.channels, (networks, aps, ues, ap_antennas, ue_antennas))
        return Answer(
            out,
            problem.ue_antennas.new_empty(networks, aps, ues),
            problem.weights.new_empty(networks, ues),
            problem.weights.new_empty(networks, scores),
            problem.serving.new_empty(networks),
        )

    def _run(
        self,
        task: Task,
        starts: Sequence[Start],
        answer: Sequence[Tensor | None],
        reduced: tuple[Tensor | None, Tensor | None] = (None, None),
        *,
        options: tuple[float, float] = (0, 0),
        model: Model | None = None,
        steps: int = 2,
        single: bool = False,
        checks: bool = False,
    ) -> None:
        problem, sizes = self.problem, self._sizes()
        error = problem.error_power if has_error(problem) else None
        fields = (problem.channels, problem.noise_power, problem.max_power, problem.weights, error)
        stated = [
            *map(contiguous, (*fields, problem.serving, problem.ap_antennas, problem.ue_antennas))
        ]
        given = None if self.given is None else self.given.to(problem.channels.dtype)
        inputs = contiguous(self.asked), contiguous(given)
        *outputs, declined = answer
        kinds = [(FORMULAS.index(formula), STREAM_RULES.index(rule)) for formula, rule in starts]
        job = DirectJob(
            sizes,
            (problem.channels.dtype == torch.complex64, self.links is not None),
            addresses(*stated),
            (task, self.objective, checks, len(starts)),
            sum(kinds, ()),
            options,
            (
                *addresses(*inputs),
                model and ctypes.addressof(model),
                *addresses(declined, *outputs, *reduced),
            ),
        )
        run("ncjt_direct", single, job, sizes, steps + sizes[4] // sizes[5])
