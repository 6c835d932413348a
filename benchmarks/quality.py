"""The shipped models as a share of the best known WSR, family by family.

No network here is trained or tuned on. The hard, coherent and wide families have a recorded best
known. For the others it is each network's best of `rwmmse-lsa` with a restart and of the model at
32 layers and 8 starts.
"""

import argparse
from functools import partial
from typing import Any

from torch import Tensor

import unfolded_ncjt as ncjt
from unfolded_ncjt import Scenario, SquareScenario
from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.network.objectives import Objective, score
from unfolded_ncjt.problem.problem import as_scored
from unfolded_ncjt.unfolded.method import Unfolded
from unfolded_ncjt.unfolded.model import untrained

from .coherent_networks import COHERENT, MAX_MIN_NETWORKS, MAX_MIN_OPTIMA, coherent
from .hard_networks import HARD, hard
from .timing import in_turns
from .wide_networks import PILOT_POWER, WIDE, hardening, wide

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

AUTO: dict[str, Any] = {"method": "unfolded", "layers": "auto"}
DEEP: dict[str, Any] = {"method": "unfolded", "layers": 32, "starts": 8}
DEPTHS = (3, 4, 6, 8, 12, 16, 32, 64)
HARDENING_NETWORKS, DRAWS = 8, 100


def scores(problem: ncjt.Problem, precoders: Tensor, objective: str = "sum") -> Tensor:
    """The WSR, geometric-mean rate or least rate [B], on the true channels if there are any."""
    rates = ncjt.rates(as_scored(problem), precoders)
    return score(Objective.named(objective), problem.weights, rates)


def solved_scores(problem: ncjt.Problem, objective: str = "sum", **options: Any) -> Tensor:
    """The `scores` of a solve."""
    return scores(problem, ncjt.solve(problem, objective=objective, **options).precoders, objective)


def model_titles(checkpoints: list[str]) -> list[str]:
    """The headings of `model_cells`."""
    return [*(t for name in checkpoints for t in (name, "5th", "gain")), "auto", "5th", "depth"]


def model_cells(
    problem: ncjt.Problem,
    checkpoints: list[str],
    each: Tensor,
    best_known: float | None = None,
    objective: str = "sum",
) -> list[str]:
    """Each model's share, 5th percentile and gain, and then the first model with "auto".

    The percentile is of the networks' shares of `each` [B]. The share, and the gain in points over
    as many untrained layers, are of `best_known`, which by default is the mean of `each`.
    """
    percent, cells = 100 / (best_known or float(each.mean())), []

    def share_and_fifth(found: Tensor) -> list[str]:
        return [f"{percent * found.mean():.1f}", f"{100 * (found / each).quantile(0.05):.1f}"]

    run = partial(solved_scores, problem, objective, method="unfolded")
    for name in checkpoints:
        # Under a fair objective, a name can stand for another model and depth.
        method = Unfolded(checkpoint=name, objective=objective)
        trained = run(checkpoint=name)
        before = run(checkpoint=untrained(method.model), layers=len(method.plan.steps))
        cells += [*share_and_fifth(trained), f"{percent * (trained - before).mean():+.1f}"]
    auto = ncjt.solve(problem, checkpoint=checkpoints[0], objective=objective, **AUTO)
    depth = f"{auto.iterations.double().mean():.1f}"
    return [*cells, *share_and_fifth(scores(problem, auto.precoders, objective)), depth]


def shares(problem: ncjt.Problem, checkpoints: list[str]) -> list[str]:
    """Return the `model_cells`, and then the solver's share."""
    best = solved_scores(problem, restarts=1).maximum(solved_scores(problem, **DEEP))
    solver = 100 * solved_scores(problem).mean() / best.mean()
    return [*model_cells(problem, checkpoints, best), f"{solver:.1f}"]


def kinds_table(checkpoints: list[str]) -> str:
    """The models with groups, antenna limits and samples. "5th" is of `rwmmse-lsa`, or `mmse`."""
    cases = [(name, coherent(name), f.best_known, "sum") for name, f in COHERENT.items()]
    cases += [
        (f"{name}, max-min", coherent(name)[:MAX_MIN_NETWORKS], optimum, "max-min")
        for name, optimum in MAX_MIN_OPTIMA.items()
    ]
    cases += [(f"wide {name}", wide(name), f.best_known, f.objective) for name, f in WIDE.items()]
    lines = [
        [name, *model_cells(problem, checkpoints, solved_scores(problem, goal), best, goal)]
        for name, problem, best, goal in cases
    ]
    problem = hardening(DRAWS, HARDENING_NETWORKS)
    for solution in (ncjt.solve(problem), ncjt.solve(problem, "mmse", uplink_power=PILOT_POWER)):
        cells = model_cells(problem, checkpoints, scores(problem, solution.precoders))
        lines.append([f"hardening, of `{solution.method}`", *cells])
    return aligned(["Family", *model_titles(checkpoints)], lines)


def hard_table(methods: dict[str, dict[str, Any]], timed: str | None = None) -> str:
    """Each method's mean WSR as a percentage of the best known.

    The last column is the time of the `timed` method over that of `rwmmse-lsa`.
    """
    lines = []
    for name, f in HARD.items():
        problem = hard(name)
        sizes = f"{f.aps} {f.ues} {f.ue_antennas} {f.ap_antennas} {f.cluster_size} {f.snr_db}"
        wsr = [ncjt.solve(problem, **options).wsr.mean() for options in methods.values()]
        lines.append([name, sizes, *(f"{100 * value / f.best_known:.1f}" for value in wsr)])
        if timed:
            solver = partial(ncjt.solve, problem)
            lines[-1].append(f"{in_turns(partial(solver, **methods[timed]), solver, 3)[1]:.2f}")
    return aligned(["Family", "I K N M L dB", *methods, *[f"time of {timed}"] * bool(timed)], lines)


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
    parser.add_argument("--kinds", action="store_true", help="groups, limits and samples instead")
    parser.add_argument("--depths", action="store_true", help="the first model at each depth")
    arguments = parser.parse_args()
    models = {name: {"method": "unfolded", "checkpoint": name} for name in arguments.checkpoints}
    if arguments.kinds:
        print(kinds_table(arguments.checkpoints))
        return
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
        auto = AUTO | {"checkpoint": arguments.checkpoints[0]}
        print(hard_table(models | {"auto": auto, "32×8": DEEP} | solvers, timed="auto"))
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
    titles = model_titles(arguments.checkpoints)
    sizes = "I K N M" if arguments.file else "I K N M L dB"
    print(aligned(["Networks", sizes, *titles, "rwmmse-lsa"], lines))


if __name__ == "__main__":
    main()
