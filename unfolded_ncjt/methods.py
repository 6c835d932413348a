"""`solve`: the one table from a name to a method."""

import dataclasses
import functools
import math
from typing import Any

import torch

from . import native
from .baselines.brnb import Brnb
from .baselines.central_mmse import CentralMmse
from .baselines.cjt import Cjt
from .baselines.closed_forms import Ezf, Mrt
from .baselines.fp import Fp
from .baselines.inap_admm import InapAdmm
from .baselines.local_mmse import LocalMmse, Rzf
from .baselines.sca import Sca
from .baselines.sdr import Sdr
from .baselines.tuned_mmse import TunedMmse
from .iteration.streams import live_streams
from .network.objectives import OBJECTIVES, Objective, score, value_of
from .problem.criteria import warn_of_unmet
from .problem.parts import concatenated, in_parts, shares_budgets
from .problem.precoders import precoder_shape
from .problem.problem import (
    FIELDS,
    Problem,
    groups_of,
    has_error,
    has_sample_axis,
    in_mode,
    receiver_of,
    require_problem,
    without_truth,
)
from .problem.rows import by_network, by_subband, in_rows
from .problem.solution import OPTIONAL_FIELDS, Solution
from .scoring.feasibility import ap_powers
from .scoring.rates import require_no_overflow
from .solvers.allocation import RwmmseLsa, RwmmseLus
from .solvers.fairness import judge_of, warn_of_left_out, without_unreachable
from .solvers.fixed import Rwmmse, Wmmse
from .solvers.given_start import at_least_the_start
from .solvers.method import ChunkSolution, Method, NetworkOptions, WithObjective
from .support.checks import InputError, extremes, require_choice
from .support.derivatives import in_transform
from .support.devices import lacks_double
from .support.memory import UNCHECKED_BYTES, chunks, is_out_of_memory, new_output, require_memory
from .support.progress import progress_bar, report
from .support.settings import in_full_precision
from .unfolded.method import Unfolded

TABLE: dict[str, type[Method]] = {
    "mrt": Mrt,
    "ezf": Ezf,
    "rzf": Rzf,
    "l-mmse": LocalMmse,
    "mmse": CentralMmse,
    "tuned-mmse": TunedMmse,
    "wmmse": Wmmse,
    "rwmmse": Rwmmse,
    "rwmmse-lsa": RwmmseLsa,
    "rwmmse-lus": RwmmseLus,
    "unfolded": Unfolded,
    "fp": Fp,
    "sca": Sca,
    "cjt": Cjt,
    "sdr": Sdr,
    "brnb": Brnb,
    "inap-admm": InapAdmm,
}
METHODS = tuple(TABLE)
DEFAULT_METHOD = "rwmmse-lsa"
native.remember_twins()  # every method is imported by now, and no user has had a turn


def configure(method: str, options: dict[str, Any]) -> Method:
    """Look a method up, and check its options."""
    require_choice("method", method, TABLE)
    for name in options.keys() - _options_of(method):
        require_choice(f"{method} option", name, _options_of(method))
    return TABLE[method](**options)


@functools.cache
def _options_of(method: str) -> list[str]:
    return [field.name for field in dataclasses.fields(TABLE[method])]


@in_full_precision
def solve(problem: Problem, method: str = DEFAULT_METHOD, **options: Any) -> Solution:
    """Design precoders for every network of `problem`, and return them as a `Solution`.

    Every answer meets the power budgets, and only `rwmmse-lus` sends outside `serving`. The stream
    limits hold unless `stream_limit` is false. A network's answer does not depend on the others in
    its batch, and a large batch is solved in chunks. A method that goes on from feasible precoders
    never ends below them. The precoders and rates have first derivatives with respect to the
    problem's tensors and a `start`, in reverse and forward mode, except from `sca`, `sdr`, `brnb`
    and `inap-admm`, and except under constraints or an objective beyond the first three.

    Where `min_rates` or `constraints` are not met, `Solution.feasible` is false, one warning counts
    such networks, and the precoders are the nearest miss that was found. That is no proof that they
    cannot be met.

    The *fixed-stream* methods are `mrt`, `ezf`, `rzf`, `l-mmse`, `mmse`, `wmmse`, `rwmmse`, `fp`,
    `sca`, `inap-admm` and `cjt`; the last six of them are *iterative*. The *allocating* methods,
    `rwmmse-lsa` and `rwmmse-lus`, are iterative too. `tuned-mmse` is a closed form that chooses its
    streams and settings for each network. `unfolded` runs a trained model, and `sdr` and `brnb` are
    global methods for UEs with one antenna. `tuned-mmse` takes the objectives, constraints,
    `receiver` and `max_streams` of the allocating methods, but only to choose among its candidates.

    Every method follows the problem's `coherent` and `max_antenna_power`, except that `cjt` always
    takes all APs as one group, and that `fp`, `sca`, `inap-admm`, `sdr` and `brnb` refuse both. The
    streams of a coherent answer, and of any iterative method's, are turned so that they suit a
    linear receiver too.

    Those five also refuse a problem with several samples. The others return precoders for each
    subband. The closed forms give every subband the same power, and under hardening they are
    normalised on average over the draws.

    Args:
        problem: the networks.
        method: one of `METHODS`.
        **options: those below that the method takes. Any other is refused.

    Keyword Args:
        backend: for all methods. "native" runs compiled code, or raises an error that says why it
            cannot. "torch" never does, and "auto" does where it can (default: auto).
        progress: for all methods, whether to show a bar on stderr once a second has passed
            (default: false, except for `brnb`, which shows its gap).
        streams: for the fixed-stream methods, the stream counts D_ik, broadcast to [B, I, K] and
            applied to the serving links. A link never gets more than its rank. A coherent group
            counts as one link, and gets the largest count of its APs (default: a UE's N_k streams
            are shared evenly. The remainder goes to the links of largest norm, and none to a zero
            link or an AP without power).
        stream_limit: for the fixed-stream methods, `sdr` and `brnb`, whether a UE has at most N_k
            streams in all. Without the limit, each link has N_k by default. `sdr` and `brnb` accept
            it only if each UE has one AP (default: true, except for those two and `inap-admm`).
        start: for the iterative methods, "ezf", "rzf", "eigenbeams", or precoders whose non-zero
            columns are the streams. An AP above its budget is scaled down. For `unfolded`, it is
            precoders to go on from, with steady layers only (default: Local EZF, but the allocating
            methods try several starts, and coherent APs or antenna limits begin with "rzf").
        objective: for `wmmse`, `rwmmse`, the allocating methods and `unfolded`: "sum",
            "proportional", "max-min", "energy-efficiency" or "least-power". In Python it may be a
            function f(rates, powers) to maximise, from rates [B, K] in bit/s/Hz and the APs' powers
            [B, I] to [B], in torch. `sdr` takes "least-power" or "max-min" (default: sum).
        min_rates: for those methods, the least rate of each UE, in bit/s/Hz and broadcast to
            [B, K]. `sdr` reaches them at the least total power, to 0.001% (default: none).
        constraints: for those but `sdr`, a function g(rates, powers) to [B, C] in torch, whose
            values must be at least 0. Like an objective, it always gets all B networks (default:
            none).
        circuit_power: for "energy-efficiency", which is the WSR over Σ_i (circuit_power + p_i /
            amplifier_efficiency). It is broadcast to [B, I], in the unit of `max_power` (required).
        amplifier_efficiency: for "energy-efficiency", a share that is broadcast to [B, I] (default:
            1).
        receiver: for the same methods but `sdr`: "sic", or "linear" to design for UEs that decode
            each stream by itself, and to report their rates (default: sic).
        max_streams: for the allocating methods and `unfolded`, the most streams of each UE,
            broadcast to [B, K] (default: N_k).
        max_iterations: for the iterative methods, the most iterations to run. For `sdr` it is the
            steps of the bisection, and for `brnb` the rounds of up to 4,096 boxes each (default:
            500, 200 under a fair objective and 800 under any other or with constraints; 100 for
            `sdr`, and 1000 for `brnb`).
        tolerance: for the iterative methods, the share of the score that may be left to gain, where
            0 runs exactly `max_iterations`. For `sdr` it is the relative width at which the
            bisection ends. For `brnb` it is the gap between `wsr` and `upper_bound` in bit/s/Hz,
            and relative where the WSR is below 1 (default: 1e-4, or 1e-3 under a fair objective;
            1e-4 for `sdr`, and 0.01 for `brnb`).
        accelerate: for `wmmse`, `rwmmse` and the allocating methods, whether to take long strides
            with momentum. The allocating methods then also align streams before they select
            (default: true for those, and for anything but the plain WSR).
        warmup: for the allocating methods, the iterations before streams are selected (default: 14,
            48 under constraints or further objectives, or fewer in a short run).
        moves: for the allocating methods, whether to search beyond the first local optimum, also
            from a given `start` (default: true).
        restarts: for the allocating methods, the number of whole extra runs from random starts, of
            which the best is kept (default: 0).
        seed: for the allocating methods, the seed of all their random draws (default: 0).
        checkpoint: for `unfolded`: "default", "fast", "fair", a path or, in Python, an
            `UnfoldedModel`. Under a fair objective, the first two run "fair" at twice their depth
            (default: default).
        layers: for `unfolded`, the depth to run. With "auto", each network gets the depth and the
            starts that it needs, and `iterations` gives that depth (default: the model's own).
        starts: for `unfolded`, the number of starts of which the best is kept (default: 1).
        refine: for `unfolded`, the accelerated iterations of `rwmmse` that follow the model. They
            never lower the objective. Constraints, further objectives and linear receivers get the
            iterations that they need before these (default: 0).
        precision: for `unfolded`, that of the arithmetic: "single", "double" or "auto", which takes
            single precision for each complex64 network that suits it (default: auto).
        uplink_power: for `rzf`, `l-mmse` and `mmse`, the UE power p that regularises them, in the
            unit of `max_power` (default: N_k times the AP's budget per stream).
        power_exponent: for `rzf` and `l-mmse`. An AP shares its budget in proportion to this power
            of its links' gains, so 0 gives each link the same power (default: 0.5).
        time_limit: for `brnb`, the seconds allowed per network, which are checked between rounds
            (default: no limit).
        survive_interrupt: for `brnb`, whether Ctrl-C returns the best answer so far instead of
            raising (default: true).
    """
    require_problem(problem)
    solver = configure(method, options)
    if solver.criteria() is not None:
        # The multipliers of such a run carry no derivative, so any that came out would be wrong.
        problem = problem._map(torch.detach, FIELDS)
    try:
        with progress_bar(method, len(problem), solver.progress and not solver.draws_own_bar):
            if lacks_double(device := problem.channels.device):
                return _moved(_solve(problem.to("cpu"), method, solver), device)
            return _solve(problem, method, solver)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"solving {problem} by {method} ran out of memory; use fewer networks at a time, or "
            "fewer APs, UEs or antennas"
        ) from None


def _moved(solution: Solution, device: torch.device) -> Solution:
    fields: dict[str, Any] = {
        name: x.to(device) for name, x in vars(solution).items() if torch.is_tensor(x)
    }
    return dataclasses.replace(solution, **fields)


def _solve(problem: Problem, method: str, solver: Method) -> Solution:
    problem = solver.designed(in_mode(problem, solver.mode))
    if not solver.takes_shared_budgets:
        _require_own_budgets(problem, method, solver.substitute())
    if solver.needs_known_channels and has_error(problem):
        raise InputError(
            f"method {method} takes the channels as known, but error_power is not zero; use "
            "problem.replace(error_power=0) to trust the estimates"
            + ", or problem.truth"
            * (problem.true_channels is not None)
        )
    batch = without_truth(problem).as_batch()
    networks, channels = len(batch), batch.channels
    shape = precoder_shape(batch)
    # The precoders, and the stream counts, which are joined from those of the chunks.
    answer = math.prod(shape) * channels.element_size() + 16 * math.prod(shape[:-2])
    if (needed := answer + solver.bytes_each(batch)) >= UNCHECKED_BYTES:
        require_memory(f"solving {problem} by {method}", needed, channels.device)
    precoders = channels.new_empty(shape) if in_transform() else new_output(channels, shape)
    turns = solver.turns_every_link and receiver_of(problem) == "sic"
    given = solver.prepare(problem)._replace(out=precoders, turns=turns)
    original, goal = batch, solver.goal
    if (criteria := solver.criteria()) is not None:
        judge = judge_of(criteria, problem, solver.usable_links(original, given))
        given = given._replace(start=None if given.start is None else given.start.detach())
        given = given._replace(judge=judge, numbers=torch.arange(networks, device=channels.device))
    if goal is not Objective.SUM:
        batch = without_unreachable(original, solver.usable_links(original, given))
        warn_of_left_out(original, batch)

    parts = []
    runs = [slice(1)]
    if networks > 1:
        runs = chunks(networks, solver.chunk_cost(batch, given), channels.device, answer)
    for run in runs:
        part, given_part = (batch, given) if len(runs) == 1 else (batch[run], given.part(run))
        outcome = _solve_chunk(solver, part, given_part)
        if outcome.precoders is not given_part.out:
            precoders[run] = outcome.precoders
        parts.append(outcome._replace(precoders=None))  # type: ignore[arg-type]
        report(len(part))

    whole = parts[0] if len(parts) == 1 else ChunkSolution(*concatenated(parts))
    real = channels.dtype.to_real()
    assert whole.rates is not None
    rates, wsr = whole.rates, (original.weights * whole.rates).sum(-1)
    require_no_overflow(rates)
    history, entries = whole.history, int(extremes(whole.iterations)[1]) + 1
    if entries < history.shape[1]:
        history = history[:, :entries]
    fields: dict[str, Any] = {
        "precoders": precoders,
        "streams": whole.streams,
        "rates": rates.to(real),
        "wsr": wsr.to(real),
        "iterations": whole.iterations,
        "converged": whole.converged,
        "history": history.to(real),
    }
    if goal is not Objective.SUM:
        fields["value"] = value_of(goal, batch.weights, score(goal, batch.weights, rates)).to(real)
    if given.judge is not None:
        powers = ap_powers(batch, precoders)
        fields["value"] = given.judge.value(rates, powers).to(real)
        fields["feasible"] = given.judge.is_met(rates, powers)
        if isinstance(solver, WithObjective):  # sdr knows why, and has said so
            warn_of_unmet(given.judge, rates, powers)
    for name in OPTIONAL_FIELDS:
        if (value := getattr(whole, name)) is not None:
            fields[name] = value.to(real if value.is_floating_point() else torch.int64)
    if "upper_bound" in fields:  # rounding must not put it below what was reached
        fields["upper_bound"] = fields["upper_bound"].maximum(fields["wsr"].detach())
    if not problem.batched:
        fields = {name: value[0] for name, value in fields.items()}
    mode = solver.mode or groups_of(problem).mode
    objective = OBJECTIVES[goal] if criteria is None else criteria.objective_name
    names = {
        "method": method,
        "mode": mode,
        "objective": objective,
        "receiver": receiver_of(problem),
    }
    return Solution(**fields, **names, backend=whole.backend)  # type: ignore[arg-type]


def _require_own_budgets(problem: Problem, method: str, substitute: str) -> None:
    if problem.samples > 1:
        raise InputError(
            f"method {method} is for one sample of each network, but the problem has "
            f"{problem.samples}; use {substitute}"
        )
    if shares_budgets(problem.as_batch()):
        coherent = groups_of(problem).mode != "ncjt"
        raise InputError(
            f"method {method} is for APs that each send by themselves within one budget, but the "
            + ("problem is coherent" if coherent else "problem has max_antenna_power")
            + f"; use {substitute}"
        )


def _solve_chunk(solver: Method, problem: Problem, given: NetworkOptions) -> ChunkSolution:
    """Run the method, and complete its answer with rates and stream counts."""
    if has_sample_axis(problem):
        of_rows = given.in_rows(problem)
        return _from_rows(problem, given, of_rows, _solve_chunk(solver, in_rows(problem), of_rows))
    if (parts := solver.parts(problem, given)) is not None:
        apart = given._replace(out=None)
        return ChunkSolution(
            *in_parts(parts, lambda index: _solve_chunk(solver, problem[index], apart.part(index)))
        )
    outcome = solver.run(problem, given)
    if given.start is not None and given.judge is None:  # a steered run has ranked its start
        outcome = at_least_the_start(solver, problem, given.start, outcome)
    found, rates, streams = outcome.scored(problem)
    if not outcome.is_decoupled and (turned := solver.turned(problem, found)) is not found:
        found, streams = turned, live_streams(turned).sum(-1)
    return outcome._replace(precoders=found, rates=rates, streams=streams)


def _from_rows(
    problem: Problem, given: NetworkOptions, of_rows: NetworkOptions, outcome: ChunkSolution
) -> ChunkSolution:
    fields: dict[str, Any] = {
        name: (by_subband if name in ("precoders", "streams") else by_network)(problem, values)
        for name, values in outcome._asdict().items()
        if torch.is_tensor(values)
    }
    if outcome.precoders is of_rows.out:
        fields["precoders"] = given.out
    return outcome._replace(**fields)
