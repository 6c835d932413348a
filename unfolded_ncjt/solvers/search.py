"""Iterated local search: perturb the beams, iterate a little, and keep what is better.

Where streams compete, the WSR has many local optima, and saddles on which every AP sends at full
power. No small step leaves them, so each round tries several large ones side by side.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine.backend import advance, benefit_and_cost
from ..iteration.acceleration import ACCELERATED
from ..iteration.policies import ALIGNING, FULL_POWER_SCREENING, SCREENING
from ..iteration.starts import backed_off
from ..iteration.state import State
from ..iteration.step import Policy
from ..network.links import masked
from ..network.network import Network
from ..network.powers import fit_budget, stream_powers
from ..numerics.linalg import energy, ranks
from ..numerics.precision import DOUBLE
from ..support.memory import chunks, require_memory, with_holes, working_bytes
from ..support.progress import report
from .moves import LEAST_GAIN


class Plan(NamedTuple):
    """What a round of the search is made of.

    Attributes:
        candidates: the number of perturbed copies of the best beams.
        fresh: how many of them start anew. In the first round all do.
        policies: two of them. They end on different optima, so they take turns by round.
        warmup: iterations with every stream on.
        settling: iterations after selection.
        final: safeguarded iterations for the best `FINALISTS`.
        rounds: the most rounds that are run.
    """

    candidates: int
    fresh: int
    policies: tuple[Policy, Policy]
    warmup: int
    settling: int
    final: int
    rounds: int = 12


ONE_ANTENNA = Plan(12, 6, (ACCELERATED, FULL_POWER_SCREENING), 8, 3, 8)
"""With N = 1 the question is who sends, and a few iterations answer it."""
SEVERAL_ANTENNAS = Plan(5, 1, (SCREENING, FULL_POWER_SCREENING), 22, 10, 16)
"""Aligning interference takes many rounds between transmitters and receivers."""
FAIR = Plan(5, 2, (ACCELERATED, ACCELERATED), 20, 16, 26, rounds=5)
COHERENT = Plan(6, 3, (SCREENING, FULL_POWER_SCREENING), 14, 6, 10, 6)
FINALISTS = 2
PATIENCE = 6
"""A search ends after so many idle rounds in a row. Finding the same optimum counts twice."""
LEAST_ROUND_GAIN = 3e-3
"""A round is idle if it adds less than this share of the WSR."""
SAME_OPTIMUM = 1e-3
MOST_TOUCHED = 0.8
"""A candidate redraws up to this share of the APs, and mutes up to this share of the UEs."""
FEW_APS = 2
MUTING_DB = 40
REACTIVATION_DB = 15
SMALL_INTERFERENCE = 0.15
STRONG_SNR = 100
SMALL_NETWORK = 96


class Perturbations(NamedTuple):
    """How the candidates of a round differ from the best beams. All networks get the same draw.

    Attributes:
        reactivation: [C], the amplitude at which streams that are off come on again.
        redrawn: [C, I], the APs that go back to the start.
        backoff: [C, I], their amplitude there.
        muting: [C, K], the factor on the amplitude of each UE's streams.
    """

    reactivation: Tensor
    redrawn: Tensor
    backoff: Tensor
    muting: Tensor

    @classmethod
    def draw(
        cls, count: int, fresh: int, aps: int, ues: int, generator: torch.Generator
    ) -> "Perturbations":
        """Draw `count` of them. The first `fresh` keep nothing, and the rest change some parts."""

        def uniform(*shape: int) -> Tensor:
            return torch.rand(count, *shape, generator=generator, dtype=torch.float64, device="cpu")

        anew = torch.arange(count, device="cpu")[:, None] < fresh
        # With few APs, fresh candidates would be alike unless they left out different UEs.
        muted = (uniform(ues) < MOST_TOUCHED * uniform(1)) & (~anew | (aps <= FEW_APS))
        return cls(
            reactivation=10 ** (-REACTIVATION_DB / 20 * uniform()),
            redrawn=(uniform(aps) < MOST_TOUCHED * uniform(1)) | anew,
            backoff=backed_off(generator, count, aps),
            muting=10 ** (-MUTING_DB / 20 * muted.double()),
        )

    def repeated(self, networks: int, device: torch.device) -> "Perturbations":
        """The candidates of one network after another."""
        return Perturbations(*(torch.cat([field] * networks).to(device) for field in self))

    def applied(self, network: Network, beams: Tensor, start: Tensor) -> Tensor:
        """Perturb each network's `beams`. `start` has every stream on, at full power."""
        links, powers = network.links, network.samples.over_draws(stream_powers(beams))
        strongest = links.sum_by_group(powers.sum(3)).amax(1).view(-1, 1, 1, 1)
        off = powers < 1e-8 * strongest
        redrawn = links.of_group(self.redrawn)[..., None]
        reactivation = self.reactivation.view(-1, 1, 1, 1) * strongest.sqrt() * off
        of_start = torch.where(redrawn, links.of_group(self.backoff)[..., None], reactivation)
        mixed = (beams * ~redrawn[..., None]).addcmul_(start, of_start[..., None, :])
        return fit_budget(links, masked(mixed, self.muting))


def cheap_tries(network: Network) -> int:
    """How often I·K·N goes into `SMALL_NETWORK`. A network that fits at all is always searched."""
    return SMALL_NETWORK // (network.aps * math.prod(network.shape[2:4]))


@torch.no_grad()
def streams_compete(network: Network, state: State, above: float = SMALL_INTERFERENCE) -> Tensor:
    """The networks [B] in which other starts or a search may find better than this `state`.

    They will not where no UE with a strong channel is left out, and the cost of the streams'
    interference is not `above` a small share of their benefit.
    """
    benefit, cost, error_cost, rates, leakage = benefit_and_cost(network, state)
    gains = energy(network.link_channels.of_aps, (3, 4))
    if network.budgets is not None:
        gains = network.budgets.transmitters.gather(gains[..., None]).sum(3)
    gains = masked(gains, network.links.serving).sum(1)
    if not network.has_own_budgets:  # no choice of streams avoids the errors
        gains, cost = gains / (1 + leakage), cost - error_cost
    strong = network.samples.mean(gains) > STRONG_SNR * network.ue_antennas
    starved = (rates < 1e-3) & strong & (network.weights > 0)
    return starved.any(1) | (cost > above * benefit)


def search(
    network: Network, state: State, score: Tensor, start: Tensor, generator: torch.Generator
) -> tuple[State, Tensor]:
    """Go on from a `state` of that `score` while rounds pay. Returns the best, and its score."""
    score, (_, _, ues, antennas, _) = score.clone(), network.shape
    aps = network.links.groups
    plan = ONE_ANTENNA if antennas == 1 else SEVERAL_ANTENNAS
    plan = COHERENT if aps == 1 < network.aps else plan
    plan, is_compiled = FAIR if network.is_curved else plan, network.backend == "native"
    # The native path keeps only channels and beams for each candidate.
    bytes_each = plan.candidates * working_bytes(network.shape, slots=network.links.slots)
    bytes_each //= 4 if is_compiled else 1
    # Only some networks are searched, so `solve` has not asked for this.
    needed = _compiled_bytes(network, state.beams, plan) if is_compiled else bytes_each
    require_memory("the search", needed, score.device, advice="give moves=False")
    idle = torch.zeros_like(score)
    for number in range(plan.rounds):
        active = (idle < PATIENCE).nonzero()[:, 0]
        if len(active) == 0:
            break
        report(stage=f"search, round {number + 1} of at most {plan.rounds}")
        fresh = plan.fresh if number else plan.candidates
        perturbations = Perturbations.draw(plan.candidates, fresh, aps, ues, generator)
        for run in chunks(len(active), bytes_each, score.device):
            some = active[run]
            owner = some.repeat_interleave(plan.candidates)
            copies, trial = network.take(owner), state.take(owner)
            drawn = perturbations.repeated(len(some), score.device)
            trial = trial.with_beams(drawn.applied(copies, trial.beams, start[owner]))
            found, reached = _best_candidate(copies, trial, plan, plan.policies[number % 2])
            reached = reached.nan_to_num()
            gain = reached / score[some].clamp(min=DOUBLE.tiny) - 1
            idle[some] = (idle[some] + 1 + (gain.abs() < SAME_OPTIMUM)) * (gain <= LEAST_ROUND_GAIN)
            better = gain > LEAST_GAIN
            if better.any():
                state = state.put(some[better], found.take(better))
                score[some[better]] = reached[better]
    return state, score


def _compiled_bytes(network: Network, beams: Tensor, plan: Plan) -> int:
    """The channels and beams of one network's candidates, and the library's own arrays for one."""
    channels, streams = math.prod(network.shape[1:]), beams[0, :, :, 0].numel()
    signals = streams * math.prod(network.shape[2:4])
    each = 2 * channels + 6 * beams[0].numel()
    return with_holes(16 * ((plan.candidates + 1) * each + 2 * signals))


def _best_candidate(
    copies: Network, state: State, plan: Plan, policy: Policy
) -> tuple[State, Tensor]:
    """The best of each network's candidates, which lie side by side in `copies`, and its score."""
    with torch.no_grad():
        found, score = settled(copies, state, plan, policy)
        finalists = _best_places(score.view(-1, plan.candidates), FINALISTS)
        found, score = _after(
            copies.take(finalists), found.take(finalists), ACCELERATED, plan.final
        )
        kept = _best_places(score.view(-1, FINALISTS), 1)
    if not state.beams.requires_grad:
        return found.take(kept), score[kept]
    # Only the winners run again for autograd, since the graph of all would be very large.
    winners = copies.take(finalists[kept])
    found, _ = settled(winners, state.take(finalists[kept]), plan, policy)
    return _after(winners, found, ACCELERATED, plan.final)


def settled(copies: Network, state: State, plan: Plan, policy: Policy) -> tuple[State, Tensor]:
    """Take candidates through the warm-up, the selection and the settling of the `plan`."""
    for phase in ((policy, plan.warmup), (ALIGNING, 1), (policy, plan.settling)):
        state, score = _after(copies, state, *phase)
    return state, score


def _after(network: Network, state: State, policy: Policy, count: int) -> tuple[State, Tensor]:
    state, history = advance(policy, network, state, count)
    return state.answer(), history[:, -1]


def _best_places(score: Tensor, count: int) -> Tensor:
    """The flat indices of the `count` best in each row. Rounding does not decide a near-tie."""
    tie_break = 1 - 1e-6 * torch.arange(score.shape[1], device=score.device, dtype=score.dtype)
    return (ranks(score.nan_to_num() * tie_break, 1) < count).flatten().nonzero()[:, 0]
