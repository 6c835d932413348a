"""Quality, speed and growth with coherent groups and antenna limits. Takes under three minutes.

Times go through `ncjt.solve`, warm and in turns. The memory column needs Linux.
"""

import argparse
import multiprocessing
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

from .coherent_networks import COHERENT, book, coherent
from .conic_memory import status_bytes
from .hard_networks import HARD, hard
from .speed import FAST, format_time, speed_up
from .timing import in_turns

METHODS: dict[str, dict[str, Any]] = {
    "rwmmse-lsa": {},
    "default": {"method": "unfolded"},
    "fast": FAST,
}
BATCH = 16
GROWTH = 10


@cache
def solved(name: str, **changes: Any) -> tuple[ncjt.Problem, ncjt.Solution]:
    """Return a family's networks with these `changes`, and the answer of `rwmmse-lsa`."""
    problem = coherent(name).replace(**changes)
    return problem, ncjt.solve(problem)


def quality() -> str:
    """The solver's mean WSR as a percentage of the best known. The models are in `quality.py`."""
    lines = []
    for name, f in COHERENT.items():
        sizes = f"{f.aps} {f.ues} {f.ue_antennas} {f.ap_antennas} {f.cluster_size}"
        sizes += "" if f.snr_db is None else f" {f.snr_db}"
        share = f"{100 * solved(name)[1].wsr.mean() / f.best_known:.1f}"
        lines.append([name, sizes, str(f.group_size), share])
    return aligned(["Family", "I K N M L dB", "Group", "rwmmse-lsa"], lines)


def linear_loss(problem: ncjt.Problem, solution: ncjt.Solution) -> str:
    """Return the share of the mean WSR that linear receivers lose."""
    rates = ncjt.rates(problem, solution.precoders, receiver="linear")
    return f"{abs(1 - (problem.weights * rates).sum() / solution.wsr.sum()):.1%}"


def synchronisation() -> str:
    """What NCJT keeps of the rate with the family's groups, and what linear receivers lose."""
    lines = []
    for name in COHERENT:
        grouped, apart = solved(name), solved(name, coherent=False)
        wsr, ncjt_wsr = grouped[1].wsr.mean(), apart[1].wsr.mean()
        cells = [f"{wsr:.1f}", f"{ncjt_wsr:.1f}", f"{ncjt_wsr / wsr:.0%}"]
        lines.append([name, *cells, linear_loss(*grouped), linear_loss(*apart)])
    titles = ["WSR", "WSR of NCJT", "NCJT keeps", "Linear loses", "Linear loses, NCJT"]
    return aligned(["Family", *titles], lines)


def receivers() -> str:
    """What linear receivers lose under NCJT, on the hard families with several UE antennas."""
    problems = {name: hard(name) for name, family in HARD.items() if family.ue_antennas > 1}
    losses = [linear_loss(problem, ncjt.solve(problem)) for problem in problems.values()]
    return aligned(["Family", *problems], [["Linear loses", *losses]])


def speed() -> str:
    """The networks of "book" that each method solves in one baseline time."""
    problem = book(BATCH)
    lines = [
        speed_up(f"`{name}`", partial(ncjt.solve, problem, **options), BATCH, turns=5)
        for name, options in METHODS.items()
    ]
    return aligned([f'{BATCH} of "book"', "Per network", "Speed-up"], lines)


def working_bytes(options: dict[str, Any], scale: int) -> int:
    """Return how far solving one network raises the resident memory of a new process."""
    ncjt.solve(book(1, scale=0.1), **options)
    problem = book(1, scale=scale)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of drawing the channels
    before = status_bytes("VmRSS")
    ncjt.solve(problem, **options)
    return status_bytes("VmHWM") - before


def growth() -> str:
    """One network of "book", and one with `GROWTH` times its APs, UEs and area."""
    small, large = book(1), book(1, scale=GROWTH)
    sizes = [problem.channels.nbytes for problem in (small, large)]
    lines = [["the channels", "", "", "", *_megabytes(*sizes)]]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in ("rwmmse-lsa", "default"):
            works = [partial(ncjt.solve, problem, **METHODS[name]) for problem in (large, small)]
            seconds, ratio = in_turns(works[0], works[1], 3)
            times = [format_time(seconds / ratio), format_time(seconds), f"{ratio:.0f}×"]
            sizes = [pool.apply(working_bytes, (METHODS[name], scale)) for scale in (1, GROWTH)]
            lines.append([f"`{name}`", *times, *_megabytes(*sizes)])
    return aligned(["One network", "Time", "Large", "Ratio", "MB", "Large", "Ratio"], lines)


def _megabytes(small: int, large: int) -> list[str]:
    return [f"{small / 1e6:.1f}", f"{large / 1e6:.0f}", f"{large / small:.0f}×"]


def main() -> None:
    tables = {f.__name__: f for f in (quality, synchronisation, receivers, speed, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    chosen = parser.parse_args().tables
    backend = ncjt.solve(book(1, scale=0.1), "unfolded").backend
    print(f"{backend} path, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in chosen:
        print(f"\n{tables[name]()}", flush=True)


if __name__ == "__main__":
    main()
