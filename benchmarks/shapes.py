"""What a default training run loses by a bounded set of shapes, and what a batch costs the host."""

import argparse
import statistics
import tempfile
import time

import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.training import TrainingConfig, train
from unfolded_ncjt.training.data import GPU_BATCH_SCALE, GPU_SHAPES, Synthetic

PAPER = {"aps": 4, "ues": 8, "ap_antennas": 64, "ue_antennas": 4, "cluster_size": 2}


def share(shapes: int | None, seed: int, problems: list[ncjt.Problem], best: torch.Tensor) -> float:
    """The mean share of the `best` rates that the model of one run reaches, in percent."""
    quiet = {"enable_progress_bar": False}
    with tempfile.TemporaryDirectory() as folder:
        path = train(out=folder, seed=seed, shapes=shapes, validate_every=600, trainer=quiet)
        wsr = torch.cat([ncjt.solve(x, "unfolded", checkpoint=path).wsr for x in problems])
    return 100 * float((wsr / best).mean())


def drawn_per_second(config: TrainingConfig) -> float:
    """The networks that one worker prepares in a second of processor time, in a GPU's batches."""
    source, began = Synthetic(config, GPU_BATCH_SCALE), time.process_time()
    networks = sum(len(source.batch(step, 0).problem) for step in range(20))
    return networks / (time.process_time() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=GPU_SHAPES)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    # Each of these batches has sizes of its own, from a seed that no run uses.
    unseen = Synthetic(TrainingConfig(seed=1000, batch_size=2))
    problems = [unseen.batch(step, 0).problem for step in range(256)]
    best = torch.cat([ncjt.solve(x).wsr for x in problems])
    lines = []
    for shapes in (None, arguments.shapes):
        shares = [share(shapes, seed, problems, best) for seed in range(arguments.seeds)]
        configs = (
            TrainingConfig(shapes=shapes),
            TrainingConfig(shapes=shapes, square_share=0, **PAPER),
        )
        lines.append(
            [
                str(shapes or "new at each step"),
                ", ".join(f"{x:.2f}" for x in shares),
                f"{statistics.mean(shares):.2f}",
                *(f"{drawn_per_second(config):,.0f}" for config in configs),
            ]
        )
    print(aligned(["Shapes", "Share by seed, %", "Mean", "Drawn/s", "Paper's drawn/s"], lines))


if __name__ == "__main__":
    main()
