"""Running the paper's experiments, one saved measurement at a time."""

import hashlib
import itertools
import json
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..methods import solve
from ..problem.problem import Problem
from ..scenarios.paper import Scenario
from ..support.atomic import make_folder
from ..support.version import __version__
from .entries import Entry
from .experiments import EXPERIMENTS, TIMED_ITERATIONS, Claim
from .measurement import measure
from .plots import draw
from .report import environment
from .statistics import mean_and_interval
from .tables import Row, write_csv, write_json


def reproduce(name: str, networks: int, seed: int, folder: Path) -> list[Claim]:
    """Run one experiment, write its plots and data, and return its claims.

    Measurements that an earlier run left in the folder, with the same settings, are reused.
    """
    experiment = EXPERIMENTS[name]
    saved = make_folder(folder / "measurements")
    points = list(itertools.product(experiment.scenarios, experiment.entries))
    rows = []
    for scenario, entry in tqdm(points, desc=name, unit="point"):
        setting = (__version__, name, scenario, entry.label, networks, seed, environment())
        path = saved / f"{name}-{hashlib.sha256(repr(setting).encode()).hexdigest()[:16]}.json"
        try:
            rows.append(json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError):
            rows.append(_measured(scenario, entry, networks, seed))
            write_json(path, rows[-1])
    table = [{key: value for key, value in row.items() if key != "history"} for row in rows]
    write_csv(folder / f"{name}.csv", table)
    for figure, panels in experiment.figures(rows).items():
        draw(panels, folder / figure)
        if figure != name:
            data = [{"panel": panel.title, **row} for panel in panels for row in panel.rows]
            write_csv(folder / f"{figure}.csv", data)
    return experiment.claims(rows)


def _measured(scenario: Scenario, entry: Entry, networks: int, seed: int) -> Row:
    def options_for(count: int) -> tuple[Problem, dict[str, Any]]:
        problem = scenario.sample(count, seed)
        given = entry.options.items()
        return problem, {
            name: value(problem) if callable(value) else value for name, value in given
        }

    # One short run first, so that imports and compilation are not timed.
    problem, options = options_for(1)
    brief = {} if entry.method in ("mrt", "ezf", "unfolded", "sdr") else {"max_iterations": 1}
    solve(problem, entry.method, **(options | brief))
    problem, options = options_for(networks)
    result = measure(problem, entry._replace(options=options))
    wsr, interval = mean_and_interval(result.columns["wsr"])
    return {
        "method": entry.label,
        "snr_db": scenario.snr_db,
        "ues": scenario.ues,
        "ap_antennas": scenario.ap_antennas,
        "wsr": wsr,
        "wsr_ci95": interval,
        "ms_per_network": result.mean("ms_per_network"),
        "iterations": result.mean("iterations"),
        "converged": result.mean("converged"),
        "fronthaul_reals": result.mean("fronthaul"),
        "networks": networks,
        "history": result.history.mean(0)[: TIMED_ITERATIONS + 1].tolist(),
    }
