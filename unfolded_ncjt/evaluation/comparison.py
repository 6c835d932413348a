"""Any methods against each other, on the same networks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..core.objectives import METRICS, Objective
from ..core.precoders import shaped_precoders
from ..core.problem import Problem, require_problem, without_truth
from ..core.snr import mean_snr_db, with_snr
from ..core.solution import Solution
from ..files.description import describe
from ..methods import DEFAULT_METHOD
from ..solvers.fairness import without_unreachable
from ..support.atomic import PathLike, make_folder
from ..support.checks import InputError, require_choice, require_number
from .contenders import (
    CEILING,
    Contender,
    Stored,
    contenders_from,
    private_copy,
    usual_contenders,
    usual_reference,
)
from .measurement import FAULTS, Measurement, measure
from .report import Report
from .sharding import Group
from .statistics import fifth_percentile, mean_and_interval, share_with_nothing
from .tables import Row

CUTS = (1, 2, 3, 5, 10, 20, 50)
"""Iteration counts at which the classic solvers are timed for the plot against time."""
Case = tuple[float, Problem]
"""An SNR in dB, and the networks at it."""


def evaluate(
    problem: Problem,
    methods: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    reference: str | None = None,
    snr_db: float | Sequence[float] | None = None,
    out: PathLike | None = None,
    objective: str = "sum",
    pilot_share: float = 0.0,
) -> Report:
    """Run, time and score methods on the same networks.

    Args:
        problem: the networks.
        methods: label → a name from `METHODS`, a (name, options) pair, a module or a function from
            a `Problem` to precoders [B, I, K, M, D] (torch or NumPy), or such precoders. A list
            of names will do. By default, those of `ncjt evaluate`.
        reference: the label that shares and differences refer to. By default that of `rwmmse-lsa`,
            or else the first.
        snr_db: run at these mean SNRs, in place of the problem's own noise.
        out: a folder for the tables and plots, as `Report.write` makes them.
        objective: what shares, differences and plots are of. Our methods that take an objective
            get it, unless their options state another.
        pilot_share: the part of each coherence block that pilots take from every rate.

    With `true_channels`, methods see the estimates alone and are scored on the truth.
    """
    require_problem(problem)
    field = (
        usual_contenders("default", 0, objective) if methods is None else contenders_from(methods)
    )
    cases = cases_of(problem, [] if snr_db is None else np.ravel(snr_db).tolist())
    folder = None if out is None else make_folder(out)
    report = compare(cases, field, reference, {}, Group(), objective, pilot_share)
    if folder is not None:
        report.write(folder)
    return report


def cases_of(problem: Problem, snrs_db: Sequence[float]) -> list[Case]:
    """The networks at each SNR; with none, at their own."""
    if math.isnan(mean_snr_db(problem)):
        raise InputError("no UE hears a serving AP: there is nothing to compare")
    for snr_db in snrs_db:
        require_number("snr_db", snr_db)
    swept = [(float(snr_db), with_snr(problem, snr_db)) for snr_db in sorted(set(snrs_db))]
    return swept or [(round(mean_snr_db(problem), 2), problem)]


def compare(
    cases: Sequence[Case],
    field: Sequence[Contender],
    reference: str | None,
    setting: dict[str, Any],
    group: Group,
    objective: str = "sum",
    pilot_share: float = 0.0,
) -> Report:
    """Run every contender on each case. The middle case gets the curves against time."""
    metric = METRICS[Objective.named(objective)]
    require_number("pilot_share", pilot_share, 0)
    if pilot_share >= 1:
        raise InputError(f"pilot_share is {pilot_share}, but it is a share and must be below 1")
    reference = usual_reference(field) if reference is None else reference
    if cases[0][1].true_channels is not None and all(entry.label != CEILING for entry in field):
        field = [*field, Contender(CEILING, DEFAULT_METHOD, {}, knows_truth=True)]
    field = [contender.aiming_at(objective) for contender in field]
    require_choice("reference", reference, [contender.label for contender in field])
    for contender in field:
        _get_ready(contender, cases)
    focus_snr_db, focus = cases[len(cases) // 2]
    weights = without_unreachable(focus.as_batch(), focus.as_batch().serving).weights.detach().cpu()
    rows, by_iteration, by_time, by_network, ue_rates = [], [], [], {}, {}
    total = len(cases) * len(field) + len(CUTS) * sum(entry.can_be_cut for entry in field)
    with tqdm(total=total, disable=True if group.rank else None, leave=False) as progress:

        def measured(problem: Problem, contender: Contender, **more: Any) -> Measurement:
            contender = contender._replace(options=contender.options | more)
            result = measure(problem, contender, group, objective)
            progress.update()
            return result.scaled(1 - pilot_share)

        for snr_db, problem in cases:
            results = {contender.label: measured(problem, contender) for contender in field}
            for contender in field:
                label, result = contender.label, results[contender.label]
                rows.append(_row(snr_db, label, result, results[reference], metric, weights))
                by_network[snr_db, label] = result.columns[metric]
                if problem is not focus:
                    continue
                ue_rates[label] = torch.where(weights > 0, result.rates, torch.nan)
                curve = [] if result.history is None else result.history.mean(0).tolist()
                by_iteration += [
                    {"method": label, "iteration": t, metric: v} for t, v in enumerate(curve)
                ]
                for cut in CUTS if contender.can_be_cut else ():
                    if cut < result.columns["iterations"].min():
                        short = measured(problem, contender, max_iterations=cut, tolerance=0)
                        by_time.append(_time_row(label, short, metric))
                if not isinstance(contender.method, Stored):
                    by_time.append(_time_row(label, result, metric))
    setting = setting | {
        "problem": describe(focus),
        "objective": objective,
        "pilot_share": pilot_share,
    }
    return Report(
        rows,
        reference,
        by_iteration,
        by_time,
        focus_snr_db,
        by_network,
        ue_rates,
        metric,
        focus.true_channels is not None,
        setting,
    )


def _get_ready(contender: Contender, cases: Sequence[Case]) -> None:
    """Check stored precoders, and keep compilation and first calls out of the times.

    A function, or options that hold values for each network, may fit the whole batch only.
    """
    problem, method = cases[0][1], contender.method
    if isinstance(method, Stored):
        if len(cases) > 1:
            raise InputError(f"the precoders {contender.label!r} are for one SNR, not {len(cases)}")
        stored = method.precoders if isinstance(method, Solution) else method
        shaped_precoders(f"the answer of {contender.label!r}", problem, stored)
    elif contender.name or isinstance(method, nn.Module):
        whole = any(isinstance(value, Stored | list) for value in contender.options.values())
        known = problem.truth if contender.knows_truth else without_truth(problem)
        brief = {"max_iterations": 1} if contender.name == "brnb" else {}
        contender._replace(options=contender.options | brief).answer(
            private_copy(known if whole else known[:1])
        )


def _row(
    snr_db: float,
    label: str,
    result: Measurement,
    reference: Measurement,
    metric: str,
    weights: Tensor,
) -> Row:
    own, others = result.columns[metric], reference.columns[metric]
    difference, difference_interval = mean_and_interval(own - others)

    def with_interval(name: str) -> Row:
        return dict(
            zip((name, f"{name}_ci95"), mean_and_interval(result.columns[name]), strict=True)
        )

    return {
        "snr_db": snr_db,
        "method": label,
        **with_interval("wsr"),
        "share": float(own.mean() / others.mean()) if others.mean() > 0 else None,
        "ms_per_network": result.mean("ms_per_network"),
        "iterations": result.mean("iterations"),
        "converged": result.mean("converged"),
        "fronthaul_reals": result.mean("fronthaul"),
        "fronthaul_reals_raw": result.mean("raw_fronthaul"),
        "backend": result.backend,
        "networks": len(own),
        "difference": difference,
        "difference_ci95": difference_interval,
        "feasible": result.mean("feasible"),
        "violations": ", ".join(fault for fault in FAULTS if result.mean(fault)),
        "wsr_feasible": result.mean("wsr_feasible"),
        "mode": result.mode,
        "wsr_promised": result.mean("wsr_promised"),
        **with_interval("geometric_mean"),
        **with_interval("least_rate"),
        "fifth_percentile": fifth_percentile(result.rates, weights),
        "with_nothing": share_with_nothing(result.rates, weights),
    }


def _time_row(label: str, result: Measurement, metric: str) -> Row:
    names = ("iterations", "ms_per_network", metric)
    return {"method": label} | {name: result.mean(name) for name in names}
