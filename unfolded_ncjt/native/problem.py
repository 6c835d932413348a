"""The compiled calls that begin or end at a problem's own arrays, for every method."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.links import Links
from ..core.objectives import Objective
from ..core.problem import Problem, has_error, samples_of, serving_links
from ..support.memory import new_output
from .jobs import FORMULAS, STREAM_RULES, Model, ProblemJob, Task, addresses, contiguous
from .threads import run


class Start(NamedTuple):
    """A closed-form start: one of `FORMULAS`, and one of `STREAM_RULES` for the streams to send."""

    formula: str
    streams: str = "all"


class Answer(NamedTuple):
    """The result of a compiled call.

    `rates` are in bit/s/Hz, and `scores` [B, T + 1] in nats, as the iterations have them. A network
    is `declined` [B] if it does not suit single precision or has a singular zero-forcing inverse.
    Its other fields then hold nothing, and the caller has to solve it in another way.
    `difficulty` [B, 2] is as in `unfolded.auto_depth.difficulty_of`, if it was asked for.
    """

    precoders: Tensor
    streams: Tensor
    rates: Tensor
    scores: Tensor
    declined: Tensor
    difficulty: Tensor | None = None


class CompiledProblem(NamedTuple):
    """A problem with a B axis, and the compiled calls that can be made on it.

    Attributes:
        problem: the networks. Only `unfold` takes samples, and no stream may span several.
        objective: what they are scored by.
        links: every link, if all may send, or None for the serving links.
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
        """Compute a closed form. `options` are the uplink power, or 0, and the power exponent."""
        answer = self._answer(out, 1)
        self._run(Task.CLOSED_FORM, [start], answer, options=options)
        return answer

    def unfold(
        self,
        model: Model,
        steps: int,
        out: Tensor | None,
        single: bool,
        checks: bool,
        combs: int,
        measures: bool,
    ) -> Answer:
        """Run a model. With `checks`, decline the networks that do not suit single precision.

        Each network's samples are solved as so many `combs`; see `unfolded.combs`.
        """
        answer = self._answer(out, model.numbers[2] + 1)
        if measures:
            answer = answer._replace(difficulty=answer.rates.new_zeros(len(answer.rates), 2))
        start = Start("rzf" if self.given is None else "given")
        self._run(
            Task.UNFOLD,
            [start],
            answer,
            model=model,
            steps=steps,
            single=single,
            checks=checks,
            combs=combs,
        )
        if combs == 1:
            return answer
        samples = samples_of(self.problem)
        rates, scores = samples.mean(answer.rates), samples.mean(answer.scores)
        difficulty = None if answer.difficulty is None else samples.mean(answer.difficulty)
        return Answer(
            answer.precoders,
            answer.streams,
            rates,
            scores,
            samples.max(answer.declined),
            difficulty,
        )

    def set_up(self, starts: Sequence[Start]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the reduced channels, beams [S, B, K, L, R, N], scores [B, S] and `declined`."""
        networks, aps, ues, antennas, _, rank, per_ue = self._sizes()
        like = self.problem.channels.new_empty(0, dtype=torch.complex128)
        channels = new_output(like, (networks, aps, ues, antennas, rank))
        beams = new_output(like, (len(starts), networks, ues, per_ue, rank, antennas))
        scores = self.problem.weights.new_empty(networks, len(starts))
        declined = self.problem.serving.new_empty(networks)
        self._run(
            Task.SET_UP, starts, (None, None, None, scores, declined, None), (channels, beams)
        )
        return channels, beams, scores, declined

    def lift(self, beams: Tensor, out: Tensor | None) -> Answer:
        """Turn beams into precoders. The basis of `set_up` is computed again rather than kept."""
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
        combs: int = 1,
    ) -> None:
        problem, (rows, *shape), samples = self.problem, self._sizes(), samples_of(self.problem)
        sizes = rows // samples.total * combs, *shape, shape[0], shape[0], 1, False, *samples, combs
        error = problem.error_power if has_error(problem) else None
        fields = (problem.channels, problem.noise_power, problem.max_power, problem.weights, error)
        layout = (problem.serving, problem.ap_antennas, problem.ue_antennas)
        arrays = [contiguous(field) for field in (*fields, *layout)]
        given = None if self.given is None else self.given.to(problem.channels.dtype)
        inputs = contiguous(self.asked), contiguous(given)
        *outputs, declined, difficulty = answer
        kinds = [(FORMULAS.index(formula), STREAM_RULES.index(rule)) for formula, rule in starts]
        job = ProblemJob(
            sizes,
            (problem.channels.dtype == torch.complex64, self.links is not None),
            addresses(*arrays),
            (task, self.objective, checks, len(starts)),
            sum(kinds, ()),
            options,
            (
                *addresses(*inputs),
                model and ctypes.addressof(model),
                *addresses(declined, *outputs, difficulty, *reduced),
            ),
        )
        run("ncjt_problem", single, job, sizes, steps + sizes[4] // sizes[5])
