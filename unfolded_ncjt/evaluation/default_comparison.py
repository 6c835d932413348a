"""What `ncjt evaluate` shows by default: an easy network and a hard one, side by side."""

from pathlib import Path
from typing import Any

from ..problem.criteria import SUM_RATE
from ..scenarios.paper import Scenario
from .comparison import compare
from .entries import CONVERGED, FIXED_STREAMS, TUNED, Entry, default_entries
from .report import Report
from .series import series_from
from .sharding import Group
from .tables import Row, aligned, write_csv

SCENARIOS = {
    "Paper": Scenario(snr_db=10),
    "Crowded": Scenario(aps=6, ues=14, ap_antennas=4, ue_antennas=4, snr_db=25),
}
NETWORK_COUNT = 32
MIN_PLOTTED_SHARE = 0.7
"""Below this, only the tuned closed form is drawn, since it is the baseline to beat."""


def run_default_comparison(folder: Path) -> str:
    """Compare the methods on `SCENARIOS`, write the figure and its data, and return the table."""
    entries = [
        *default_entries("default", 0, SUM_RATE),
        Entry("Unfolded fast, 3 layers", "unfolded", {"checkpoint": "fast"}),
        Entry("Unfolded, 32 layers, 8 starts", "unfolded", {"layers": 32, "starts": 8}),
    ]
    reports = {
        name: compare(series_from(scenario, networks=NETWORK_COUNT), entries, None, {}, Group())
        for name, scenario in SCENARIOS.items()
    }
    _draw({name: _curves(name, report) for name, report in reports.items()}, entries, folder)
    header = [f"{name}: {column}" for name in reports for column in ("WSR", "share", "ms")]
    lines = [
        [entry.label, *(cell for report in reports.values() for cell in _cells(report.rows[place]))]
        for place, entry in enumerate(entries)
    ]
    notes = [
        f"{name}: {_described(SCENARIOS[name])}. "
        f"Auto chose {report.rows[0]['iterations']:.1f} layers on average. "
        f"{_row_of(report, FIXED_STREAMS)['converged']:.0%} of {FIXED_STREAMS}'s runs converged."
        for name, report in reports.items()
    ]
    notes.append(
        f"Means over {NETWORK_COUNT} networks, in bit/s/Hz and ms each. Shares are of {CONVERGED}."
    )
    return "\n".join([aligned(["Method", *header], lines), *notes])


def _row_of(report: Report, label: str) -> Row:
    return next(row for row in report.rows if row["method"] == label)


def _described(scenario: Scenario) -> str:
    return (
        f"{scenario.aps} APs of {scenario.ap_antennas} antennas, {scenario.ues} UEs of "
        f"{scenario.ue_antennas}, {scenario.snr_db:g} dB"
    )


def _cells(row: Row) -> list[str]:
    return [f"{row['wsr']:.1f}", f"{row['share']:.1%}", f"{row['ms_per_network']:.2f}"]


def _curves(name: str, report: Report) -> list[Row]:
    best = _row_of(report, report.reference)["wsr"]
    return [{"networks": name} | row | {"share": row["wsr"] / best} for row in report._by_time]


def _draw(curves: dict[str, list[Row]], entries: list[Entry], folder: Path) -> None:
    from .plots import Panel, draw

    axes: dict[str, Any] = {"x": "ms_per_network", "y": "share", "log_x": True}
    panels = [
        Panel(
            [row for row in rows if row["share"] >= MIN_PLOTTED_SHARE or row["method"] == TUNED],
            title=f"{name}\n{_described(SCENARIOS[name])}",
            **axes,
        )
        for name, rows in curves.items()
    ]
    draw(panels, folder / "quality_vs_time", [entry.label for entry in entries])
    write_csv(folder / "quality_vs_time.csv", [row for rows in curves.values() for row in rows])
