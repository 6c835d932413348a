"""Short training runs at several depths and seeds: does each end above its untrained start?"""

import argparse
import tempfile
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_ncjt.evaluation.tables import aligned
from unfolded_ncjt.training import train


def first_and_last(layers: int, seed: int, steps: int) -> str:
    """The validation share before the first step and after the last, rather than at its best."""
    with tempfile.TemporaryDirectory() as folder:
        train(
            out=Path(folder),
            layers=layers,
            seed=seed,
            steps=steps,
            validate_every=steps,
            trainer={"enable_progress_bar": False},
        )
        events = EventAccumulator(folder).Reload()
        first, *_, last = (event.value for event in events.Scalars("validation/share"))
        skipped = events.Scalars("train/skipped_steps")[-1].value
    return f"{first:.1%} → {last:.1%}, {skipped:.0f} skipped"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, nargs="+", default=[3, 5, 10])
    parser.add_argument("--steps", type=int, default=300)
    arguments = parser.parse_args()
    lines = [
        [str(layers), *(first_and_last(layers, seed, arguments.steps) for seed in range(3))]
        for layers in arguments.layers
    ]
    print(aligned(["Layers", "seed 0", "seed 1", "seed 2"], lines))


if __name__ == "__main__":
    main()
