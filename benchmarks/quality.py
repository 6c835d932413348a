"""The shipped models as a share of the best known WSR, family by family.

No network here is trained or tuned on. The hard families have a recorded best known. For the others
it is each network's best of `rwmmse-lsa` with a restart and of the model at 32 layers and 8 starts.
"""

import argparse
from functools import partial
from typing import Any

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt import Scenario, SquareScenario
from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.unfolded.model import untrained

from .hard_networks import HARD, hard
from .timing import in_turns

NETWORKS = 32
SEED = 7100
FAMILIES = {
    "paper, 0 dB": Scenario(snr_db=0),
    "paper, 10 dB": Scenario(snr_db=10),
    "paper, 20 dB": Scenario(snr_db=20),
    "every AP serving": Scenario(cluster_size=4),
    "low SNR": Scenario(6, 10, 16, 3, 3, -10),
    "high SNR": Scenario(4, 8, 32, 2, 2, 25),
    "unequal": Scenario(4, 8, 32, 2, 2, 10, spread=8),
    "one AP": Scenario(1, 12, 16, 2, 1, 15),
    "many APs": Scenario(16, 4, 4, 1, 16, 10),
    "two UEs": Scenario(6, 2, 4, 4, 6, 20),
    "one-antenna UEs": Scenario(8, 12, 8, 1, 3, 15),
    "large arrays": Scenario(2, 3, 256, 3, 2, 5),
    "large network": Scenario(16, 24, 8, 2, 4, 10),
    "few antennas": Scenario(4, 8, 8, 2, 2, 10),
    "few antennas, 20 dB": Scenario(4, 8, 16, 4, 2, 20),
    "overloaded, 25 dB": Scenario(3, 12, 4, 2, 2, 25),
    "crowded, 25 dB": Scenario(8, 16, 4, 4, 2, 25),
    "crowded, all serving": Scenario(16, 24, 4, 1, 16, 25),
    "square": SquareScenario(9, 12, 8, 2, 3, 10),
}


DEEP: dict[str, Any] = {"method": "unfolded", "layers": 32, "starts": 8}
DEPTHS = (3, 4, 6, 8, 12, 16, 32, 64)


def shares(problem: ncjt.Problem, checkpoints: list[str]) -> list[str]:
    """Return each model's mean share, 5th percentile and gain, and then the solver's share."""

    def wsr(**options: Any) -> torch.Tensor:
        return ncjt.solve(problem, **options).wsr

    best, cells = wsr(restarts=1).maximum(wsr(**DEEP)), []
    for checkpoint in checkpoints:
        model = ncjt.load_model(checkpoint)
        trained, before = (wsr(method="unfolded", checkpoint=m) for m in (model, untrained(model)))
        cells += [
            f"{100 * trained.mean() / best.mean():.1f}",
            f"{100 * (trained / best).quantile(0.05):.1f}",
            f"{100 * (trained.mean() - before.mean()) / best.mean():+.1f}",
        ]
    return [*cells, f"{100 * wsr().mean() / best.mean():.1f}"]


def hard_table(methods: dict[str, dict[str, Any]], timed: bool = False) -> str:
    """Each method's mean WSR as a percentage of the best known."""
    lines = []
    for name, f in HARD.items():
        problem = hard(name)
        sizes = f"{f.aps} {f.ues} {f.ue_antennas} {f.ap_antennas} {f.cluster_size} {f.snr_db}"
        wsr = [ncjt.solve(problem, **options).wsr.mean() for options in methods.values()]
        lines.append([name, sizes, *(f"{100 * value / f.best_known:.1f}" for value in wsr)])
        if timed:
            deep, solver = partial(ncjt.solve, problem, **DEEP), partial(ncjt.solve, problem)
            lines[-1].append(f"{in_turns(deep, solver, 1)[1]:.2f}")
    return aligned(["Family", "I K N M L dB", *methods, *["time of 32×8"] * timed], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoints", nargs="+", default=["default", "fast"])
    parser.add_argument(
        "--file",
        nargs=3,
        action="append",
        default=[],
        metavar=("PATH", "LAYOUT", "NOISE"),
        help="score this channel file instead of the families",
    )
    parser.add_argument("--hard", action="store_true", help="the hard families instead")
    parser.add_argument("--depths", action="store_true", help="the first model at each depth")
    arguments = parser.parse_args()
    models = {name: {"method": "unfolded", "checkpoint": name} for name in arguments.checkpoints}
    if arguments.depths:
        first = models[arguments.checkpoints[0]]
        columns = {str(depth): first | {"layers": depth} for depth in DEPTHS}
        print(
            hard_table(
                columns | {"8, refine=20": first | {"refine": 20}, "8×8": first | {"starts": 8}}
            )
        )
        return
    if arguments.hard:
        solvers: dict[str, Any] = {
            "no moves": {"moves": False},
            "rwmmse-lsa": {},
            "restarts=4": {"restarts": 4},
        }
        print(hard_table(models | {"32×8": DEEP} | solvers, timed=True))
        return
    lines = []
    for path, layout, noise in arguments.file:
        problem = ncjt.load_problem(path, layout, noise_power=float(noise), networks=NETWORKS)
        sizes = " ".join(map(str, problem.shape[1:]))
        lines.append([path.rpartition("/")[2], sizes, *shares(problem, arguments.checkpoints)])
    for number, (name, s) in enumerate({} if lines else FAMILIES.items()):
        sizes = f"{s.aps} {s.ues} {s.ue_antennas} {s.ap_antennas} {s.cluster_size} {s.snr_db:g}"
        problem = s.sample(NETWORKS, SEED + number)
        lines.append([name, sizes, *shares(problem, arguments.checkpoints)])
    titles = [title for name in arguments.checkpoints for title in (name, "5th", "gain")]
    sizes = "I K N M" if arguments.file else "I K N M L dB"
    print(aligned(["Networks", sizes, *titles, "rwmmse-lsa"], lines))


if __name__ == "__main__":
    main()
