"""Looking beyond the first optimum: shake the beams, climb a little, and keep what is better.

Where streams compete, the WSR has many peaks, and saddles on which every AP sends at full power.
No small step leaves them. Each round here tries several large ones side by side.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.acceleration import choose
from ..core.iteration import Rule, beam_problem, earnings
from ..core.linalg import energy
from ..core.links import masked
from ..core.multiplier import kkt_multiplier
from ..core.network import Network
from ..core.precision import DOUBLE
from ..core.problem import ranks
from ..core.reception import listen
from ..core.starts import backed_off
from ..core.updates import fit_budget, stream_powers
from ..support.memory import chunks, working_bytes
from .moves import LEAST_GAIN
from .steps import wmmse_stepper


class Plan(NamedTuple):
    """What a round is made of.

    Attributes:
        candidates: shaken copies of the best beams.
        fresh: how many of them start anew. In the first round all do.
        rules: they end on different peaks, so they take turns from round to round.
        warmup: iterations with every stream on.
        settling: iterations after selection.
        final: safeguarded iterations for the `FINALISTS`.
    """

    candidates: int
    fresh: int
    rules: tuple[Rule, Rule]
    warmup: int
    settling: int
    final: int


ONE_ANTENNA = Plan(12, 6, (Rule.ACCELERATED, Rule.FILLING), 8, 3, 8)
"""With N = 1 the question is who sends, and a few iterations answer it."""
SEVERAL_ANTENNAS = Plan(5, 1, (Rule.SCOUTING, Rule.FILLING), 22, 10, 16)
"""Aligning interference takes many rounds between transmitters and receivers."""
FINALISTS = 2
MOST_ROUNDS = 12
PATIENCE = 6
"""A search ends after so many idle rounds in a row. One that finds the same peak counts twice."""
WORTHWHILE = 3e-3
"""A round is idle if it adds less than this share of the WSR."""
SAME_PEAK = 1e-3
MOST_TOUCHED = 0.8
"""A candidate redraws up to this share of the APs, and mutes up to this share of the UEs."""
MUTING_DB = 40
WAKING_DB = 15
AGREEMENT = 0.01
HARMLESS = 0.15
STRONG_SNR = 100


class Shakes(NamedTuple):
    """How the candidates of a round differ from the best beams. All networks get the same draw.

    Attributes:
        waking: [C], the amplitude at which streams that are off come on again.
        redrawn: [C, I], the APs that go back to the start.
        backoff: [C, I], their amplitude there.
        muting: [C, K], the factor on the amplitude of each UE's streams.
    """

    waking: Tensor
    redrawn: Tensor
    backoff: Tensor
    muting: Tensor

    @classmethod
    def draw(
        cls, count: int, fresh: int, aps: int, ues: int, generator: torch.Generator
    ) -> "Shakes":
        """From gentle ones, which touch an AP or a UE or two, to `fresh` ones that keep nothing."""

        def uniform(*shape: int) -> Tensor:
            return torch.rand(count, *shape, generator=generator, dtype=torch.float64)

        anew = torch.arange(count)[:, None] < fresh
        muted = (uniform(ues) < MOST_TOUCHED * uniform(1)) & ~anew
        return cls(
            waking=10 ** (-WAKING_DB / 20 * uniform()),
            redrawn=(uniform(aps) < MOST_TOUCHED * uniform(1)) | anew,
            backoff=backed_off(generator, count, aps),
            muting=10 ** (-MUTING_DB / 20 * muted.double()),
        )

    def repeated(self, networks: int, device: torch.device) -> "Shakes":
        """The candidates of one network after another."""
        return Shakes(*(torch.cat([field] * networks).to(device) for field in self))

    def applied(self, network: Network, beams: Tensor, start: Tensor) -> Tensor:
        """Shake each network's `beams`. `start` has every stream on, at full power."""
        links, powers = network.links, stream_powers(beams)
        loudest = links.sum_by_ap(powers.sum(3)).amax(1).view(-1, 1, 1, 1)
        off = powers < 1e-8 * loudest
        redrawn = links.of_ap(self.redrawn)[..., None]
        waking = self.waking.view(-1, 1, 1, 1) * loudest.sqrt() * off
        of_start = torch.where(redrawn, links.of_ap(self.backoff)[..., None], waking)
        mixed = (beams * ~redrawn[..., None]).addcmul_(start, of_start[..., None, :])
        return fit_budget(links, masked(mixed, self.muting))


def contested(network: Network, beams: Tensor, wsr: Tensor, runner_up: Tensor) -> Tensor:
    """The networks [B] in which a search may pay, given the best start's `beams` and `wsr`.

    It will not where the two best starts agree, no UE with a strong channel is left out, and
    the interference between the streams costs a small part of what they earn.
    """
    reception = listen(network, beams)
    problem, receivers = beam_problem(network, reception)
    earned = earnings(network, reception, receivers).sum(1)
    surplus = kkt_multiplier(network.links, beams, problem.quadratic, problem.linear).sum(1)
    strong = energy(network.served, (2, 3, 4)) > STRONG_SNR * network.stream_limit
    starved = (reception.rates() < 1e-3) & strong & (network.weights > 0)
    disagree = runner_up < (1 - AGREEMENT) * wsr
    return disagree | starved.any(1) | (earned - surplus > HARMLESS * earned)


def search(
    network: Network,
    beams: Tensor,
    wsr: Tensor,
    start: Tensor,
    generator: torch.Generator,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Go on from `beams` of that `wsr` while rounds pay. Returns the best beams and their WSR."""
    beams, wsr = beams.clone(), wsr.clone()
    _, aps, ues, antennas, _ = network.channels.shape
    plan = ONE_ANTENNA if antennas == 1 else SEVERAL_ANTENNAS
    # The native path keeps only channels and beams for each candidate.
    bytes_each = plan.candidates * working_bytes(network.channels.shape, slots=network.links.slots)
    bytes_each //= 4 if backend == "native" else 1
    idle = torch.zeros_like(wsr)
    for number in range(MOST_ROUNDS):
        active = (idle < PATIENCE).nonzero()[:, 0]
        if len(active) == 0:
            break
        fresh = plan.fresh if number else plan.candidates
        shakes = Shakes.draw(plan.candidates, fresh, aps, ues, generator)
        for run in chunks(len(active), bytes_each, wsr.device):
            some = active[run]
            owner = some.repeat_interleave(plan.candidates)
            field = network.take(owner)
            trial = shakes.repeated(len(some), wsr.device).applied(
                field, beams[owner], start[owner]
            )
            found, reached = _race(field, trial, plan, plan.rules[number % 2], backend)
            gain = reached / wsr[some].clamp(min=DOUBLE.tiny) - 1
            idle[some] = (idle[some] + 1 + (gain.abs() < SAME_PEAK)) * (gain <= WORTHWHILE)
            beams[some] = choose(gain > LEAST_GAIN, found, beams[some])
            wsr[some] = torch.where(gain > LEAST_GAIN, reached, wsr[some])
    return beams, wsr


def _race(
    field: Network, beams: Tensor, plan: Plan, rule: Rule, backend: str
) -> tuple[Tensor, Tensor]:
    """The best of each network's candidates, which lie side by side in `field`, and its WSR."""
    for stage, count in ((rule, plan.warmup), (Rule.ALIGNING, 1), (rule, plan.settling)):
        beams, _, history, *_ = wmmse_stepper(stage, backend)(field, beams, (), count)
    kept = _leaders(history[:, -1].view(-1, plan.candidates), FINALISTS)
    climber = wmmse_stepper(Rule.ACCELERATED, backend)
    beams, _, history, *_ = climber(field.take(kept), beams[kept], (), plan.final)
    kept = _leaders(history[:, -1].view(-1, FINALISTS), 1)
    return beams[kept], history[kept, -1].nan_to_num()


def _leaders(wsr: Tensor, count: int) -> Tensor:
    """The flat indices of the `count` best in each row. Rounding does not decide a near-tie."""
    handicap = 1 - 1e-6 * torch.arange(wsr.shape[1], device=wsr.device, dtype=wsr.dtype)
    return (ranks(wsr.nan_to_num() * handicap, 1) < count).flatten().nonzero()[:, 0]
