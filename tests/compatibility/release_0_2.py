"""The calls whose answers under release 0.2 are stored in `fixtures/release-0.2/`.

Run as a script, with that release installed, this wrote the folder. It is never written again.
"""

import contextlib
import importlib
import inspect
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt import cli, protocol, training

from common import FIXTURES, TINY_TRAINING, random_model
from release_0_1 import PowerCut

FOLDER = FIXTURES / "release-0.2"
SHIPPED = ("default", "fast", "fair")
SCENARIOS = {
    "reduced": ncjt.Scenario(3, 4, 10, 2, spread=4),
    "crowded": ncjt.SquareScenario(6, 7, 3, 3, 2, snr_db=20),
    "estimated": ncjt.SquareScenario(4, 5, 3, 2, 2, pilots=3),
    "scalar": ncjt.Scenario(2, 3, 2, 1, snr_db=5, spread=2),
}
SHORT = {"max_iterations": 12, "tolerance": 0}
DEFAULT, FAST, FAIR = ({"checkpoint": FOLDER / f"{name}.pt"} for name in SHIPPED)
EXACT = {
    "mrt": ("mrt", {"stream_limit": False}),
    "ezf": ("ezf", {}),
    "rzf": ("rzf", {}),
    "l-mmse": ("l-mmse", {"uplink_power": 0.1, "power_exponent": 0.3}),
    "accelerated": ("rwmmse", SHORT | {"accelerate": True}),
    "proportional": ("rwmmse", SHORT | {"objective": "proportional"}),
    "plain proportional": ("wmmse", SHORT | {"objective": "proportional", "accelerate": False}),
    "max-min": ("rwmmse", SHORT | {"objective": "max-min"}),
    "allocated max-min": ("rwmmse-lsa", SHORT | {"objective": "max-min", "start": "rzf"}),
    "default": ("unfolded", DEFAULT),
    "fast": ("unfolded", FAST),
    "shallow": ("unfolded", DEFAULT | {"layers": 4}),
    "deep": ("unfolded", FAST | {"layers": 20}),
    "several starts": ("unfolded", DEFAULT | {"starts": 4}),
    "refined": ("unfolded", FAST | {"refine": 3}),
    "fair proportional": ("unfolded", FAIR | {"objective": "proportional"}),
    "fair max-min": ("unfolded", FAIR | {"objective": "max-min"}),
}
"""Calls that fix the algorithm, so their answers must stay."""
SEARCHES = {
    "rwmmse-lsa": ("rwmmse-lsa", {}),
    "restarts": ("rwmmse-lsa", {"restarts": 1, "moves": False}),
    "rwmmse-lus": ("rwmmse-lus", {}),
    "best proportional": ("rwmmse-lsa", {"objective": "proportional"}),
    "best max-min": ("rwmmse-lsa", {"objective": "max-min"}),
    "cjt": ("cjt", {"max_iterations": 60}),
}
"""Calls that ask for the best value, which may rise."""
ONE_ANTENNA = {
    "sdr": ("sdr", {"objective": "max-min"}),
    "brnb": ("brnb", {"progress": False}),
    "inap-admm": ("inap-admm", {"max_iterations": 2}),
}
"""Calls for the "scalar" networks alone, whose values must stay to within their tolerances."""
TRAINING = TINY_TRAINING | {"learn": "graph", "tied": True, "width": 4, "steady_share": 0.3}
# In single precision, Adam turns the rounding of a zero gradient into steps that vary by processor.
TRAINING |= {"precision": "double", "trainer": {"enable_progress_bar": False}}


class Wrapper(torch.nn.Module):
    """A user's module with one of our models inside."""

    def __init__(self, seed):
        super().__init__()
        self.inner = random_model(2, "graph", seed, tied=True, width=4)

    def forward(self, problem):
        return self.inner(problem)


def pieces(problem):
    """What the differentiable functions and the protocol give, and two gradients."""
    channels = problem.channels.clone().requires_grad_()
    followed, model = problem.replace(channels=channels), ncjt.load_model(FOLDER / "default.pt")
    ncjt.rates(followed, model(followed)).sum().backward()
    start = ncjt.solve(problem, "mrt", stream_limit=False).precoders
    messages = [protocol.make_message(local) for local in problem.channels.unbind(1)]
    known = problem.ue_antennas, problem.noise_power, problem.max_power, problem.weights
    # The streams of `start` have equal powers, so rounding would decide which of them are kept.
    untied = start * torch.linspace(1.5, 2.5, start.numel(), dtype=torch.float64).view_as(start)
    return {
        "iterate": ncjt.iterate(problem, start, select=True),
        "feasible": ncjt.make_feasible(problem, untied),
        "protocol": protocol.decide(messages, *known, problem.serving, **SHORT, start="rzf").rates,
        "gradient": torch.stack([layer.scalars.grad for layer in model.layers]),
        "gradient to the channels": channels.grad * problem.channels.abs().mean(),
    }


def interface():
    """The arguments of every public callable in their order, and every command's flags."""
    found = {}
    for module in (ncjt, protocol, training):
        for name in module.__all__:
            value = getattr(module, name)
            is_error = isinstance(value, type) and issubclass(value, Exception)
            has_arguments = callable(value) and not is_error and name != "Observation"
            arguments = list(inspect.signature(value).parameters) if has_arguments else []
            found[f"{module.__name__}.{name}"] = arguments
    for name in cli.COMMANDS:
        parser = cli.Parser()
        importlib.import_module(f"unfolded_ncjt.cli.{name}").add_arguments(parser)
        found[f"ncjt {name}"] = sorted(parser._option_string_actions)
    return found


def record(scratch):
    FOLDER.mkdir()
    for name in SHIPPED:
        shutil.copy(Path(ncjt.__file__).parents[1] / "checkpoints" / f"{name}.pt", FOLDER)
    (FOLDER / "interface.json").write_text(json.dumps(interface()) + "\n")
    ncjt.save_model(Wrapper(0), FOLDER / "wrapper.pt")
    torch.save(Wrapper(0).inner.state_dict(), FOLDER / "state-dict.pt")

    answers = {}
    for name, scenario in SCENARIOS.items():
        problem = scenario.sample(2, seed=2)
        calls = EXACT | SEARCHES | (ONE_ANTENNA if name == "scalar" else {})
        for call, (method, options) in calls.items():
            solution = ncjt.solve(problem, method, **options)
            fields = ("precoders", "rates", "history") if call in EXACT else ("value",)
            answers |= {f"{name}/{call}/{f}": getattr(solution, f) for f in fields}
        answers |= {f"{name}/{piece}": value for piece, value in pieces(problem).items()}
        answers[f"{name}/wrapper"] = Wrapper(0)(problem).detach()
    np.savez_compressed(FOLDER / "answers.npz", **answers)

    cut = TRAINING | {"trainer": TRAINING["trainer"] | {"callbacks": [PowerCut()]}}
    with contextlib.chdir(scratch):
        with contextlib.suppress(InterruptedError):
            training.train(out="run", **cut)
        shutil.copytree("run", FOLDER / "run", ignore=shutil.ignore_patterns("events.*", ".*"))
        shutil.copy(training.train(out="unbroken", **TRAINING), FOLDER / "unbroken.pt")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(folder)
