"""A comparison as a table, files and plots."""

import math
import platform
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..support.atomic import PathLike, make_folder
from ..support.checks import InputError, require_choice
from .entries import AUTO_DEPTH
from .statistics import mean_and_interval
from .tables import Row, aligned, write_csv, write_json

PLOTTED_ITERATIONS = 30
HEADINGS = {
    "wsr": "WSR bit/s/Hz ± 95%",
    "geometric_mean": "Geometric mean ± 95%",
    "least_rate": "Least rate ± 95%",
}
TRANSMISSIONS = {
    "ncjt": "each AP sending by itself",
    "partial": "the APs coherent within their groups",
    "cjt": "all APs coherent",
}


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The results of `evaluate`, which is the only way to make one. Printing it gives a table.

    The *score* is the WSR, or the geometric-mean or least rate under a fair objective. Rates are in
    bit/s/Hz, and a value that a method does not give is None. Each row has these keys:

    - `snr_db`, `method` and `networks` are the mean SNR, the label and the number of networks.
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
    - `receiver` is there only if it is "linear".

    Attributes:
        rows: one dict of plain values for each SNR and method.
        reference: the label that shares and differences refer to.
    """

    rows: list[Row]
    reference: str
    _by_iteration: list[Row]
    _by_time: list[Row]
    _focus_snr_db: float  # the middle SNR, at which the curves and the UEs' rates are kept
    _by_network: dict[tuple[float, str], Tensor]
    _ue_rates: dict[str, Tensor]
    _metric: str
    _on_truth: bool
    _setting: dict[str, Any]

    def difference(
        self, first: str, second: str, snr_db: float | None = None
    ) -> tuple[float, float | None]:
        """Compare any two methods, network by network.

        Args:
            first: the label of one method.
            second: the label of the method whose score is subtracted.
            snr_db: one of the report's SNRs. It may be left out if there is only one.

        Returns:
            The mean difference in bit/s/Hz, and the half-width of its 95% interval. That is None
                for a single network.
        """
        snrs = sorted({row["snr_db"] for row in self.rows})
        if snr_db is None and len(snrs) == 1:
            snr_db = snrs[0]
        if snr_db is None or snr_db not in snrs:
            raise InputError(f"snr_db must be one of {snrs}, not {snr_db!r}")
        for label in (first, second):
            require_choice("method", label, dict.fromkeys(row["method"] for row in self.rows))
        return mean_and_interval(self._by_network[snr_db, first] - self._by_network[snr_db, second])

    def write(self, out: PathLike) -> Path:
        """Write the data and the plots into the folder `out`, and return its path.

        Each plot is written as PNG and as PDF.

        - `results.csv` and `results.json` hold the rows. The JSON also has the settings and curves.
        - `wsr_by_network.csv` holds every network's score, for statistical tests of your own.
        - `wsr_vs_snr` plots score and share against SNR.
        - `differences` plots the paired differences at the middle SNR.
        - `rate_cdf` plots the CDF of the UEs' rates there, and `rates_by_ue.csv` holds them.
        - `wsr_vs_iteration` and `wsr_vs_time` plot the convergence there, each with a CSV file.
        """
        folder = make_folder(out)
        curves = {"by_iteration": self._by_iteration, "by_time": self._by_time}
        contents = {"setting": self._setting | environment(), "summary": self.rows, **curves}
        context = {"focus_snr_db": self._focus_snr_db, "reference": self.reference}
        write_json(folder / "results.json", contents | context)
        write_csv(folder / "results.csv", self.rows)
        write_csv(folder / "wsr_vs_iteration.csv", self._marked(self._by_iteration))
        write_csv(folder / "wsr_vs_time.csv", self._marked(self._by_time))
        by_network = [
            {"snr_db": snr_db, "method": label, "network": network, self._metric: value}
            for (snr_db, label), values in self._by_network.items()
            for network, value in enumerate(values.tolist())
        ]
        write_csv(folder / "wsr_by_network.csv", self._marked(by_network))
        by_ue = [
            {"method": label, "network": network, "ue": ue, "rate": rate}
            for label, table in self._ue_rates.items()
            for network, rates in enumerate(table.tolist())
            for ue, rate in enumerate(rates)
            if not math.isnan(rate)
        ]
        write_csv(folder / "rates_by_ue.csv", self._marked(by_ue))
        self._draw(folder, by_ue)
        return folder

    def __repr__(self) -> str:
        rows, columns = self._marked(self.rows), self._columns()
        lines = [[row["method"], *(_cell(row, *c) for c in columns.values())] for row in rows]
        return "\n".join([aligned(["Method", *columns], lines), *self._notes()])

    @property
    def _is_linear(self) -> bool:
        return bool(self._setting["receiver"] == "linear")

    @property
    def _samples(self) -> str:
        """What the rates are taken over, in words. It is empty for one sample."""
        total, subband = self._setting["samples"], self._setting["subband"]
        if total == 1:
            return ""
        shared = f" in subbands of {subband}" if subband > 1 else ", each with its own precoders"
        return f"{self._setting['bound']} bound over {total} samples{shared}"

    def _columns(self) -> dict[str, tuple[str, str]]:
        """Return the key and the format of each column of the table, by its heading."""
        columns = {"SNR dB": ("snr_db", ".4g"), HEADINGS[self._metric]: (self._metric, ".2f")}
        if self._metric != "wsr":
            columns["WSR"] = ("wsr", ".2f")
        if self._on_truth:
            columns["WSR promised"] = ("wsr_promised", ".2f")
        return columns | {
            "Share": ("share", ".2%"),
            "Difference ± 95%": ("difference", "+.2f"),
            "5th pct": ("fifth_percentile", ".2f"),
            "Nothing": ("with_nothing", ".0%"),
            "Feasible": ("feasible", ""),
            "ms/network": ("ms_per_network", ".3f"),
            "Iterations": ("iterations", ".0f"),
            "Fronthaul": ("fronthaul_reals", ",.0f"),
        }

    def _notes(self) -> list[str]:
        notes = [
            f"Share and difference are against {self.reference}, network by network.",
            "5th pct is the rate that 95% of the UEs exceed, and Nothing the share left without.",
        ]
        if self._samples:
            notes.append(
                f"Rates are the {self._samples}.\n"
                "Times and fronthaul are for all the samples of a network."
            )
        if self._on_truth:
            notes.append("Methods saw the estimates, and are scored on the true channels.")
        if share := self._setting.get("pilot_share"):
            notes.append(f"Every rate is less the {share:.3g} of the time that the pilots take.")
        if self._is_linear:
            notes.append("Rates are those of linear receivers, with an MMSE filter per stream.")
        if (mode := self._setting["mode"]) != "ncjt":
            notes.append(f"Rates are with {TRANSMISSIONS[mode]}.")
        others = {row["method"]: row["mode"] for row in self.rows if row["mode"] != mode}
        notes += [f"{label} is scored with {TRANSMISSIONS[own]}." for label, own in others.items()]
        if ours := [row for row in self.rows if row["fronthaul_reals_raw"]]:
            counted = (
                "under the low-interaction protocol, or inap-admm's own;\nraw channels and "
                f"precoders would take {ours[-1]['fronthaul_reals_raw']:,.0f}"
            )
            if self._samples or self._setting["antenna_limits"]:
                where = "to several samples" if self._samples else "where an antenna has a limit"
                counted = (
                    "of raw channels and precoders, since the\nlow-interaction protocol does not "
                    f"apply {where}"
                )
            notes.append(
                f"Fronthaul is real numbers per network {counted}. "
                f"{ours[-1]['method']} ran on the {ours[-1]['backend']} path."
            )
        return notes + [
            f"{row['method']} is infeasible ({row['violations']}) in {1 - row['feasible']:.1%} of "
            f"the networks at {row['snr_db']:.4g} dB; "
            f"made feasible, it gets {row['wsr_feasible']:.2f}."
            for row in self.rows
            if row["feasible"] < 1
        ]

    def _marked(self, rows: list[Row]) -> list[Row]:
        """Return the rows, with a mark on the label of each method that was ever infeasible."""
        infeasible = {row["method"] for row in self.rows if row["feasible"] < 1}
        return [
            row | {"method": f"{row['method']} (infeasible)"}
            if row["method"] in infeasible
            else row
            for row in rows
        ]

    def _draw(self, folder: Path, by_ue: list[Row]) -> None:
        # It is imported here because matplotlib is slow to import.
        from .plots import Panel, draw, draw_differences, empirical_cdf

        rows, snr = self._marked(self.rows), f"SNR {self._focus_snr_db:.4g} dB"
        title = snr + ", linear receivers" * self._is_linear
        caption = self._samples.capitalize()
        order = list(dict.fromkeys(row["method"] for row in rows))
        share = Panel(rows, "snr_db", "share", f"Against {self.reference}", stretch=True)
        score = Panel(rows, "snr_db", self._metric, "Linear receivers" * self._is_linear)
        draw([score, share], folder / "wsr_vs_snr", order, caption)
        separator = "\n" if self._is_linear else " "
        at_middle = [row for row in rows if row["snr_db"] == self._focus_snr_db]
        draw_differences(
            at_middle,
            f"{title},{separator}against {self.reference}",
            self._metric,
            folder / "differences",
            caption,
        )
        iterating = {row["method"] for row in self._by_iteration if row["iteration"]}
        early = self._marked(
            [
                row if row["method"] in iterating else row | {"iteration": None}
                for row in self._by_iteration
                if row["iteration"] <= PLOTTED_ITERATIONS
            ]
        )
        note = f"{snr}. Until streams are selected, a UE may have more than N."
        note += "\nA method without a record of iterations is level at its final score." * (
            len(iterating) < len(order)
        )
        note += "\nThese are the rates promised, not those delivered." * self._on_truth
        note += (
            "\nThese rates assume successive cancellation, not linear receivers." * self._is_linear
        )
        if any(row["method"].startswith(AUTO_DEPTH) for row in early):
            note += "\nAuto shows each network's last run, which may have several starts."
        by_iteration = Panel(early, "iteration", self._metric, note)
        draw([by_iteration], folder / "wsr_vs_iteration", order, caption)
        stored = [row for row in at_middle if row["ms_per_network"] is None]
        note = title + "\nStored precoders have no time, and are level." * bool(stored)
        timed = self._marked(self._by_time) + stored
        by_time = Panel(timed, "ms_per_network", self._metric, note, log_x=True)
        draw([by_time], folder / "wsr_vs_time", order, caption)
        cdf = Panel(self._marked(empirical_cdf(by_ue)), "rate", "cdf", title)
        draw([cdf], folder / "rate_cdf", order, caption)


def _cell(row: Row, name: str, form: str) -> str:
    if name == "feasible":
        count = round(row[name] * row["networks"])
        return "all" if row[name] == 1 else f"{count} of {row['networks']}"
    interval = row.get(f"{name}_ci95")
    text = "" if row[name] is None else format(row[name], form)
    return text if interval is None else f"{text} ± {interval:.2f}"


def environment() -> dict[str, Any]:
    """Return the facts about this machine that a reader of the times needs."""
    return {
        "torch": str(torch.__version__),
        "threads": torch.get_num_threads(),
        "machine": platform.machine(),
    }
