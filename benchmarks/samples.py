"""Quality, speed and growth on bands and under the hardening bound.

Times go through `ncjt.solve`, warm and in turns. The memory columns need Linux.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

from .coherence import GROWTH, METHODS
from .conic_memory import status_bytes
from .quality import scores
from .speed import format_time
from .timing import in_turns
from .wide_networks import PILOT_POWER, PILOTS, WIDE, hardening, wide

Draw = Callable[[int], ncjt.Problem]
MODELS = ("default", "fast")
TONES, DRAWS = 273, 200
FEW_TONES, FEW_DRAWS = 32, 50
COHERENCE_BLOCK = 200
SCHEMES: dict[str, dict[str, Any]] = {
    "`l-mmse`": {"method": "l-mmse", "uplink_power": PILOT_POWER},
    "`mmse`": {"method": "mmse", "uplink_power": PILOT_POWER},
    "`rwmmse-lsa`, proportional": {"objective": "proportional"},
    "`unfolded`, sum": {"method": "unfolded"},
}


def band(tones: int) -> ncjt.Problem:
    """One of the paper's networks on so many subcarriers."""
    return ncjt.Scenario(tones=tones).sample(1, 0, torch.complex64)


def separate(problem: ncjt.Problem) -> ncjt.Problem:
    """A network of its own for the centre of each subband, and so for each sample by default."""
    centres = problem.channels[:, (problem.subband - 1) // 2 :: problem.subband]
    names = ("noise_power", "max_power", "weights", "serving")
    fields = (getattr(problem, name).repeat_interleave(centres.shape[1], 0) for name in names)
    return ncjt.Problem(centres.flatten(0, 1), *fields)


def quality() -> str:
    """The solver's mean score as a percentage of the best known. The models are in `quality.py`.

    "Separate" is `rwmmse-lsa` on `separate` networks.
    """
    lines = []
    for name, f in WIDE.items():
        problem = wide(name)
        whole = ncjt.solve(problem, objective=f.objective).precoders
        apart = ncjt.solve(separate(problem), objective=f.objective).precoders
        shares = [
            f"{100 * scores(problem, precoders, f.objective).mean() / f.best_known:.1f}"
            for precoders in (apart.unflatten(0, (len(problem), -1)), whole)
        ]
        sizes = f"{f.aps} {f.ues} {f.ue_antennas} {f.ap_antennas} {f.cluster_size} {f.snr_db}"
        lines.append([name, sizes, str(f.subband), *shares])
    return aligned(["Family", "I K N M L dB", "Subband", "separate", "rwmmse-lsa"], lines)


def speed() -> str:
    """One of the paper's networks on `TONES` subcarriers, against as many separate networks."""
    problem, lines = band(TONES), []
    for name in MODELS:
        works = [partial(ncjt.solve, p, **METHODS[name]) for p in (problem, separate(problem))]
        seconds, ratio = in_turns(works[0], works[1])
        times = [format_time(seconds), format_time(seconds / ratio), f"{ratio:.2f}×"]
        lines.append([f"`{name}`", *times])
    return aligned([f"{TONES} subcarriers", "One band", "Separate networks", "Ratio"], lines)


def book() -> str:
    """Designs on the estimates, scored on the truth and less the pilots' share, in bit/s/Hz."""
    problem, lines = hardening(DRAWS), []
    for name, options in SCHEMES.items():
        work = partial(ncjt.solve, problem, **options)
        rates = (1 - PILOTS / COHERENCE_BLOCK) * ncjt.rates(problem.truth, work().precoders)
        seconds, ratio = in_turns(work, turns=3)
        times = [format_time(seconds), f"{ratio:.2f}"]
        lines.append([name, f"{rates.sum():.1f}", f"{rates.min():.2f}", *times])
    return aligned([f"{DRAWS} draws", "Sum", "Weakest UE", "Time", "Baseline times"], lines)


def working_bytes(options: dict[str, Any], draw: Draw, samples: int) -> int:
    """Return how far solving one network raises the resident memory of a new process."""
    ncjt.solve(draw(2), **options)
    problem = draw(samples)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of drawing the channels
    before = status_bytes("VmRSS")
    ncjt.solve(problem, **options)
    return status_bytes("VmHWM") - before


def growth() -> str:
    """One network with few samples, and with `GROWTH` times as many."""
    lines = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for draw, few in ((band, FEW_TONES), (hardening, FEW_DRAWS)):
            counts = few, GROWTH * few
            for name in ("rwmmse-lsa", "default"):
                works = [partial(ncjt.solve, draw(count), **METHODS[name]) for count in counts]
                seconds, ratio = in_turns(works[1], works[0], 3)
                times = [format_time(seconds / ratio), format_time(seconds), f"{ratio:.1f}×"]
                small, large = (pool.apply(working_bytes, (METHODS[name], draw, n)) for n in counts)
                sizes = [
                    f"{small / 1e6:.1f}",
                    f"{large / 1e6:.0f}",
                    f"{large / max(small, 1):.1f}×",
                ]
                lines.append([f"{draw.__name__}, `{name}`", f"{few}, {counts[1]}", *times, *sizes])
    titles = ["Samples", "Time", "Large", "Ratio", "MB", "Large", "Ratio"]
    return aligned(["One network", *titles], lines)


def main() -> None:
    tables = {f.__name__: f for f in (quality, speed, book, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    chosen = parser.parse_args().tables
    backend = ncjt.solve(band(2), "unfolded").backend
    print(f"{backend} path, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in chosen:
        print(f"\n{tables[name]()}", flush=True)


if __name__ == "__main__":
    main()
