"""Line plots in one print-ready style."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..support.atomic import replacing
from .entries import AUTO_DEPTH
from .scales import name_places, stretch, suits_logarithm, wrapped
from .series import SNR
from .tables import Row, Rows

# Okabe and Ito's colours stay apart for colour-blind readers; markers and dashes do so in grey.
COLOURS = ("#777777", "#E69F00", "#000000", "#56B4E9", "#009E73", "#D55E00", "#0072B2", "#CC79A7")
MARKERS = "vsoD^*PX"
DASHES = (":", "-.", "-", "--", ":", "--", "-", "-.")
AUTO_STYLE = {"color": "#882255", "marker": "h", "markersize": 7, "linestyle": "-", "zorder": 3}
"""The model at its chosen depth has the one filled marker, and takes no place among the others."""
CDF_STEPS = 500
MOST_TICKS = 9
AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "wsr": "Mean WSR (bit/s/Hz)",
    "geometric_mean": "Geometric-mean rate (bit/s/Hz)",
    "least_rate": "Least rate (bit/s/Hz)",
    "value": "Mean objective, where met",
    "met": "Networks that meet the constraints",
    "rate": "Rate of a UE (bit/s/Hz)",
    "cdf": "Share of the UEs at or below it",
    "share": "Share of the reference",
    "optimum": "Share of the certified optimum",
    "iteration": "Iteration or layer",
    "ms_per_network": "Time per network (ms)",
    "aps": "APs I",
    "ues": "UEs K",
    "ap_antennas": "AP antennas M",
    "ue_antennas": "UE antennas N",
}
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "pdf.fonttype": 42,
    # Labels are plain text, whatever a user's own settings of matplotlib say.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.titlesize": 9,
}


@dataclass(frozen=True)
class Panel:
    """Column `y` of `rows` against column `x`, one line per "method".

    A row whose `x` is None is drawn as a level across the panel. If `is_series`, `x` holds the
    labels of a comparison's cases, which may be text, and the scales are chosen to suit the values.
    """

    rows: Rows
    x: str
    y: str
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    is_series: bool = False


def draw(panels: Sequence[Panel], stem: Path, order: Sequence[str] = (), caption: str = "") -> None:
    """Write the panels side by side, under one legend, to `stem`.png and `stem`.pdf.

    A method's place in `order` sets its style, so that it looks alike in several figures. A
    `caption` stands above all the panels.
    """
    methods = list(dict.fromkeys([*order, *(row["method"] for p in panels for row in p.rows)]))
    names = {method: wrapped(method) for method in methods}
    titles = [wrapped(panel.title, 72 if len(panels) == 1 else 44) for panel in panels]
    columns = min(len(panels) + 1, 4)
    text_lines = sum(name.count("\n") + 1 for name in names.values()) / columns
    text_lines += max(title.count("\n") for title in titles) + bool(caption)
    text_lines += 3 * any(isinstance(row[p.x], str) for p in panels for row in p.rows)
    size = (max(5.6, 3.7 * len(panels)), 3.7 + 0.17 * max(0, text_lines - 3))
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=size, layout="constrained")
        lines: dict[str, Any] = {}
        every_axes = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, panel, title in zip(every_axes, panels, titles, strict=True):
            lines |= _draw_panel(axes, panel, methods)
            axes.set_title(title)
        if drawn := [method for method in methods if method in lines]:
            handles = [lines[method] for method in drawn]
            style: dict[str, Any] = {"loc": "outside lower center", "frameon": False}
            legend = figure.legend(handles, ["?"] * len(drawn), ncols=columns, **style)
            # They are set afterwards, as matplotlib 3.9 drops a label that begins with "_".
            for text, method in zip(legend.get_texts(), drawn, strict=True):
                text.set_text(names[method])
        _save(figure, stem, caption)


def draw_differences(rows: Rows, title: str, metric: str, stem: Path, caption: str = "") -> None:
    """Plot each method's paired difference from the reference, with its interval."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(
            figsize=(5.6, 1.3 + 0.3 * (len(rows) + bool(caption))), layout="constrained"
        )
        axes = figure.subplots()
        axes.axvline(0, color="black", linewidth=0.6)
        methods = [row["method"] for row in rows]
        for number, row in enumerate(rows):
            spread, style = row["difference_ci95"], _style(row["method"], methods)
            if row["difference"] is not None:
                axes.errorbar(row["difference"], number, xerr=spread, capsize=3, **style)
        axes.set_yticks(range(len(rows)), [wrapped(name) for name in methods])
        name = "WSR" if metric == "wsr" else metric.replace("_", " ")
        name = "the objective" if metric == "value" else f"{name} (bit/s/Hz)"
        axes.set_title(wrapped(title, 48))
        axes.set_xlabel(f"Difference in {name},\nwith its 95% interval")
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.grid(alpha=0.3)
        _save(figure, stem, caption)


def empirical_cdf(by_ue: Rows) -> list[Row]:
    """Return the corners of each method's CDF of the UEs' rates, with at most `CDF_STEPS` steps."""
    rates: dict[str, list[float]] = {}
    for row in by_ue:
        rates.setdefault(row["method"], []).append(row["rate"])
    corners = []
    for method, values in rates.items():
        shares = np.linspace(0, 1, min(len(values), CDF_STEPS) + 1)
        for ends in itertools.pairwise(shares):
            rate = np.quantile(values, sum(ends) / 2, method="inverted_cdf")
            corners += [{"method": method, "rate": rate, "cdf": share} for share in ends]
    return corners


def _save(figure: Figure, stem: Path, caption: str) -> None:
    if caption:
        figure.suptitle(caption, fontsize="medium")
    for suffix in ("png", "pdf"):
        with replacing(stem.with_name(f"{stem.name}.{suffix}")) as scratch:
            figure.savefig(scratch, format=suffix, dpi=200)


def _style(method: str, methods: list[str]) -> dict[str, Any]:
    """Return a method's colour, dashes and marker. Colours that repeat get other markers."""
    if method == next((name for name in methods if name.startswith(AUTO_DEPTH)), None):
        return AUTO_STYLE
    number = methods.index(method)
    number -= any(name.startswith(AUTO_DEPTH) for name in methods[:number])
    marker = MARKERS[(number + number // len(COLOURS)) % len(MARKERS)]
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": DASHES[number % len(DASHES)],
        "marker": marker,
        "markersize": 7 if marker == "*" else 5,
        "markerfacecolor": "none",
    }


def _draw_panel(axes: Axes, panel: Panel, methods: list[str]) -> dict[str, Any]:
    lines = {}
    values = list(dict.fromkeys(row[panel.x] for row in panel.rows if row[panel.x] is not None))
    is_text = any(isinstance(value, str) for value in values)
    for number, method in enumerate(methods):
        shift = (number + 0.5) / len(methods)
        rows = [r for r in panel.rows if r["method"] == method and r[panel.y] is not None]
        if not rows:
            continue
        style = _style(method, methods)
        xs, ys = [row[panel.x] for row in rows], [row[panel.y] for row in rows]
        if xs == [None]:
            lines[method] = _draw_level(axes, ys[0], style, shift)
            continue
        if is_text:  # nothing lies between such labels, so their markers stand side by side
            xs = [values.index(x) + 0.6 * (shift - 0.5) for x in xs]
            style = style | {"linestyle": "none"}
        every = 0.12 if len(rows) > 12 and not panel.is_series else None
        (lines[method],) = axes.plot(xs, ys, linewidth=1.3, markevery=every, **style)
        spreads = [row.get(f"{panel.y}_ci95") or 0 for row in rows]
        if any(spreads):
            axes.errorbar(xs, ys, spreads, fmt="none", color=style["color"], linewidth=0.8)
    axes.set(xlabel=AXIS_LABELS.get(panel.x, panel.x), ylabel=AXIS_LABELS[panel.y])
    if panel.is_series and panel.y == "share":
        stretch(axes, [row[panel.y] - 1 for row in panel.rows if row[panel.y] is not None])
    if panel.y in ("share", "optimum", "cdf", "met"):
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))
    is_spread = panel.is_series and panel.x != SNR and not is_text and suits_logarithm(values)
    for logarithmic, set_scale, axis in (
        (panel.log_x or is_spread, axes.set_xscale, axes.xaxis),
        (panel.log_y, axes.set_yscale, axes.yaxis),
    ):
        if logarithmic and values:
            set_scale("log")
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(FuncFormatter(lambda value, _: ""))
    axes.grid(alpha=0.3)
    if is_text:
        name_places(axes, values)
    elif (panel.is_series or panel.x in (SNR, "ap_antennas")) and len(values) <= MOST_TICKS:
        axes.set_xticks(sorted(values))
    elif axes.get_xscale() == "linear" and all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not values:  # there are only levels
        axes.set_xticks([])
    return lines


def _draw_level(axes: Axes, level: float, style: dict[str, Any], shift: float) -> Line2D:
    """Draw a line across the panel. Its markers are shifted, so that equal levels all show."""
    places = [0, *np.linspace(0.05, 0.8, 4) + shift / 6, 1]
    across = axes.get_yaxis_transform()
    (line,) = axes.plot(
        places, 6 * [level], transform=across, linewidth=1.3, markevery=slice(1, -1), **style
    )
    return line
