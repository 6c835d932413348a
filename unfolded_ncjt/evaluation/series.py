"""The series of a comparison: a named axis, and the networks at each of its labels."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..network.objectives import METRICS
from ..problem.problem import Problem, require_problem
from ..problem.snr import mean_snr_db, with_snr
from ..scenarios.paper import Scenario
from ..support.checks import InputError, require_number

SNR = "snr_db"
DRAWN_NETWORKS = 32
COLUMNS = (
    *(f"{name}{end}" for name in (*METRICS, "difference") for end in ("", "_ci95")),
    *("method", "networks", "share", "ms_per_network", "iterations", "converged", "backend"),
    *("fronthaul_reals", "fronthaul_reals_raw", "feasible", "violations", "mode", "receiver"),
    *("wsr_feasible", "wsr_promised", "fifth_percentile", "with_nothing"),
    *("network", "ue", "rate", "iteration"),
)
"""The names that the rows and the files use, and that an axis would overwrite."""
Label = int | float | str
Source = Problem | Scenario


class Case(NamedTuple):
    """The networks at one label of a series, with their mean SNR."""

    label: Label
    snr_db: float
    problem: Problem


class Series(NamedTuple):
    """Cases along an axis. Numbers are in ascending order, and text is in the order given."""

    axis: str
    cases: list[Case]

    @property
    def middle(self) -> Case:
        """The case for which the curves and the UEs' rates are kept."""
        return self.cases[len(self.cases) // 2]


def series_from(
    given: Source | Mapping[Any, Source],
    axis: str | None = None,
    snrs_db: Sequence[float] = (),
    networks: int | None = None,
    seed: int | None = None,
) -> Series:
    """Turn these arguments of `evaluate` into a series. One source is a series along the SNR."""
    for snr_db in snrs_db:
        require_number("snr_db", snr_db)
    snrs: list[float | None] = [float(snr_db) for snr_db in sorted(set(snrs_db))]
    sources = list(given.values()) if isinstance(given, Mapping) else [given]
    if (networks, seed) != (None, None) and all(isinstance(s, Problem) for s in sources):
        raise InputError("networks and seed are for scenarios; to use fewer, slice the problem")
    draw = (DRAWN_NETWORKS if networks is None else networks, 0 if seed is None else seed)
    if not isinstance(given, Mapping):
        if axis not in (None, SNR) or isinstance(given, list | tuple):
            raise InputError(
                "a series is a dict from labels to problems or scenarios: {4: problem}"
            )
        return Series(SNR, [_case(given, snr_db, *draw) for snr_db in snrs or [None]])
    axis = "case" if axis is None else axis
    labels = checked_labels(axis, given)
    if len(snrs) > 1 or (snrs and axis == SNR):
        raise InputError(f"a comparison has one axis, so {axis} cannot go with the SNRs {snrs}")
    cases = []
    for label, source in zip(labels, sources, strict=True):
        with naming(axis, label):
            case = _case(source, snrs[0] if snrs else None, *draw)
        cases.append(Case(label, float(label) if axis == SNR else case.snr_db, case.problem))
    is_numeric = not any(isinstance(label, str) for label in labels)
    return Series(axis, sorted(cases, key=lambda case: case.label) if is_numeric else cases)


def _case(source: Source, snr_db: float | None, networks: int, seed: int) -> Case:
    if isinstance(source, Scenario):
        # It is drawn anew at each SNR, since the noise also sets the quality of its estimates.
        at_snr = source if snr_db is None else replace(source, snr_db=snr_db, noise_power=None)
        problem = at_snr.sample(networks, seed)
    else:
        require_problem(source)
        problem = source if snr_db is None else with_snr(source, snr_db)
    if math.isnan(own_db := mean_snr_db(problem)):
        raise InputError("no UE receives a signal from a serving AP: there is nothing to compare")
    snr_db = round(own_db, 2) + 0.0 if snr_db is None else snr_db  # never -0.0
    return Case(snr_db, snr_db, problem)


def as_label(key: Any) -> Label:
    """Return a finite number as Python's own, and anything else as text."""
    key = key.tolist() if isinstance(key, np.generic | np.ndarray | Tensor) else key
    return key if type(key) is int or (type(key) is float and math.isfinite(key)) else str(key)


def checked_labels(axis: Any, keys: Iterable[Any]) -> list[Label]:
    """Return the labels of a series, if they and its axis can stand in a table."""
    require_line("axis", axis)
    if axis in COLUMNS:
        raise InputError(f"the results already have a column {axis!r}; give the axis another name")
    labels = [as_label(key) for key in keys]
    if not labels:
        raise InputError("the series is empty")
    for at, label in enumerate(labels):
        require_line("a label of the series", str(label))
        if axis == SNR:
            require_number(f"a label of the axis {SNR}", label)
        if label in labels[:at] or str(label) in map(str, labels[:at]):
            raise InputError(f"the series has the label {label!r} twice")
    return labels


def require_line(name: str, text: Any) -> None:
    """Refuse anything but one line of visible text."""
    if not isinstance(text, str) or not text.strip() or not text.isprintable():
        raise InputError(f"{name} must be one line of text, not {text!r}")


def place(axis: str, label: Label) -> str:
    """Return a point of a series in words."""
    return f"SNR {label:.4g} dB" if axis == SNR else f"{axis} = {shown(label)}"


def shown(label: Label) -> str:
    """Return a label as text, without the rounding error that arithmetic leaves in a number."""
    return f"{label:.7g}" if isinstance(label, float) else str(label)


@contextmanager
def naming(axis: str, label: Label) -> Iterator[None]:
    """Make a refusal say which case it is about, unless the cases differ only in their SNR."""
    try:
        yield
    except InputError as error:
        if axis != SNR:
            error.args = (f"at {place(axis, label)}: {error}",)
        raise
