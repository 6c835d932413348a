"""The calls whose answers under release 0.1 are stored in `fixtures/release-0.1/`.

Run as a script, with that release installed, this wrote the folder. It is never written again.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.callbacks import Callback

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

from common import FIXTURES, TINY_TRAINING

FOLDER = FIXTURES / "release-0.1"
SCENARIOS = {
    "reduced": ncjt.Scenario(3, 4, 10, 2, spread=4),
    "crowded": ncjt.SquareScenario(6, 7, 3, 3, 2, snr_db=20),
    "scalar": ncjt.Scenario(3, 4, 5, 1, snr_db=5, spread=2),
}
SHORT = {"max_iterations": 12, "tolerance": 0}
EXACT = {
    "mrt": ("mrt", {}),
    "ezf": ("ezf", {}),
    "wmmse": ("wmmse", SHORT),
    "rwmmse": ("rwmmse", SHORT),
    "accelerated": ("rwmmse", SHORT | {"accelerate": True}),
    "one start": ("rwmmse-lsa", SHORT | {"start": "rzf"}),
    "one start, every AP": ("rwmmse-lus", SHORT | {"start": "eigenbeams"}),
    "cjt": ("cjt", SHORT),
    "fp": ("fp", SHORT),
    "sca": ("sca", {"max_iterations": 3}),
    "default": ("unfolded", {"checkpoint": FOLDER / "default.pt"}),
    "fast": ("unfolded", {"checkpoint": FOLDER / "fast.pt"}),
}
"""Calls that fix the algorithm, so their answers must stay."""
SEARCHES = {"rwmmse-lsa": ("rwmmse-lsa", {}), "rwmmse-lus": ("rwmmse-lus", {})}
"""Calls that ask for the best rate, which may rise."""
TRAINING = TINY_TRAINING | {"width": 4, "trainer": {"enable_progress_bar": False}}


def applies(call, scenario):
    return scenario == "scalar" or call not in ("fp", "sca")


def own_loss(rates, weights):
    return -(weights * (rates + 0.01).log()).mean(-1)


def pieces(problem):
    """What the differentiable functions give, and a gradient through the model."""
    start = ncjt.solve(problem, "mrt", stream_limit=False).precoders
    model = ncjt.load_model(FOLDER / "fast.pt")
    ncjt.rates(problem, model(problem)).sum().backward()
    return {
        "iterate": ncjt.iterate(problem, start),
        "select": ncjt.iterate(problem, start, select=True),
        "rates": ncjt.rates(problem, start),
        "coherent rates": ncjt.rates(problem, start, "cjt"),
        "gradient": torch.stack([layer.scalars.grad for layer in model.layers]),
    }


class PowerCut(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 6:
            raise InterruptedError


def record(scratch):
    for name in ("default", "fast"):
        shutil.copy(Path(ncjt.__file__).parents[1] / "checkpoints" / f"{name}.pt", FOLDER)
    answers = {}
    for name, scenario in SCENARIOS.items():
        problem = scenario.sample(2, seed=1)
        for call, (method, options) in (EXACT | SEARCHES).items():
            if applies(call, name):
                solution = ncjt.solve(problem, method, **options)
                fields = ("precoders", "rates", "history") if call in EXACT else ("wsr",)
                answers |= {f"{name}/{call}/{f}": getattr(solution, f) for f in fields}
        answers |= {f"{name}/{piece}": value for piece, value in pieces(problem).items()}
    np.savez_compressed(FOLDER / "answers.npz", **answers)

    cut = TRAINING | {"trainer": TRAINING["trainer"] | {"callbacks": [PowerCut()]}}
    for name, loss in (("run", None), ("run-own-loss", own_loss)):
        with contextlib.chdir(scratch), contextlib.suppress(InterruptedError):
            train(out=name, loss=loss, **cut)
        ignored = shutil.ignore_patterns("events.*")
        shutil.copytree(Path(scratch) / name, FOLDER / name, ignore=ignored)
    shutil.copy(train(out=Path(scratch) / "unbroken", **TRAINING), FOLDER / "unbroken.pt")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(folder)
