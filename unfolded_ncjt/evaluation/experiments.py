"""The experiments of the paper's simulation section: what to run, plot and read off."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..iteration.streams import best_streams
from ..methods import solve
from ..problem.problem import Problem
from ..scenarios.paper import Scenario
from .entries import Entry
from .plots import Panel
from .tables import Row

SNRS_DB = (-6, 0, 6, 12, 18)
AP_ANTENNAS = (32, 64, 128, 256, 512)
TIMED_ITERATIONS = 30
UNFOLDED = Entry("Unfolded", "unfolded", {})
Claim = tuple[str, str]
"""What the paper says, and what was measured."""


@dataclass(frozen=True)
class Experiment:
    """An experiment, which runs every entry on every scenario.

    An entry's option that is a function is called on the problem. `figures` and `claims` turn the
    measured rows into plots, and into comparisons with what the paper says.
    """

    title: str
    scenarios: list[Scenario]
    entries: list[Entry]
    figures: Callable[[list[Row]], dict[str, list[Panel]]]
    claims: Callable[[list[Row]], list[Claim]]


def where(rows: list[Row], **wanted: Any) -> list[Row]:
    """Return the rows that have these values."""
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def ratios(rows: list[Row], top: str, bottom: str, column: str = "wsr") -> list[float]:
    """Return one method's `column` over another's, scenario by scenario."""
    pairs = zip(where(rows, method=top), where(rows, method=bottom), strict=True)
    return [above[column] / below[column] for above, below in pairs]


def value_range(values: list[float], style: str) -> str:
    """Format the least and the largest of `values`."""
    low, high = format(min(values), style), format(max(values), style)
    return low if low == high else f"{low} to {high}"


def gain(rows: list[Row], top: str, bottom: str) -> str:
    """Format the range of one method's gain in WSR over another."""
    return value_range([ratio - 1 for ratio in ratios(rows, top, bottom)], "+.1%")


def against_snr(name: str, column: str, symbol: str) -> Callable[..., dict[str, list[Panel]]]:
    """Make `figures` that plot WSR against SNR, with a panel for each value of `column`."""

    def figures(rows: list[Row]) -> dict[str, list[Panel]]:
        values = sorted({row[column] for row in rows})
        parts = {f"{symbol} = {value}": where(rows, **{column: value}) for value in values}
        return {name: [Panel(part, "snr_db", "wsr", title) for title, part in parts.items()]}

    return figures


def sweep(**sizes: tuple[int, ...]) -> list[Scenario]:
    """Return the paper's scenario at each SNR, for each value of one size."""
    ((name, values),) = sizes.items()
    changes: list[dict[str, Any]] = [{name: value} for value in values]
    return [replace(Scenario(snr_db=snr), **change) for change in changes for snr in SNRS_DB]


def _sca_figures(rows: list[Row]) -> dict[str, list[Panel]]:
    return {
        "sca": [Panel(rows, "snr_db", "wsr"), Panel(rows, "snr_db", "ms_per_network", log_y=True)]
    }


def _sca_claims(rows: list[Row]) -> list[Claim]:
    times = [
        f"{value_range(ratios(rows, 'SCA', label, 'ms_per_network'), '.3g')}× that of {label}"
        for label in ("WMMSE, torch", "WMMSE")
    ]
    return [
        ("SCA reaches the same WSR as WMMSE", f"SCA over WMMSE: {gain(rows, 'SCA', 'WMMSE')}"),
        ("SCA takes over 100× the time", "; ".join(times)),
    ]


def _antenna_figures(rows: list[Row]) -> dict[str, list[Panel]]:
    curves = [
        Panel(
            [
                {"method": row["method"], "iteration": iteration, "wsr": wsr}
                for row in where(rows, ap_antennas=antennas)
                for iteration, wsr in enumerate(row["history"])
            ],
            "iteration",
            "wsr",
            f"M = {antennas}, SNR 0 dB",
        )
        for antennas in (64, 128)
    ]
    title = f"Set-up and {TIMED_ITERATIONS} iterations, or the whole model"
    times = Panel(rows, "ap_antennas", "ms_per_network", title, log_x=True, log_y=True)
    return {"convergence": curves, "antennas": [times]}


def _antenna_claims(rows: list[Row]) -> list[Claim]:
    def growth(method: str) -> str:
        first, *_, last = (row for row in where(rows, method=method) if row["ap_antennas"] >= 64)
        factor = last["ms_per_network"] / first["ms_per_network"]
        return f"{method} takes {factor:.1f}× as long at M = {last['ap_antennas']} as at 64"

    apart = max(abs(ratio - 1) for ratio in ratios(rows, "RWMMSE", "WMMSE"))
    return [
        ("RWMMSE equals WMMSE", f"mean WSRs differ by at most {apart:.0e} of their value"),
        ("RWMMSE is linear in M, WMMSE cubic", f"{growth('RWMMSE')}; {growth('WMMSE')}"),
    ]


def _beamformer_claims(rows: list[Row]) -> list[Claim]:
    point = where(rows, ues=16, snr_db=6)

    def rate(method: str) -> str:
        (row,) = where(point, method=method)
        interval = f" ± {row['wsr_ci95'] * math.log(2):.1f}" if row["wsr_ci95"] else ""
        return f"{row['wsr'] * math.log(2):.1f}{interval} nats, or {row['wsr']:.1f} bits"

    return [
        ("Local EZF gives 73.8 at K = 16, 6 dB", rate("Local EZF")),
        ("RWMMSE gives 108.9 there", rate("RWMMSE")),
        ("That is a gain of 48%", gain(point, "RWMMSE", "Local EZF")),
    ]


def _coherence_claims(rows: list[Row]) -> list[Claim]:
    by_snr = [f"{gain(where(rows, snr_db=snr), 'CJT', 'NCJT')} at {snr} dB" for snr in SNRS_DB[::2]]
    early = value_range(ratios(rows, "NCJT, 3 iterations", "NCJT"), ".1%")
    return [
        ("CJT gives about 30% more than NCJT", "; ".join(by_snr)),
        ("3 iterations give at least 80% of the WSR", f"{early} of converged RWMMSE"),
    ]


def _random_feasible_start(problem: Problem) -> torch.Tensor:
    """Return the start that the paper suggests: Local EZF on N random streams per UE."""
    shape = problem.channels.shape[:-1]
    scores = torch.rand(shape, generator=torch.Generator().manual_seed(0)) + 1
    limit = problem.ue_antennas.expand_as(problem.weights)
    streams = best_streams((scores * problem.serving[..., None]).transpose(1, 2), limit).sum(-1).mT
    return solve(problem, "ezf", streams=streams).precoders


def _allocation_claims(rows: list[Row]) -> list[Claim]:
    return [
        ("LUS beats LSA", gain(rows, "RWMMSE-LUS", "RWMMSE-LSA")),
        (
            "LSA beats fixed streams",
            f"{gain(rows, 'RWMMSE-LSA', 'Fixed streams')} as implemented here; "
            f"{gain(rows, 'LSA as printed', 'Fixed streams')} as printed",
        ),
    ]


def _optimum_figures(rows: list[Row]) -> dict[str, list[Panel]]:
    panels = []
    for best in where(rows, method="BRnB"):
        shares = [
            r | {"optimum": r["wsr"] / best["wsr"]} for r in where(rows, snr_db=best["snr_db"])
        ]
        title = f"SNR {best['snr_db']:g} dB"
        panels.append(Panel(shares, "ms_per_network", "optimum", title, log_x=True))
    return {"optimum": panels}


def _optimum_claims(rows: list[Row]) -> list[Claim]:
    labels = [row["method"] for row in where(rows, snr_db=rows[0]["snr_db"])]
    shares = [f"{m} {value_range(ratios(rows, m, 'BRnB'), '.1%')}" for m in labels if m != "BRnB"]
    certified = value_range([row["converged"] for row in where(rows, method="BRnB")], ".0%")
    slower = value_range(ratios(rows, "BRnB", "RWMMSE-LSA", "ms_per_network"), ".0f")
    exchanged = value_range(ratios(rows, "InAp-ADMM", "RWMMSE, every AP", "fronthaul_reals"), ".0f")
    return [
        ("BRnB finds the global optimum", f"{certified} certified. Of it: {'; '.join(shares)}"),
        ("BRnB is far slower", f"{slower}× the time of RWMMSE-LSA"),
        ("RWMMSE needs little interaction", f"InAp-ADMM exchanges {exchanged}× as many numbers"),
    ]


_EVERY_AP = {"streams": 1, "stream_limit": False}
_TIMED = {"max_iterations": TIMED_ITERATIONS, "tolerance": 0}
_AS_PRINTED = {"start": _random_feasible_start, "warmup": 0, "accelerate": False, "moves": False}
EXPERIMENTS = {
    "sca": Experiment(
        "WSR and time against SCA and FP, with N = 1",
        sweep(ue_antennas=(1,)),
        [
            Entry("FP", "fp", _EVERY_AP),
            Entry("SCA", "sca", _EVERY_AP),
            Entry("WMMSE", "wmmse", _EVERY_AP),
            Entry("WMMSE, torch", "wmmse", _EVERY_AP | {"backend": "torch"}),
            Entry("RWMMSE", "rwmmse", _EVERY_AP),
        ],
        _sca_figures,
        _sca_claims,
    ),
    "antennas": Experiment(
        "convergence and time of WMMSE and RWMMSE over M",
        [Scenario(ap_antennas=antennas, snr_db=0) for antennas in AP_ANTENNAS],
        [Entry("WMMSE", "wmmse", _TIMED), Entry("RWMMSE", "rwmmse", _TIMED), UNFOLDED],
        _antenna_figures,
        _antenna_claims,
    ),
    "beamformers": Experiment(
        "Local EZF, WMMSE and RWMMSE over SNR and K",
        sweep(ues=(8, 16)),
        [
            Entry("Local EZF", "ezf", {}),
            Entry("WMMSE", "wmmse", {}),
            Entry("RWMMSE", "rwmmse", {}),
            UNFOLDED,
        ],
        against_snr("beamformers", "ues", "K"),
        _beamformer_claims,
    ),
    "coherence": Experiment(
        "CJT against NCJT at M = 64 and 128",
        sweep(ap_antennas=(64, 128)),
        [
            Entry("NCJT, 3 iterations", "rwmmse", {"max_iterations": 3, "tolerance": 0}),
            Entry("NCJT", "rwmmse", {}),
            Entry("CJT", "cjt", {}),
            UNFOLDED,
        ],
        against_snr("coherence", "ap_antennas", "M"),
        _coherence_claims,
    ),
    "allocation": Experiment(
        "fixed streams, LSA and LUS over SNR and K",
        sweep(ues=(8, 16)),
        [
            Entry("LSA as printed", "rwmmse-lsa", _AS_PRINTED),
            Entry("Fixed streams", "rwmmse", {}),
            Entry("RWMMSE-LSA", "rwmmse-lsa", {}),
            Entry("RWMMSE-LUS", "rwmmse-lus", {}),
            UNFOLDED,
        ],
        against_snr("allocation", "ues", "K"),
        _allocation_claims,
    ),
    "optimum": Experiment(
        "each method's share of the certified optimum against its time, on small networks",
        [Scenario(3, 3, 2, 1, snr_db=snr_db) for snr_db in (5, 20)],
        [
            Entry("MRT", "mrt", {}),
            Entry("Local EZF", "ezf", {}),
            Entry("RWMMSE-LSA", "rwmmse-lsa", {}),
            Entry("RWMMSE", "rwmmse", {}),
            Entry("Unfolded, fast", "unfolded", {"checkpoint": "fast"}),
            UNFOLDED,
            Entry("RWMMSE, every AP", "rwmmse", _EVERY_AP),
            Entry("WMMSE, every AP", "wmmse", _EVERY_AP),
            Entry("FP, every AP", "fp", _EVERY_AP),
            Entry("SCA, every AP", "sca", _EVERY_AP),
            Entry("InAp-ADMM", "inap-admm", {}),
            Entry("SDR, max-min", "sdr", {"objective": "max-min"}),
            Entry("BRnB", "brnb", {}),
        ],
        _optimum_figures,
        _optimum_claims,
    ),
}
