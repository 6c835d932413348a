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
from torch import Tensor

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.unfolded.method import Unfolded
from unfolded_ncjt.unfolded.model import untrained

from .coherence import GROWTH, METHODS
from .conic_memory import status_bytes
from .speed import format_time
from .timing import in_turns
from .wide_networks import WIDE, wide

Draw = Callable[[int], ncjt.Problem]
MODELS = ("default", "fast")
TONES, DRAWS = 273, 200
FEW_TONES, FEW_DRAWS = 32, 50
PILOTS, PILOT_POWER, COHERENCE_BLOCK = 5, 0.1, 200
SCHEMES: dict[str, dict[str, Any]] = {
    "`l-mmse`": {"method": "l-mmse", "uplink_power": PILOT_POWER},
    "`mmse`": {"method": "mmse", "uplink_power": PILOT_POWER},
    "`rwmmse-lsa`, proportional": {"objective": "proportional"},
    "`unfolded`, sum": {"method": "unfolded"},
}


def band(tones: int) -> ncjt.Problem:
    """One of the paper's networks on so many subcarriers."""
    return ncjt.Scenario(tones=tones).sample(1, 0, torch.complex64)


def hardening(draws: int) -> ncjt.Problem:
    """The cell-free book's running example on a quarter of its area, with so many draws."""
    scenario = ncjt.SquareScenario(
        aps=25,
        ues=10,
        ap_antennas=4,
        ue_antennas=1,
        side_m=500,
        wrap_around=True,
        noise_power=10 ** (-94 / 10) / 1000,
        max_power=0.2,
        coherent=True,
        pilots=PILOTS,
        pilot_power=PILOT_POWER,
        serve_by_pilot=True,
        draws=draws,
        bound="hardening",
    )
    return scenario.sample(1, seed=0)


def separate(problem: ncjt.Problem) -> ncjt.Problem:
    """A network of its own for the centre of each subband, and so for each sample by default."""
    centres = problem.channels[:, (problem.subband - 1) // 2 :: problem.subband]
    names = ("noise_power", "max_power", "weights", "serving")
    fields = (getattr(problem, name).repeat_interleave(centres.shape[1], 0) for name in names)
    return ncjt.Problem(centres.flatten(0, 1), *fields)


def scores(rates: Tensor, objective: str) -> Tensor:
    """The score [B] of rates [B, K] whose weights are 1."""
    if objective == "sum":
        return rates.sum(1)
    return rates.log().mean(1).exp() if objective == "proportional" else rates.amin(1)


def model_scores(problem: ncjt.Problem, name: str, objective: str) -> list[Tensor]:
    """The scores of a shipped model, and those of as many untrained layers."""
    solve = partial(ncjt.solve, problem, "unfolded", objective=objective)
    trained = solve(checkpoint=name)
    # Under a fair objective, a name can stand for another model and depth.
    model = Unfolded(checkpoint=name, objective=objective).model
    plain = solve(checkpoint=untrained(model), layers=int(trained.iterations.max()))
    return [scores(solution.rates, objective) for solution in (trained, plain)]


def quality() -> str:
    """Each mean score as a percentage of the best known.

    "5th" is the 5th percentile of a model's share of `rwmmse-lsa`, network by network, and "gain"
    is its lead in points over untrained layers. "Separate" is `rwmmse-lsa` on `separate` networks.
    """
    lines = []
    for name, f in WIDE.items():
        problem, percent = wide(name), 100 / f.best_known
        solver = scores(ncjt.solve(problem, objective=f.objective).rates, f.objective)
        precoders = ncjt.solve(separate(problem), objective=f.objective).precoders
        apart = scores(ncjt.rates(problem, precoders.unflatten(0, (len(problem), -1))), f.objective)
        sizes = f"{f.aps} {f.ues} {f.ue_antennas} {f.ap_antennas} {f.cluster_size} {f.snr_db}"
        line = [
            name,
            sizes,
            str(f.subband),
            *(f"{percent * x.mean():.1f}" for x in (apart, solver)),
        ]
        for model in MODELS:
            trained, plain = model_scores(problem, model, f.objective)
            line.append(f"{percent * trained.mean():.1f}")
            line.append(f"{100 * (trained / solver).quantile(0.05):.1f}")
            line.append(f"{percent * (trained - plain).mean():+.1f}")
        lines.append(line)
    titles = [title for model in MODELS for title in (model, "5th", "gain")]
    return aligned(["Family", "I K N M L dB", "Subband", "separate", "rwmmse-lsa", *titles], lines)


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
