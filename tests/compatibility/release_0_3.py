"""The calls whose answers under release 0.3 are stored in `fixtures/release-0.3/`.

Run as a script, with that release installed, this wrote the folder. It is never written again.
"""

import json
import shutil
from pathlib import Path

import numpy as np

import unfolded_ncjt as ncjt

from common import FIXTURES
from release_0_2 import SHIPPED, SHORT, interface

FOLDER = FIXTURES / "release-0.3"
SCENARIOS = {
    "coherent": ncjt.Scenario(3, 3, 4, 2, spread=4, coherent=True),
    "sites and antennas": ncjt.Scenario(3, 3, 3, 2, coherent=[0, 1, 0], max_antenna_power=0.4),
    "band": ncjt.SquareScenario(2, 3, 3, 2, tones=3, pilots=2),
    "subbands": ncjt.Scenario(2, 3, 3, 2, tones=3, subband=2, delay_spread_ns=500),
    "hardening": ncjt.SquareScenario(4, 3, 2, 1, draws=4, bound="hardening", coherent=True),
}
DEFAULT, FAST, FAIR = ({"checkpoint": FOLDER / f"{name}.pt"} for name in SHIPPED)
EXACT = {
    **{name: (name, {}) for name in ("mrt", "ezf", "rzf", "l-mmse", "mmse")},
    "rwmmse": ("rwmmse", SHORT),
    "max-min": ("rwmmse", SHORT | {"objective": "max-min"}),
    "default": ("unfolded", DEFAULT),
    "several starts": ("unfolded", FAST | {"starts": 2, "layers": 5}),
    "refined": ("unfolded", FAST | {"refine": 2}),
    "fair": ("unfolded", FAIR | {"objective": "proportional"}),
}
"""Calls that fix the algorithm, so their answers must stay."""
SEARCHES = {"rwmmse-lsa": ("rwmmse-lsa", {}), "auto": ("unfolded", DEFAULT | {"layers": "auto"})}
"""Calls that ask for the best value, which may rise."""


def record():
    FOLDER.mkdir()
    for name in SHIPPED:
        shutil.copy(Path(ncjt.__file__).parents[1] / "checkpoints" / f"{name}.pt", FOLDER)
    (FOLDER / "interface.json").write_text(json.dumps(interface()) + "\n")
    answers = {}
    for name, scenario in SCENARIOS.items():
        problem = scenario.sample(2, seed=3)
        for call, (method, options) in (EXACT | SEARCHES).items():
            solution = ncjt.solve(problem, method, **options)
            fields = ("precoders", "rates", "history") if call in EXACT else ("wsr",)
            answers |= {f"{name}/{call}/{f}": getattr(solution, f) for f in fields}
    np.savez_compressed(FOLDER / "answers.npz", **answers)


if __name__ == "__main__":
    record()
