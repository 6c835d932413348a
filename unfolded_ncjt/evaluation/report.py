"""A comparison as a table, files and plots."""

import math
import platform
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..support.atomic import PathLike, make_folder
from ..support.checks import InputError, require_choice
from .conditions import Conditions
from .entries import AUTO_DEPTH
from .series import SNR, Label, as_label, place
from .statistics import mean_and_interval
from .summary import Summary
from .tables import Row, write_csv, write_json, write_text

PLOTTED_ITERATIONS = 30


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The results of `evaluate`, which is the only way to make one. Printing it gives a table.

    The *score* is the WSR, or the geometric-mean or least rate under a fair objective. Rates are in
    bit/s/Hz, and a value that a method does not give is None. Each row has these keys:

    - `snr_db`, `method` and `networks` are the mean SNR, the label and the number of networks.
    - In a series, the name of its `axis` is the key of the case's label.
    - `wsr` is the mean WSR, and `wsr_ci95` the half-width of its 95% Student interval. Infeasible
      precoders are scored as they are, and a network with a NaN scores zero.
    - `geometric_mean`, `geometric_mean_ci95`, `least_rate` and `least_rate_ci95` are the same for
      the scores of the fair objectives.
    - `wsr_promised` is the mean WSR on the estimates, where the others are on the true channels.
    - `fifth_percentile` is the rate that 95% of the UEs exceed, and `with_nothing` the share of the
      UEs with at most a thousandth of their network's mean rate. Both count only the UEs that have
      a weight and can be reached.
    - `share` is the mean score over that of the reference.
    - `difference` and `difference_ci95` are the mean of the score less the reference's, network by
      network, and its half-width. Pairing takes out the spread between networks, so this is the
      interval that shows which method is better.
    - `feasible` is the share of the networks whose precoders meet every constraint. Below 1, the
      method is marked "(infeasible)" in the table and the plots.
    - `violations` names what was broken: "power" or "antenna power" (by more than 0.01%),
      "serving", "streams" or "not finite". `wsr_feasible` is the mean WSR after `make_feasible`.
    - `ms_per_network` is the time in ms. `iterations` and `converged` are the means of those fields
      of the `Solution`, and `backend` and `mode` are as it gives them.
    - `fronthaul_reals` is the real numbers that one of our methods exchanges per network, under the
      low-interaction protocol or that of `inap-admm`. `fronthaul_reals_raw` is what raw channels
      and precoders would take. The protocol does not apply under antenna limits or to several
      samples, where the two are equal.
    - Under constraints or an objective beyond the first three, `met` is the share of the networks
      that meet the constraints. The score is then `value`, with `value_ci95`: the objective's mean
      over those networks. `share` and `difference` count the networks that both methods have met,
      and under "least-power" `share` is the reference's power over the method's.
    - `receiver` is there only if it is "linear".

    Attributes:
        rows: one dict of plain values for each case and method. A case is an SNR, or a label of a
            series.
        reference: the label that shares and differences refer to.
    """

    rows: list[Row]
    reference: str
    _by_iteration: list[Row]
    _by_time: list[Row]
    _focus_snr_db: float  # the focus is the middle case, whose curves and UEs' rates are kept
    _by_network: dict[tuple[Label, str], Tensor]
    _ue_rates: dict[str, Tensor]
    _metric: str
    _on_truth: bool
    _setting: dict[str, Any]
    _axis: str
    _focus: Label
    _conditions: dict[Label, Conditions]

    def difference(
        self, first: str, second: str, snr_db: float | None = None, *, at: Any = None
    ) -> tuple[float, float | None]:
        """Compare any two methods, network by network.

        Args:
            first: the label of one method.
            second: the label of the method whose score is subtracted.
            snr_db: one of the report's SNRs. It may be left out if there is only one.
            at: in place of `snr_db`, one of the labels of a series.

        Returns:
            The mean difference in the score, and the half-width of its 95% interval. That is None
                for a single network. Under constraints, only networks that both have met count.
        """
        labels = list(self._conditions)
        if snr_db is not None and (at is not None or self._axis != SNR):
            raise InputError(f"give only at, as one of the labels {labels} of {self._axis}")
        given = at if snr_db is None else snr_db
        case = labels[0] if given is None and len(labels) == 1 else as_label(given)
        if case not in labels:
            name = "snr_db" if self._axis == SNR and at is None else "at"
            raise InputError(f"{name} must be one of {labels}, not {given!r}")
        for label in (first, second):
            require_choice("method", label, dict.fromkeys(row["method"] for row in self.rows))
        return mean_and_interval(self._by_network[case, first] - self._by_network[case, second])

    def write(self, out: PathLike) -> Path:
        """Write the data and the plots into the folder `out`, and return its path.

        Each plot is written as PNG and as PDF.

        - `results.csv` and `results.json` hold the rows. The JSON also has the settings and curves.
        - `results.tex` holds the scores, shares and times as a LaTeX table, which needs booktabs.
        - `wsr_by_network.csv` holds every network's score, for statistical tests of your own.
        - `wsr_vs_snr` plots score and share against SNR. A series names it after its axis, as in
          `wsr_vs_ues`.
        - `differences` plots the paired differences in the middle case.
        - `rate_cdf` plots the CDF of the UEs' rates there, and `rates_by_ue.csv` holds them.
        - `wsr_vs_iteration` and `wsr_vs_time` plot the convergence there, each with a CSV file.
        """
        folder, marked, axis = make_folder(out), self._summary.marked, self._axis
        curves = {"by_iteration": self._by_iteration, "by_time": self._by_time}
        contents = {"setting": self._setting | environment(), "summary": self.rows, **curves}
        context = {"focus_snr_db": self._focus_snr_db, "reference": self.reference}
        write_json(
            folder / "results.json", contents | context | {"axis": axis, "focus": self._focus}
        )
        write_csv(folder / "results.csv", self.rows)
        write_text(folder / "results.tex", self._summary.latex())
        by_network = [
            {
                axis: case,
                "method": label,
                "network": network,
                self._metric: None if math.isnan(value) else value,
            }
            for (case, label), values in self._by_network.items()
            for network, value in enumerate(values.tolist())
        ]
        write_csv(folder / "wsr_by_network.csv", marked(by_network))
        by_ue = [
            {"method": label, "network": network, "ue": ue, "rate": rate}
            for label, table in self._ue_rates.items()
            for network, rates in enumerate(table.tolist())
            for ue, rate in enumerate(rates)
            if not math.isnan(rate)
        ]
        focus = {} if axis == SNR else {axis: self._focus}
        for name, rows in (
            ("wsr_vs_iteration", self._by_iteration),
            ("wsr_vs_time", self._by_time),
            ("rates_by_ue", by_ue),
        ):
            write_csv(folder / f"{name}.csv", [focus | row for row in marked(rows)])
        self._draw(folder, by_ue)
        return folder

    def __repr__(self) -> str:
        return self._summary.markdown()

    @property
    def _summary(self) -> Summary:
        facts = (self._metric, self._axis, self._conditions, self._setting)
        return Summary(self.rows, self.reference, *facts)

    def _draw(self, folder: Path, by_ue: list[Row]) -> None:
        # It is imported here because matplotlib is slow to import.
        from .plots import Panel, draw, draw_differences, empirical_cdf

        marked, axis, metric = self._summary.marked, self._axis, self._metric
        rows, where = marked(self.rows), place(axis, self._focus)
        is_linear = self._setting["receiver"] == "linear"
        title = where + ", linear receivers" * is_linear
        caption = self._conditions[self._focus].sampling.capitalize()
        order = list(dict.fromkeys(row["method"] for row in rows))
        score = Panel(rows, axis, metric, "Linear receivers" * is_linear, is_series=True)
        share = Panel(rows, axis, "share", f"Against {self.reference}", is_series=True)
        is_shared = len({conditions.sampling for conditions in self._conditions.values()}) == 1
        met = [Panel(rows, axis, "met", is_series=True)] * (metric == "value")
        draw([score, share, *met], folder / f"wsr_vs_{_stem(axis)}", order, caption * is_shared)
        at_middle = [row for row in rows if row[axis] == self._focus]
        against = f"{title}, against {self.reference}"
        draw_differences(at_middle, against, metric, folder / "differences", caption)
        iterating = {row["method"] for row in self._by_iteration if row["iteration"]}
        early = [
            row if row["method"] in iterating else row | {"iteration": None}
            for row in self._by_iteration
            if row["iteration"] <= PLOTTED_ITERATIONS
        ]
        note = f"{where}\nUntil streams are selected, a UE may have more than N."
        if len(iterating) < len(order):
            note += "\nA method with no record of iterations is level at its final score."
        note += "\nThese are the rates promised, not those delivered." * self._on_truth
        if is_linear and not met:
            note += "\nThese rates assume successive cancellation, not linear receivers."
        if any(label.startswith(AUTO_DEPTH) for label in iterating):
            note += "\nAuto shows each network's last run, which may have several starts."
        by_iteration = Panel(marked(early), "iteration", metric, note)
        draw([by_iteration], folder / "wsr_vs_iteration", order, caption)
        stored = [row for row in at_middle if row["ms_per_network"] is None]
        note = title + "\nStored precoders have no time, and are level." * bool(stored)
        by_time = Panel(marked(self._by_time) + stored, "ms_per_network", metric, note, log_x=True)
        draw([by_time], folder / "wsr_vs_time", order, caption)
        cdf = Panel(marked(empirical_cdf(by_ue)), "rate", "cdf", title)
        draw([cdf], folder / "rate_cdf", order, caption)


def _stem(axis: str) -> str:
    """Return an axis as part of a file's name, which any system takes and no other plot has."""
    stem = "snr" if axis == SNR else "_".join(re.findall("[a-z0-9]+", axis.lower()))[:40]
    return "series" if stem in ("", "iteration", "time") else stem


def environment() -> dict[str, Any]:
    """Return the facts about this machine that a reader of the times needs."""
    return {
        "torch": str(torch.__version__),
        "threads": torch.get_num_threads(),
        "machine": platform.machine(),
    }
