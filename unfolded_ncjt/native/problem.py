"""The compiled calls that begin or end at a problem's own arrays, for every method."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..network.links import Links
from ..network.objectives import Objective
from ..network.transmitters import room_for
from ..problem.parts import shares_budgets
from ..problem.problem import Problem, groups_of, has_error, link_counts, samples_of, serving_links
from ..problem.reduction import usable_limits, without_antenna_limits
from ..support.memory import new_output
from .jobs import FORMULAS, STREAM_RULES, Structure, Task, sizes_of, structure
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
    `evidence` [B, 4] is as in `unfolded.evidence.evidence_of`, if it was asked for.
    """

    precoders: Tensor
    streams: Tensor
    rates: Tensor
    scores: Tensor
    declined: Tensor
    evidence: Tensor | None = None


class CompiledProblem(NamedTuple):
    """A problem with a B axis, and the compiled calls that can be made on it.

    Attributes:
        problem: the networks. Only `unfold` takes samples and shared budgets, and with a start that
            is `given` no stream may span several samples or APs.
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
        power, exponent = options
        self._run(Task.CLOSED_FORM, [start], answer, uplink_power=power, power_exponent=exponent)
        return answer

    def unfold(
        self,
        model: Structure,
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
        answer = self._answer(out, model.depth + 1)
        if measures:
            answer = answer._replace(evidence=answer.rates.new_zeros(len(answer.rates), 4))
        start = Start("rzf" if self.given is None else "given")
        self._run(
            Task.UNFOLD,
            [start],
            answer,
            model=model,
            steps=steps,
            single=single,
            checks_precision=checks,
            turns_streams=groups_of(self.problem).mode != "ncjt" and self.problem.shape[3] > 1,
            combs=combs,
        )
        if combs == 1:
            return answer
        samples = samples_of(self.problem)
        rates, scores = samples.mean(answer.rates), samples.mean(answer.scores)
        evidence = None if answer.evidence is None else samples.mean(answer.evidence)
        return Answer(
            answer.precoders,
            answer.streams,
            rates,
            scores,
            samples.max(answer.declined),
            evidence,
        )

    def set_up(self, starts: Sequence[Start]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the reduced channels, beams [S, B, K, L, R, N], scores [B, S] and `declined`."""
        networks, aps, ues, antennas, _, rank, per_ue = self._sizes()
        like = self.problem.channels.new_empty(0, dtype=torch.complex128)
        channels = new_output(like, (networks, aps, ues, antennas, rank))
        beams = new_output(like, (len(starts), networks, ues, per_ue, rank, antennas))
        scores = self.problem.weights.new_empty(networks, len(starts))
        declined = self.problem.serving.new_empty(networks)
        answer = None, None, None, scores, declined, None
        self._run(Task.SET_UP, starts, answer, reduced=channels, beams=beams)
        return channels, beams, scores, declined

    def lift(self, beams: Tensor, out: Tensor | None, turns: bool) -> Answer:
        """Make precoders of beams, and if it `turns`, as `scoring.rates.with_turned_streams`.

        The basis of `set_up` is computed again rather than kept.
        """
        answer = self._answer(out, 0)
        self._run(Task.LIFT, [], answer, beams=beams, turns_streams=turns and beams.shape[-1] > 1)
        return answer

    def _sizes(self) -> tuple[int, ...]:
        shape = _, _, ues, ue_antennas, ap_antennas = self.problem.shape
        reached = samples_of(self.problem).subband * ues * ue_antennas
        rank = min(ap_antennas, reached) if self.reduced else ap_antennas
        return *shape, rank, self.links.per_ue if self.links else link_counts(self.problem)[1]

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
        *,
        steps: int = 2,
        single: bool = False,
        combs: int = 1,
        **fields: Any,
    ) -> None:
        problem, (*_, rank, per_ue) = self.problem, self._sizes()
        rows, aps, ues, n, ap_antennas = shape = problem.shape
        sizes = {"rank": rank, "per_ue": per_ue, "groups": aps, "places": 1}
        if task is Task.UNFOLD and shares_budgets(problem):
            groups, limits = groups_of(problem), None
            if (usable := usable_limits(problem)) is not None:
                problem, rank = without_antenna_limits(problem), ap_antennas
                limits = usable[1].to(torch.float32 if single else torch.float64)
            total, places, _, per_ue = room_for(serving_links(problem), groups)
            sizes = {"rank": places * rank, "per_ue": per_ue, "groups": groups.total}
            sizes |= {"places": places, "is_shared": True}
            fields["budgets"] = structure("BudgetArrays")(group_of_ap=groups.of_aps, limits=limits)
            shape = rows, total, ues, n, ap_antennas
        precoders, streams, rates, scores, declined, evidence = answer
        job = structure("ProblemJob")(
            sizes=sizes_of(shape, samples_of(problem), combs, aps=aps, **sizes),
            problem=structure("ProblemArrays")(
                single=problem.channels.dtype == torch.complex64,
                every_link=self.links is not None,
                channels=problem.channels,
                noise_powers=problem.noise_power,
                max_powers=problem.max_power,
                weights=problem.weights,
                errors=problem.error_power if has_error(problem) else None,
                serving=problem.serving,
                ap_antennas=problem.ap_antennas,
                ue_antennas=problem.ue_antennas,
                max_streams=problem._max_streams,
            ),
            task=task,
            objective=self.objective,
            start_count=len(starts),
            asked_streams=self.asked,
            given=None if self.given is None else self.given.to(problem.channels.dtype),
            declined=declined,
            precoders=precoders,
            streams=streams,
            rates=rates,
            history=scores,
            evidence=evidence,
            **fields,
        )
        for place, (formula, rule) in zip(job.starts, starts, strict=False):
            place.formula, place.stream_rule = FORMULAS.index(formula), STREAM_RULES.index(rule)
        run("ncjt_problem", single, job, steps + ap_antennas // rank)
