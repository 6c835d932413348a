"""The methods that need no iteration."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .. import native
from ..iteration.beams import linear_term
from ..iteration.starts import eigenbeams, link_modes, unit_columns
from ..iteration.streams import first_streams, live_streams
from ..network.network import Network
from ..network.objectives import Objective
from ..network.powers import stream_powers
from ..numerics.indexing import choose
from ..numerics.linalg import columns, gram, trace
from ..numerics.precision import DOUBLE
from ..problem import footprint
from ..problem.parts import limited_networks
from ..problem.problem import Problem, groups_of, samples_of
from ..problem.reduction import by_ap, without_antenna_limits
from ..problem.rows import separately
from ..scoring.feasibility import scaled_as_a_whole, within_budgets
from ..scoring.rates import unchecked_rates
from ..solvers.fixed import FixedStreams
from ..solvers.method import ChunkSolution, NetworkOptions, named_start
from ..solvers.set_up import stream_counts
from ..support.memory import chunks_of


def aligned_eigenbeams(problem: Problem, network: Network) -> Tensor:
    """Each AP's unit beams F_ikᴴ u [B, K, L, R, N], for the receive modes u of its whole group.

    The APs of a group thus reach a UE in phase. For a group of one, these are its eigenbeams.
    """
    links, groups, samples = network.links, groups_of(problem), network.samples
    if groups.mode == "ncjt":
        return eigenbeams(network)
    antennas, served = network.served.shape[3], samples.over_subband(network.served)
    if is_stacked := samples.subband > 1 and not samples.hardening:
        served, links = samples.stacked(network.served), links.of_subbands
    own = samples.over_draws(gram(served))
    shared = links.pack(groups.at_aps(groups.sum(links.unpack(own))))
    matched = linear_term(served, columns(link_modes(shared)[..., :antennas]))
    least = DOUBLE.rank_tolerance**2 * trace(own)[..., None]
    reaches = samples.over_draws(stream_powers(matched)) > least
    beams = unit_columns(matched * reaches[..., None, :], samples)
    return samples.to_rows(beams.mT).mT if is_stacked else beams


@dataclass(frozen=True, kw_only=True)
class Ezf(FixedStreams):
    """Local eigen zero-forcing."""

    has_native_path: ClassVar[bool] = True
    formula: ClassVar[str] = "ezf"
    holds: ClassVar[tuple[footprint.Counts, ...]] = (footprint.CLOSED_FORM,)
    """The arrays of the formula in torch."""

    def beams(self, problem: Problem, network: Network, directions: Tensor) -> Tensor:
        """The formula, for the eigenbeams that are to be sent."""
        return named_start(self.formula, network, directions)

    def native_options(self) -> tuple[float, float]:
        """The uplink power and the power exponent, of the formulas that have them."""
        return 0, 0

    def obstacle(self, problem: Problem, given: NetworkOptions) -> str | None:
        if groups_of(problem).mode != "ncjt":
            return "the closed forms for coherent APs are only in torch"
        if samples_of(problem).share_streams:
            return "the closed forms for subbands and hardening are only in torch"
        return None

    def chunk_cost(self, problem: Problem, given: NetworkOptions) -> int:
        compiled = self.path(problem, given) == "native" and limited_networks(problem) is None
        return problem.channels[0].nbytes if compiled else self.rough_bytes(problem)

    def peak_bytes(self, problem: Problem, backend: str) -> int:
        arrays = footprint.Footprint(problem, stream_limit=self.stream_limit, selects=False)
        finishing = arrays.scoring(footprint.KEPT)
        if backend == "torch":
            return max(arrays.bytes(*self.holds), finishing)
        threads = min(torch.get_num_threads(), len(problem) * problem.samples)
        compiled = arrays.bytes(footprint.COMPILED, footprint.COMPILED_REDUCTION, samples=1)
        needed = threads * compiled + arrays.bytes({"links": 2})
        return needed if limited_networks(problem) is None else max(needed, finishing)

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        if limited_networks(problem) is None:
            return self.within_ap_budgets(problem, given)
        # Scaling single antennas keeps the most power, and scaling a whole group keeps its nulls.
        unlimited = self.within_ap_budgets(without_antenna_limits(problem), given)
        first, second = (
            f(problem, unlimited.precoders) for f in (within_budgets, scaled_as_a_whole)
        )
        wsr = [(problem.weights * unchecked_rates(problem, x)).sum(1) for x in (first, second)]
        solution = scored(problem, choose(wsr[1] > wsr[0], second, first))
        return solution._replace(backend=unlimited.backend)

    def within_ap_budgets(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        """Solve a problem that has no antenna limits."""
        if self.path(problem, given) == "torch":
            return scored(problem, self.precoders(problem, given))
        samples, problem = samples_of(problem), separately(problem)
        call = native.CompiledProblem(problem, asked=given.streams)
        start = native.Start(self.formula, self.stream_rule(given))
        answer = call.closed_form(start, given.out, self.native_options())
        solution = ChunkSolution.of_answer(answer, problem, Objective.SUM, converged=True)
        for run in chunks_of(answer.declined, self.rough_bytes(problem)):
            part = problem[run]
            solution.adopt(run, part, scored(part, self.precoders(part, given.part(run))))
        return solution._replace(
            rates=samples.mean(answer.rates), history=samples.mean(solution.history)
        )

    def precoders(self, problem: Problem, given: NetworkOptions) -> Tensor:
        """The definition, which also takes the networks whose eigenbeams depend on each other."""
        network, reduction = by_ap(problem, torch.complex128, None, reduced=True)
        counts = groups_of(problem).at_aps(
            stream_counts(problem, self.stream_rule(given), given.streams)
        )
        sent = first_streams(network.links.pack(counts), problem.shape[3])
        directions = aligned_eigenbeams(problem, network) * sent[..., None, :]
        return reduction.lift(self.beams(problem, network, directions))


def scored(problem: Problem, precoders: Tensor) -> ChunkSolution:
    """The answer of a method without iterations."""
    precoders = precoders.to(problem.channels.dtype)
    rates = unchecked_rates(problem, precoders)
    history = (problem.weights * rates).sum(1, keepdim=True).detach()
    none = history.new_zeros(len(rates), dtype=torch.int64)
    streams = live_streams(precoders).sum(-1)
    return ChunkSolution(precoders, history, none, none == 0, "torch", rates, streams)


@dataclass(frozen=True, kw_only=True)
class Mrt(Ezf):
    """Maximum-ratio transmission."""

    formula: ClassVar[str] = "eigenbeams"
