"""A comparison as a table, files and plots."""

import math
import platform
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..support.atomic import PathLike, make_folder
from ..support.checks import InputError, require_choice
from .statistics import mean_and_interval
from .tables import Row, aligned, write_csv, write_json

PLOTTED_ITERATIONS = 30
HEADINGS = {
    "wsr": "WSR bit/s/Hz ± 95%",
    "geometric_mean": "Geometric mean ± 95%",
    "least_rate": "Least rate ± 95%",
}
CLOSE_SHARE = 0.95
"""Methods this near the reference lie within a line's width of it, and get a closer look."""


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `evaluate` found. Printing it gives the table.

    Attributes:
        rows: one dict of plain values per SNR and method; docs/evaluation.md lists the keys.
        reference: the label that shares and differences refer to.
    """

    rows: list[Row]
    reference: str
    _by_iteration: list[Row]
    _by_time: list[Row]
    _focus_snr_db: float
    _by_network: dict[tuple[float, str], Tensor]
    _ue_rates: dict[str, Tensor]
    _metric: str
    _on_truth: bool
    _setting: dict[str, Any] = field(default_factory=dict)

    def difference(
        self, first: str, second: str, snr_db: float | None = None
    ) -> tuple[float, float | None]:
        """The mean of the first's score less the second's, by network, and its 95% half-width."""
        snrs = sorted({row["snr_db"] for row in self.rows})
        if snr_db is None and len(snrs) == 1:
            snr_db = snrs[0]
        if snr_db is None or snr_db not in snrs:
            raise InputError(f"snr_db must be one of {snrs}, not {snr_db!r}")
        for label in (first, second):
            require_choice("method", label, dict.fromkeys(row["method"] for row in self.rows))
        return mean_and_interval(self._by_network[snr_db, first] - self._by_network[snr_db, second])

    def write(self, out: PathLike) -> Path:
        """Write the data as CSV and JSON and the plots as PNG and PDF. Returns the folder."""
        folder = make_folder(out)
        curves = {"by_iteration": self._by_iteration, "by_time": self._by_time}
        contents = {"setting": self._setting | environment(), "summary": self.rows, **curves}
        contents_of_focus = {"focus_snr_db": self._focus_snr_db, "reference": self.reference}
        write_json(folder / "results.json", contents | contents_of_focus)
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

    def _columns(self) -> dict[str, tuple[str, str]]:
        """Heading → key and format."""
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
        if self._on_truth:
            notes.append("Methods saw the estimates, and are scored on the true channels.")
        if share := self._setting.get("pilot_share"):
            notes.append(f"Every rate is less the {share:.3g} of the time that the pilots take.")
        if ours := [row for row in self.rows if row["fronthaul_reals_raw"]]:
            notes.append(
                "Fronthaul is real numbers per network under the low-interaction protocol, or "
                f"inap-admm's own;\nraw channels and precoders would take "
                f"{ours[-1]['fronthaul_reals_raw']:,.0f}. "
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
        """The rows, with the name of a method that was ever infeasible saying so."""
        infeasible = {row["method"] for row in self.rows if row["feasible"] < 1}
        return [
            row | {"method": f"{row['method']} (infeasible)"}
            if row["method"] in infeasible
            else row
            for row in rows
        ]

    def _draw(self, folder: Path, by_ue: list[Row]) -> None:
        from .plots import (
            Panel,
            draw,
            draw_differences,
            empirical_cdf,
        )  # matplotlib is slow to import

        rows, title = self._marked(self.rows), f"SNR {self._focus_snr_db:.4g} dB"
        order = list(dict.fromkeys(row["method"] for row in rows))
        far = {row["method"] for row in rows if (row["share"] or 0) < CLOSE_SHARE}
        close = [row for row in rows if row["method"] not in far]
        share = Panel(
            close if len(order) - len(far) > 1 else rows,
            "snr_db",
            "share",
            f"Against {self.reference}",
        )
        draw([Panel(rows, "snr_db", self._metric), share], folder / "wsr_vs_snr", order)
        at_focus = [row for row in rows if row["snr_db"] == self._focus_snr_db]
        draw_differences(
            at_focus, f"{title}, against {self.reference}", self._metric, folder / "differences"
        )
        early = [
            r for r in self._marked(self._by_iteration) if r["iteration"] <= PLOTTED_ITERATIONS
        ]
        note = f"{title}. Until streams are selected, a UE may have more than N."
        note += "\nThese are the rates promised, not those delivered." * self._on_truth
        draw([Panel(early, "iteration", self._metric, note)], folder / "wsr_vs_iteration", order)
        by_time = Panel(
            self._marked(self._by_time), "ms_per_network", self._metric, title, log_x=True
        )
        draw([by_time], folder / "wsr_vs_time", order)
        cdf = Panel(self._marked(empirical_cdf(by_ue)), "rate", "cdf", title)
        draw([cdf], folder / "rate_cdf", order)


def _cell(row: Row, name: str, form: str) -> str:
    if name == "feasible":
        count = round(row[name] * row["networks"])
        return "all" if row[name] == 1 else f"{count} of {row['networks']}"
    interval = row.get(f"{name}_ci95")
    text = "" if row[name] is None else format(row[name], form)
    return text if interval is None else f"{text} ± {interval:.2f}"


def environment() -> dict[str, Any]:
    """What a reader of the times needs to know."""
    return {
        "torch": str(torch.__version__),
        "threads": torch.get_num_threads(),
        "machine": platform.machine(),
    }
