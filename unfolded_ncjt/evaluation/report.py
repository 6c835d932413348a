"""A comparison as a table, files and plots."""

import dataclasses
import platform
from pathlib import Path
from typing import Any

import torch

from .comparison import Comparison, Row
from .plots import Panel, draw
from .tables import aligned, write_csv, write_json

PLOTTED_ITERATIONS = 30


def table(comparison: Comparison) -> str:
    """The summary, for reading."""
    header = ["Method", "SNR dB", "WSR bit/s/Hz ± 95%", "Share", "ms/network", "Iterations"]
    last = comparison.summary[-1]
    return (
        aligned([*header, "Fronthaul"], [_cells(row) for row in comparison.summary])
        + "\nShare is of converged RWMMSE-LSA. Fronthaul is real numbers per network under the "
        f"low-interaction\nprotocol; raw channels and precoders would take "
        f"{last['fronthaul_reals_raw']:,.0f}. Iterations ran on the {last['backend']} path."
    )


def _cells(row: Row) -> list[str]:
    interval = "" if row["wsr_ci95"] is None else f" ± {row['wsr_ci95']:.2f}"
    return [
        row["method"],
        f"{row['snr_db']:.4g}",
        f"{row['wsr']:.2f}{interval}",
        "" if row["share"] is None else f"{row['share']:.2%}",
        f"{row['ms_per_network']:.3f}",
        f"{row['iterations']:.0f}",
        f"{row['fronthaul_reals']:,.0f}",
    ]


def environment() -> dict[str, Any]:
    """What a reader of the times needs to know."""
    return {
        "torch": str(torch.__version__),
        "threads": torch.get_num_threads(),
        "machine": platform.machine(),
    }


def write_report(comparison: Comparison, setting: dict[str, Any], folder: Path) -> None:
    """Write the data as CSV and JSON, and WSR against SNR, iteration and time."""
    write_csv(folder / "results.csv", comparison.summary)
    write_csv(folder / "wsr_vs_iteration.csv", comparison.by_iteration)
    write_csv(folder / "wsr_vs_time.csv", comparison.by_time)
    contents = {"setting": setting | environment()} | dataclasses.asdict(comparison)
    write_json(folder / "results.json", contents)

    summary = comparison.summary
    # The allocating methods lie within a line's width of each other, so they get a closer look.
    close = [row for row in summary if row["method"] not in ("Local EZF", "RWMMSE")]
    draw([Panel(summary, "snr_db", "wsr"), Panel(close, "snr_db", "share")], folder / "wsr_vs_snr")
    title = f"SNR {comparison.focus_snr_db:.4g} dB"
    early = [row for row in comparison.by_iteration if row["iteration"] <= PLOTTED_ITERATIONS]
    note = f"{title}. Until streams are selected, a UE may have more than N."
    draw([Panel(early, "iteration", "wsr", note)], folder / "wsr_vs_iteration")
    by_time = Panel(comparison.by_time, "ms_per_network", "wsr", title, log_x=True)
    draw([by_time], folder / "wsr_vs_time")
