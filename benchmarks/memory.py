"""The peak memory of solving, scoring, training, drawing and reading, next to its estimate.

Each case runs in a new process. It needs Linux. Give words such as `unfolded` to run only the
cases whose names have one of them.
"""

import ctypes
import multiprocessing
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from scipy.io import netcdf_file, savemat

import unfolded_ncjt as ncjt
from unfolded_ncjt.support import memory
from unfolded_ncjt.training.memory import step_bytes
from unfolded_ncjt.training.scoring import rates_by_layer

from .conic_memory import status_bytes

HARDENING: dict[str, Any] = {"bound": "hardening", "nmse": 0.1}
NETWORKS = {
    "coherent subbands": ncjt.Scenario(tones=273, subband=4, coherent=True),
    "band": ncjt.Scenario(tones=273),
    "subbands": ncjt.Scenario(6, 12, 32, 2, 3, tones=240, subband=12),
    "hardening": ncjt.Scenario(25, 10, 4, 1, 5, draws=800, coherent=True, **HARDENING),
    "antenna limits": ncjt.Scenario(3, 12, 48, 2, tones=300, max_antenna_power=0.025),
    "many UEs": ncjt.Scenario(100, 700, 4, 1, 6),
    "large arrays": ncjt.Scenario(48, 72, 384, 2, 3),
    "large groups": ncjt.Scenario(60, 150, 24, 1, 6, coherent=np.arange(60) // 12),
}
DRAWN = {
    "square": ncjt.SquareScenario(48, 72, 128, 2),
    "square with pilots": ncjt.SquareScenario(8, 40, 192, 4, pilots=10),
    "band with pilots": ncjt.Scenario(tones=273, pilots=4),
}
SOLVERS: dict[str, dict[str, Any]] = {
    "ezf": {},
    "l-mmse": {},
    "mmse": {},
    "rwmmse": {"max_iterations": 2},
    "wmmse, torch": {"max_iterations": 3, "objective": "proportional", "backend": "torch"},
    "rwmmse-lsa": {"max_iterations": 6},
    "rwmmse-lsa, torch": {"max_iterations": 3, "backend": "torch"},
    "unfolded": {"layers": 3},
    "unfolded, torch": {"layers": 3, "backend": "torch"},
}
Work = Callable[[], object]


def solving(name: str, scenario: ncjt.Scenario) -> Work:
    """Solving one network."""
    return partial(ncjt.solve, scenario.sample(1, 0), name.partition(",")[0], **SOLVERS[name])


def scoring(scenario: ncjt.Scenario) -> Work:
    """Scoring precoders that send on every serving link."""
    problem = scenario.sample(1, 0)
    return partial(ncjt.rates, problem, ncjt.solve(problem, "mrt", stream_limit=False).precoders)


def training(precision: str, scenario: ncjt.Scenario) -> Work:
    """The forward and backward pass of a model of three layers."""
    problem, model = scenario.sample(1, 0), ncjt.UnfoldedModel(3)

    def step() -> None:
        memory.require_memory("a step", step_bytes(model, problem, precision))
        torch.stack(rates_by_layer(model, problem, precision)[1:]).sum().backward()

    return step


def drawing(scenario: ncjt.Scenario) -> Work:
    """Drawing networks of about 100 MB in all, or at least one."""
    return partial(scenario.sample, max(1, 10**8 // scenario.sample(1, 0).channels.nbytes), 0)


def reading(suffix: str, folder: str, networks: int) -> Work:
    """Reading the paper's networks, with their axes in reverse order."""
    path, array = (
        Path(folder) / f"H.{suffix}",
        ncjt.Scenario().sample(networks, 0).channels.numpy().T,
    )
    if suffix == "nc":
        with netcdf_file(path, "w") as file:
            for axis, size in enumerate([*array.shape, 2]):
                file.createDimension(str(axis), size)
            parts = np.stack([array.real, array.imag], -1)
            file.createVariable("H", "d", list("012345"))[:] = parts
    elif suffix == "h5":
        with h5py.File(path, "w") as file:
            file["H"] = array
    elif suffix == "mat":
        savemat(path, {"H": array})
    elif suffix == "txt":
        np.savetxt(path, array.reshape(-1, networks)[:128])
        return partial(ncjt.load_problem, path, "ap_ant batch", snr_db=10)
    else:
        (np.save if suffix == "npy" else np.savez)(path, np.ascontiguousarray(array))
    layout = "ap_ant ue_ant ue ap batch" + " re_im" * (suffix == "nc")
    return partial(ncjt.load_problem, path, layout, snr_db=10)


def measured(prepare: Callable[[Any], Work], small: object, large: object) -> tuple[int, int]:
    """How far the work raises the resident memory, and how far its estimates say that it will."""
    warnings.simplefilter("ignore")
    prepare(small)()  # loads the code
    work, asked, check = prepare(large), [0], memory.require_memory

    def note(_: str, needed: int, *__: Any, **___: Any) -> None:
        asked.append(status_bytes("VmRSS") - before + needed)

    for name, module in list(sys.modules.items()):
        if name.startswith("unfolded_ncjt") and vars(module).get("require_memory") is check:
            vars(module)["require_memory"] = note
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = status_bytes("VmRSS")
    work()
    return status_bytes("VmHWM") - before, max(asked)


def main() -> None:
    works: dict[str, Callable[[Any], Work]] = {name: partial(solving, name) for name in SOLVERS}
    works |= {f"step, {each}": partial(training, each) for each in ("single", "double")}
    works |= {"rates": scoring, "drawing": drawing}
    small = ncjt.Scenario(2, 3, 16, 2, tones=4, subband=2, coherent=True)
    cases: dict[str, tuple[Any, ...]] = {
        f"{name} | {kind}": (work, small, scenario)
        for kind, scenario in NETWORKS.items()
        for name, work in works.items()
    }
    cases |= {f"drawing | {kind}": (drawing, small, scenario) for kind, scenario in DRAWN.items()}
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["unfolded_ncjt.training.scoring", "h5py"])
    print("| Work | On | Measured MB | Estimated MB | Ratio |\n|" + "---|" * 5)
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for suffix in ("npy", "npz", "mat", "h5", "nc", "txt"):
            cases[f"reading | {suffix}"] = partial(reading, suffix, folder), 2, 1500
        for name, case in cases.items():
            if any(word in name for word in sys.argv[1:] or [""]):
                peak, asked = pool.apply(measured, case)
                sizes = f"{peak / 1e6:.0f} | {asked / 1e6:.0f} | {asked / peak:.2f}"
                print(f"| {name} | {sizes} |", flush=True)


if __name__ == "__main__":
    main()
