"""Comparing any methods on the same networks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..files.description import describe
from ..methods import DEFAULT_METHOD
from ..problem.criteria import LEAST_POWER, SUM_RATE, Criteria, Function, not_warning_of_unmet
from ..problem.parts import parts_of
from ..problem.precoders import shaped_precoders
from ..problem.problem import Problem, has_error, in_mode, without_truth
from ..problem.solution import Solution
from ..scenarios.paper import Scenario
from ..scoring.linear_receivers import RECEIVERS
from ..solvers.fairness import without_unreachable
from ..support.atomic import PathLike, make_folder
from ..support.checks import InputError, require_choice, require_number
from .conditions import Conditions
from .entries import (
    PERFECT_KNOWLEDGE,
    Entry,
    Stored,
    default_entries,
    default_reference,
    entries_from,
    holds_for_each_network,
    private_copy,
)
from .measurement import VALUE, VIOLATIONS, Measurement, measure, metric_of
from .report import Report
from .series import SNR, Series, naming, series_from
from .sharding import Group
from .statistics import fifth_percentile, mean_and_interval, share_with_nothing
from .tables import Row

EARLY_STOPS = (1, 2, 3, 5, 10, 20, 50)
"""Iteration counts at which the classic solvers are timed for the plot against time."""


def evaluate(
    problem: Problem | Scenario | Mapping[Any, Problem | Scenario],
    methods: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    reference: str | None = None,
    snr_db: float | Sequence[float] | None = None,
    out: PathLike | None = None,
    objective: str | Function = "sum",
    pilot_share: float = 0.0,
    receiver: str = "sic",
    axis: str | None = None,
    networks: int | None = None,
    seed: int | None = None,
    min_rates: Any = None,
    constraints: Function | None = None,
    circuit_power: Any = None,
    amplifier_efficiency: Any = None,
) -> Report:
    """Run, time and score methods on the same networks, and return a `Report`.

    The comparison runs along one axis. That is the SNR, unless `problem` is a *series*: a dict from
    labels to problems or scenarios, such as `{k: Scenario(ues=k) for k in (4, 8, 16)}`. Each SNR or
    label is one *case*.

    Every method is scored from its precoders alone, in double precision. If the problem has
    `true_channels`, the methods see only the estimates and are scored on the truth. A row "Perfect
    knowledge" is then added, for `rwmmse-lsa` on the true channels.

    Bare precoders are scored by the problem's `coherent`, and a `Solution` by its own `mode`. Both
    are held to the problem's `max_antenna_power`.

    If the problem has samples, all precoders are [B, S, I, K, M, D] for its S subbands, and are
    scored under its `bound`. Rates and powers are means over the samples, and a time is that of a
    network with all its samples. The stream limits hold in each subband, and under hardening for
    the streams of all samples together.

    A method may be given in any of these forms:

    - A name from `METHODS`, a pair `(name, options)` or a dict `{"method": name, ...}` runs through
      `solve`. So does an `UnfoldedModel`.
    - Any other `nn.Module` is called as `module(problem)` in chunks, in evaluation mode, without
      gradients and on the device of its parameters.
    - A function is called as `function(problem)` once per case, on a copy of the whole problem. It
      returns precoders [B, I, K, M, D] in torch or NumPy, or a `Solution`.
    - An array, a tensor or a `Solution` holds stored precoders. They are for one case, and have
      no time.

    Names and modules are warmed up before they are timed, and functions are not. On a CPU our
    methods run compiled, so give them `{"backend": "torch"}` to compare times with torch code.

    Args:
        problem: the networks, a scenario to draw them from, or a series of either. Its labels are
            sorted if all are numbers. Otherwise they keep their order, and are shown as text.
        methods: a dict from labels to methods, or a list of names. The default is that of `ncjt
            evaluate`: the default model with `layers="auto"`, `ezf`, `rwmmse`, `rwmmse-lsa` both
            converged and stopped at the model's depth, and its layers both untrained and trained.
        reference: the label that shares and differences refer to. The default is that of
            `rwmmse-lsa` without options if it takes part, and otherwise the first.
        snr_db: one or more mean SNRs in dB to run at. By default the problem keeps its own noise.
            A series takes only one, which holds for all its cases.
        out: a folder for the tables and plots of `Report.write`. By default nothing is written.
        objective: "sum", "proportional" or "max-min". Shares, differences and plots are then of the
            WSR, the geometric-mean rate or the least rate. Our methods that take an objective get
            it, unless their options state another. Any other objective of `solve` is compared by
            its `value`, on the networks in which both methods meet the constraints.
        pilot_share: the share of each coherence block that pilots take, from 0 to below 1. Every
            rate is reduced by it.
        receiver: "sic" or "linear", as for `rates`. It changes how precoders are scored, and not
            how they are designed. The curves against the iteration always assume "sic", and say so.
            Under constraints or a further objective, our methods design for it too.
        axis: the name of a series' axis, such as "ues". It is the key of the labels in the rows,
            and names them in tables, files and plots. The default is "case".
        networks: how many networks to draw from each scenario. The default is 32.
        seed: the seed from which each scenario is drawn. The default is 0.
        min_rates: as for `solve`. Every answer is judged by it and by the next three, and our
            methods that take them get them, unless their options state others.
        constraints: as for `solve`.
        circuit_power: as for `solve`.
        amplifier_efficiency: as for `solve`.
    """
    criteria = Criteria(
        objective=objective,
        constraints=constraints,
        min_rates=min_rates,
        circuit_power=circuit_power,
        amplifier_efficiency=amplifier_efficiency,
    )
    entries = default_entries("default", 0, criteria) if methods is None else entries_from(methods)
    snrs_db = [] if snr_db is None else np.ravel(snr_db).tolist()
    series = series_from(problem, axis, snrs_db, networks, seed)
    folder = None if out is None else make_folder(out)
    report = compare(series, entries, reference, {}, Group(), criteria, pilot_share, receiver)
    if folder is not None:
        report.write(folder)
    return report


def compare(
    series: Series,
    entries: Sequence[Entry],
    reference: str | None,
    setting: dict[str, Any],
    group: Group,
    criteria: Criteria = SUM_RATE,
    pilot_share: float = 0.0,
    receiver: str = "sic",
) -> Report:
    """Run every entry on each case. The middle case gets the curves against time."""
    criteria.require_consistent()
    metric = metric_of(criteria)
    require_choice("receiver", receiver, RECEIVERS)
    require_number("pilot_share", pilot_share, 0)
    if pilot_share >= 1:
        raise InputError(f"pilot_share is {pilot_share}, but it is a share and must be below 1")
    if pilot_share and criteria.needs_steering:
        raise InputError(
            "pilot_share cannot go with constraints or a further objective, which are stated for "
            "the rates while data is sent; leave it out, and divide min_rates by 1 − pilot_share"
        )
    reference = default_reference(entries) if reference is None else reference
    axis, cases, middle = series.axis, series.cases, series.middle
    conditions = {case.label: Conditions.of(case.problem) for case in cases}
    on_truth = any(stated.on_truth for stated in conditions.values())
    unknown = any(has_error(p) and p.true_channels is None for _, _, p in cases)
    if on_truth and not unknown and all(entry.label != PERFECT_KNOWLEDGE for entry in entries):
        entries = [*entries, Entry(PERFECT_KNOWLEDGE, DEFAULT_METHOD, {}, knows_truth=True)]
    entries = [entry.with_criteria(criteria, receiver) for entry in entries]
    require_choice("reference", reference, [entry.label for entry in entries])
    for entry in sorted(entries, key=lambda entry: not entry.may_refuse):
        if isinstance(entry.method, Stored) and len(cases) > 1:
            each = "SNR" if axis == SNR else "case"
            raise InputError(f"the precoders {entry.label!r} are for one {each}, not {len(cases)}")
        for case in cases[:1] if axis == SNR else cases:
            with naming(axis, case.label):
                _warm_up(entry, case.problem)
    rows, by_iteration, by_time, by_network, ue_rates = [], [], [], {}, {}
    stated = {} if receiver == "sic" else {"receiver": receiver}
    of_history = stated if criteria.needs_steering else dict.fromkeys(stated, "sic")
    total = sum(len(cases) + len(EARLY_STOPS) * entry.can_stop_early for entry in entries)
    with tqdm(total=total, disable=True if group.rank else None, leave=False) as progress:

        def measured(problem: Problem, entry: Entry, **more: Any) -> Measurement:
            entry = entry._replace(options=entry.options | more)
            result = measure(problem, entry, group, criteria, receiver)
            progress.update()
            return result.scaled(1 - pilot_share)

        for case in cases:
            problem, batch = case.problem, case.problem.as_batch()
            weights = without_unreachable(batch, batch.serving).weights.detach().cpu()
            with naming(axis, case.label):
                results = {entry.label: measured(problem, entry) for entry in entries}
            for entry in entries:
                label, result = entry.label, results[entry.label]
                row = _row(label, result, results[reference], criteria, weights)
                rows.append({axis: case.label, SNR: case.snr_db} | row | stated)
                by_network[case.label, label] = result.columns[metric]
                if case is not middle:
                    continue
                ue_rates[label] = torch.where(weights > 0, result.rates, torch.nan)
                curve = result.history.mean(0).tolist()
                by_iteration += [
                    {"method": label, "iteration": t, metric: v} | of_history
                    for t, v in enumerate(curve)
                ]
                for stop in EARLY_STOPS if entry.can_stop_early else ():
                    if stop < result.columns["iterations"].min():
                        short = measured(problem, entry, max_iterations=stop, tolerance=0)
                        by_time.append(_time_row(label, short, metric) | stated)
                if not isinstance(entry.method, Stored):
                    by_time.append(_time_row(label, result, metric) | stated)
    setting = setting | {
        "problem": describe(middle.problem),
        "objective": criteria.objective_name,
        "pilot_share": pilot_share,
        "receiver": receiver,
        **conditions[middle.label]._asdict(),
    }
    middle_on_truth = setting.pop("on_truth")
    return Report(
        rows,
        reference,
        by_iteration,
        by_time,
        middle.snr_db,
        by_network,
        ue_rates,
        metric,
        middle_on_truth,
        setting,
        axis,
        middle.label,
        conditions,
    )


def _warm_up(entry: Entry, problem: Problem) -> None:
    """Check stored precoders, and keep compilation and first calls out of the times.

    A function, or options that hold values for each network, may fit the whole batch only.
    """
    method = entry.method
    if isinstance(method, Stored):
        stored = method.precoders if isinstance(method, Solution) else method
        shaped_precoders(f"the answer of {entry.label!r}", problem, stored)
        if isinstance(method, Solution):
            in_mode(problem, method.mode)
    elif entry.name or isinstance(method, nn.Module):
        whole = any(map(holds_for_each_network, entry.options.values()))
        known = problem.truth if entry.knows_truth else without_truth(problem)
        brief = {"max_iterations": 1} if entry.name == "brnb" else {}
        # Networks with and without antenna limits take different paths, and either may be refused.
        firsts = [int(index[0]) for index in parts_of(known.as_batch()) or []] or [0]
        with not_warning_of_unmet():
            entry._replace(options=entry.options | brief).answer(
                private_copy(known if whole else known[firsts])
            )


def _row(
    label: str,
    result: Measurement,
    reference: Measurement,
    criteria: Criteria,
    weights: Tensor,
) -> Row:
    metric = metric_of(criteria)
    own, others = result.columns[metric], reference.columns[metric]
    both = ~(own - others).isnan()
    difference, difference_interval = mean_and_interval(own - others)
    share, whole = own[both].mean(), others[both].mean()
    share, whole = (whole, share) if criteria.objective == LEAST_POWER else (share, whole)

    def with_interval(name: str) -> Row:
        mean, interval = mean_and_interval(result.columns[name])
        return {name: mean, f"{name}_ci95": interval}

    return {
        "method": label,
        **with_interval("wsr"),
        "share": float(share / whole) if whole > 0 else None,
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
        "violations": ", ".join(name for name in VIOLATIONS if result.mean(name)),
        "wsr_feasible": result.mean("wsr_feasible"),
        "mode": result.mode,
        "wsr_promised": result.mean("wsr_promised"),
        **with_interval("geometric_mean"),
        **with_interval("least_rate"),
        "fifth_percentile": fifth_percentile(result.rates, weights),
        "with_nothing": share_with_nothing(result.rates, weights),
    } | (with_interval(VALUE) | {"met": result.mean("met")} if metric == VALUE else {})


def _time_row(label: str, result: Measurement, metric: str) -> Row:
    names = ("iterations", "ms_per_network", metric)
    return {"method": label} | {name: result.mean(name) for name in names}
