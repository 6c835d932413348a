"""An MMSE precoder whose few settings are tuned on each network, as a careful user would."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce as fold
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engine.steered_run import beats
from ..iteration.quadratic import Quadratic
from ..iteration.stages import received, reception_at
from ..iteration.starts import eigenmodes, full_power, unit_columns
from ..iteration.state import State
from ..iteration.streams import first_streams
from ..network.budgets import scaled
from ..network.links import Links, masked
from ..network.network import Network
from ..network.objectives import BITS_PER_NAT, score, value_of
from ..network.powers import stream_powers
from ..network.priced_beams import feasible, without_prices
from ..numerics.indexing import choose
from ..numerics.linalg import columns, gram, ranks, safe_rsqrt, trace
from ..numerics.precision import DOUBLE
from ..problem.channels import link_gains
from ..problem.criteria import TOLERANCE
from ..problem.footprint import ITERATION, KEPT, START, Footprint
from ..problem.problem import Problem, groups_of, samples_of
from ..problem.reduction import reduce, without_antenna_limits
from ..problem.rows import in_rows
from ..solvers.method import ChunkSolution, NetworkOptions, WithObjective
from .closed_forms import scored

LOADINGS = (0.1, 0.4, 0.7, 1.4, 2.0, 4.0)
"""The ρ that are tried besides the textbook's, which is the noise over a stream's mean power."""
EXPONENTS = (-1.0, -0.5, 0.25, 0.5, 1.0, 3.0)
"""A stream's power is in proportion to this power of its gain."""


class Candidate(NamedTuple):
    """Feasible `beams`, their `gain` and `shortfall` [B], and what they are made from."""

    beams: Tensor
    gain: Tensor
    shortfall: Tensor
    counts: Tensor
    directions: Tensor


@dataclass(frozen=True, kw_only=True)
class TunedMmse(WithObjective):
    """Each UE gets D streams from its strongest transmitter, which nulls only the modes in use.

        z_kd ∝ (Σ_l Σ_{e ≤ D} F_lᴴ u_le u_leᴴ F_l + ρ I)⁻¹ F_kᴴ u_kd,     ‖z_kd‖² ∝ (α_k g_kd)^υ

    The u are the receive modes of that link, and g is the gain along the beam. From the textbook's
    ρ and equal powers, each network takes its best D, then its best ρ and then its best υ, each
    under the better rule of `within_budgets`.
    """

    max_streams: Any = None

    def peak_bytes(self, problem: Problem, backend: str) -> int:
        rows = in_rows(problem[:1])
        arrays = Footprint(rows, strongest_links(rows))
        return max(arrays.bytes(START), arrays.bytes(ITERATION), arrays.scoring(KEPT))

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        network, reduction = reduce(problem, links=strongest_links(problem))

        best = self._tuned(problem, given, network)
        if (budgets := network.budgets) is not None:
            # Its first prices spread the load over the APs. The textbook treats them all alike.
            alike = network.at(budgets.normalised(torch.ones_like(budgets.prices)))
            best = _better(best, self._tuned(problem, given, alike))
        value = best.gain if given.judge is None else given.judge.sign * best.gain
        return scored(problem, reduction.lift(best.beams))._replace(history=value[:, None])

    def _tuned(self, problem: Problem, given: NetworkOptions, network: Network) -> Candidate:
        """The best candidate, whose beams include no prices."""
        modes, matched = eigenmodes(network)

        def candidates(counts: Tensor, directions: Tensor) -> Iterator[Candidate]:
            for beams in within_budgets(network, directions):
                judged = self._judged(problem, given, network, beams)
                yield Candidate(beams, *judged, counts, directions)

        def steering(counts: Tensor, loading: float) -> Iterator[Candidate]:
            return candidates(counts, mmse_directions(network, modes, matched, counts, loading))

        limits = network.stream_limit * (network.weights > 0)
        each = (limits.clamp(max=streams + 1) for streams in range(problem.shape[3]))
        best = fold(_better, (x for counts in each for x in steering(counts, 1.0)))
        counts = best.counts
        best = fold(_better, (x for loading in LOADINGS for x in steering(counts, loading)), best)
        each = (with_powers(network, best.directions, exponent) for exponent in EXPONENTS)
        best = fold(_better, (x for beams in each for x in candidates(counts, beams)), best)
        return best._replace(beams=without_prices(network, best.beams))

    @torch.no_grad()
    def _judged(
        self, problem: Problem, given: NetworkOptions, network: Network, beams: Tensor
    ) -> tuple[Tensor, Tensor]:
        rates = reception_at(received(network, State.at(network, beams))).rates() * BITS_PER_NAT
        if (judge := given.judge) is None or given.numbers is None:
            weights = problem.weights
            return value_of(self.goal, weights, score(self.goal, weights, rates)), 0 * rates[:, 0]
        # A user's functions get one row for each network.
        each = slice(None, None, total := network.samples.total)
        powers = network.ap_powers(beams) * without_antenna_limits(problem).max_power
        outcome = rates[each], powers[each], given.numbers[each]
        gain, missed = judge.sign * judge.value(*outcome), judge.shortfalls(*outcome).amax(1)
        missed = missed * (missed > TOLERANCE)
        return gain.repeat_interleave(total), missed.repeat_interleave(total)


def strongest_links(problem: Problem) -> Links:
    """The serving links of the group from which each UE receives the most."""
    able, groups, samples = without_antenna_limits(problem), groups_of(problem), samples_of(problem)
    gains = link_gains(able.channels.detach()) * able.max_power.detach()[..., None] * able.serving
    is_best = ranks(groups.sum(samples.mean(gains)), 1) == 0
    return Links.of(problem.serving & groups.at_aps(is_best), samples)


def mmse_directions(
    network: Network, modes: Tensor, matched: Tensor, counts: Tensor, loading: float
) -> Tensor:
    """Beams of equal power for each UE's `counts` [B, K] strongest `eigenmodes`."""
    sent = first_streams(counts[..., None], modes.shape[-1])[..., None, :]
    penalties = gram(columns(modes * sent))
    directions = unit_columns(matched * sent, network.samples)
    links, samples, traces = network.links, network.samples, trace(penalties)
    quadratic = Quadratic.of_penalised(network, penalties[:, None] @ network.channels, traces)
    streams = links.to_transmitters(links.sum_by_group(traces[..., None] * links.used))
    least = DOUBLE.least_multiplier[0] * quadratic.signal_trace().detach()
    beams = quadratic.steered((loading * streams.clamp(min=1)).maximum(least), directions)
    return full_power(links, unit_columns(masked(beams, links.used), samples))


def with_powers(network: Network, directions: Tensor, exponent: float) -> Tensor:
    """The beams, which share each group's budget as that power of their weighted gains."""
    samples = network.samples
    gains = samples.over_stream(stream_powers(network.served @ unit_columns(directions, samples)))
    gains = (gains * network.weights[..., None, None]).clamp(min=DOUBLE.ratio_floor)
    return full_power(network.links, directions * gains[..., None, :] ** (exponent / 2))


def within_budgets(network: Network, beams: Tensor) -> Iterator[Tensor]:
    """Under shared budgets, each AP fills its own, which bends the beams, or a group is scaled."""
    if (budgets := network.budgets) is None:
        yield beams
        return
    powers, groups = budgets.powers(beams), budgets.groups
    filling = safe_rsqrt(powers.sum(2, keepdim=True)).expand_as(powers)
    yield feasible(network, scaled(budgets.transmitters, beams, filling))
    loads = powers.sum(2)
    if budgets.limits is not None:
        loads = loads.maximum((powers / (budgets.limits + DOUBLE.ratio_floor)).amax(2))
    yield masked(beams, network.links.of_group(safe_rsqrt(groups.max(loads))))


def _better(old: Candidate, new: Candidate) -> Candidate:
    wins = beats(new.gain, new.shortfall, old.gain + 1e-9 * old.gain.abs(), old.shortfall)
    return Candidate(*(choose(wins, *pair) for pair in zip(new, old, strict=True)))
