"""Rate and time against a NumPy centralised MMSE and Sionna's RZF, on the same channels.

All APs are coherent and serve every UE, each UE has one antenna, and the channels are known, so one
K × K inverse gives the rivals all their beams. They get the channels in their own layout, and the
regularisation and power rule that do best on these very networks. Their time is that of the beams
and their powers. Ours is that of `ncjt.solve`, which also computes the rates.

NumPy takes a batch one matrix at a time, so set OMP_NUM_THREADS=1 to give every side one thread.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

from .quality import AUTO, scores
from .speed import FAST, format_time
from .timing import Work, in_turns

SIZES = {"large arrays": (4, 8, 64), "crowded": (16, 24, 2), "many APs": (64, 20, 4)}
"""APs, UEs and AP antennas."""
SNR_DB = 10
OURS: dict[str, dict[str, Any]] = {
    "auto": AUTO,
    "fast": FAST,
    "rwmmse-lsa": {},
    "tuned-mmse": {"method": "tuned-mmse"},
    "mmse": {"method": "mmse"},
}
RIDGES = (0.03, 0.1, 0.3, 1, 3, 10, 30)
"""The regularisation, in units of the UEs over the APs' total power."""
POWER_RULES = list(itertools.product((-0.5, 0, 0.25, 0.5), (0, 0.5, 1), (False, True)))
"""The `rule` of `within_budgets`. The book and `mmse` have υ = −0.5 and κ = 0.5.

They divide by a bound on the busiest AP's load, and so spend less power than any of these rules.
"""
Rule = tuple[float, float, bool]
Rival = Callable[..., Any]


def within_budgets(beams: Any, gains: Any, budgets: Any, rule: Rule) -> Any:
    """Scale beams [B, I M, K], in NumPy or torch, to [B, I, M, K] within the `budgets` [B, I].

    The `rule` is υ, κ and whether each AP fills its own budget, which bends the beams. Otherwise
    one factor fills that of the busiest. As in (7.43) of Demir, Björnson and Sanguinetti, UE k gets
    a power in proportion to β_k^υ / ω_k^κ, for the `gains` β [B, K] and the largest share ω_k of
    its beam at one AP.
    """
    amax: Any = torch.amax if isinstance(beams, Tensor) else np.amax
    by_ap = beams.reshape(*budgets.shape, -1, gains.shape[1])
    powers = (by_ap.real**2 + by_ap.imag**2).sum(2)
    norms = powers.sum(1)
    factors = gains ** rule[0] / (amax(powers, 1) / norms) ** rule[1] / norms
    loads = (powers * factors[:, None]).sum(2) / budgets
    loads = loads if rule[2] else amax(loads, 1)[:, None]
    return by_ap * (factors[:, None] / loads[..., None])[:, :, None] ** 0.5


def numpy_mmse(rows: Any, ridge: float) -> Any:
    """Hᴴ (H Hᴴ + ridge I)⁻¹ for the channels [B, K, I M] over unit noise."""
    adjoint = rows.conj().swapaxes(1, 2)
    return adjoint @ np.linalg.inv(rows @ adjoint + ridge * np.eye(rows.shape[1], dtype=rows.dtype))


def sionna_rzf(rows: Tensor, ridge: float) -> Any:
    """The same beams from Sionna, with unit norms."""
    from sionna.phy.mimo import rzf_precoding_matrix

    return rzf_precoding_matrix(
        rows, ridge, "single" if rows.dtype == torch.complex64 else "double"
    )


def tuned(problem: ncjt.Problem, rival: Rival) -> tuple[Tensor, Work, str]:
    """Return a rival's precoders under its best settings, the work of those, and their values."""
    rows = problem.channels[:, :, :, 0].transpose(1, 2).flatten(2)
    rows = (rows / problem.noise_power.sqrt()[..., None]).to(rows.dtype)
    given = rows, rows.abs().square().sum(2), problem.max_power.to(rows.real.dtype)
    channels, gains, budgets = (x.numpy() if rival is numpy_mmse else x for x in given)
    unit = rows.shape[1] / float(problem.max_power.sum(1).mean())

    def work(ridge: float, rule: Rule) -> Any:
        return within_budgets(rival(channels, ridge * unit), gains, budgets, rule)

    def precoders(settings: tuple[float, Rule]) -> Tensor:
        return torch.as_tensor(work(*settings)).mT[..., None]

    best = max(
        itertools.product(RIDGES, POWER_RULES),
        key=lambda settings: float(scores(problem, precoders(settings)).mean()),
    )
    ridge, (upsilon, kappa, each_ap) = best
    text = f"ridge {ridge}, υ {upsilon}, κ {kappa}, {'each AP' if each_ap else 'one factor'}"
    return precoders(best), partial(work, *best), text


def race(problem: ncjt.Problem, rivals: dict[str, Rival], turns: int) -> Iterator[list[str]]:
    """Yield a row for each method. Times are taken in turns with the first rival."""
    entries = {name: tuned(problem, rival) for name, rival in rivals.items()}
    yardstick = next(iter(entries.values()))[1]
    for name, options in OURS.items():
        solve = partial(ncjt.solve, problem, **options)
        entries[f"`{name}`"] = solve().precoders, solve, ""
    converged = scores(problem, entries["`rwmmse-lsa`"][0]).mean()
    for name, (precoders, work, settings) in entries.items():
        load = (precoders.abs().square().sum((2, 3, 4)) / problem.max_power).max()
        assert load < 1 + 1e-4, f"{name} exceeds a budget"
        wsr = scores(problem, precoders).mean()
        seconds, ratio = in_turns(work, yardstick, turns)
        times = [format_time(seconds / len(problem)), f"{ratio:.2f}"]
        yield [name, f"{wsr:.1f}", f"{wsr / converged:.1%}", *times, settings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=64)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--dtype", choices=["complex64", "complex128"], default="complex64")
    arguments = parser.parse_args()
    rivals: dict[str, Rival] = {"NumPy MMSE": numpy_mmse}
    if find_spec("sionna"):
        rivals["Sionna RZF"] = sionna_rzf
    else:
        print("Sionna is not installed, so its rows are left out; it is in the extra `sionna`.")
    print(f"{arguments.dtype}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name, (aps, ues, antennas) in SIZES.items():
        scenario = ncjt.Scenario(aps, ues, antennas, 1, aps, SNR_DB, coherent=True)
        problem = scenario.sample(arguments.networks, 0, getattr(torch, arguments.dtype))
        titles = [f"{name}, I K M = {aps} {ues} {antennas}", "WSR", "Share", "Per network"]
        lines = list(race(problem, rivals, arguments.turns))
        print(f"\n{aligned([*titles, 'Over NumPy', 'Best settings'], lines)}", flush=True)


if __name__ == "__main__":
    main()
