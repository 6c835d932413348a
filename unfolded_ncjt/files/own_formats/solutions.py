"""Our own problem and solution files."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ...core.problem import ESTIMATE_FIELDS, Problem, require_problem, stated_fields
from ...core.solution import OPTIONAL_FIELDS, TENSOR_FIELDS, Solution
from ...support.atomic import PathLike, replacing, require_writable
from ...support.checks import InputError, as_tensor
from ...support.formats import require_readable_version
from ..containers.detection import Container, open_container
from ..containers.variable import to_numpy

PROBLEM_VERSION = 2
"""Version 2 adds `ESTIMATE_FIELDS`. A problem that has neither is still written as version 1."""
SOLUTION_VERSION = 3
"""Version 2 adds `OPTIONAL_FIELDS`, and 3 a fair objective. The oldest that will do is written."""
SUFFIXES = (".npz", ".mat")
TEXT_FIELDS = ("method", "mode", "backend")
RANKS = dict.fromkeys(("channels", "true_channels", "precoders"), 5)
RANKS |= dict.fromkeys(("serving", "streams", "error_power"), 3)
RANKS |= dict.fromkeys(("noise_power", "max_power", "weights", "rates", "history"), 2)
"""Axes of each field with B, where it is not 1. MATLAB files do not keep the rank."""
MAT_LIMIT = 2**31


def save_problem(problem: Problem, path: PathLike) -> None:
    """Write a native problem file, .npz or .mat, whose keys are `Problem`'s arguments."""
    require_problem(problem)
    arrays = {name: to_numpy(field) for name, field in stated_fields(problem).items()}
    estimated = any(name in arrays for name in ESTIMATE_FIELDS)
    _write(path, arrays, PROBLEM_VERSION if estimated else 1, problem.batched)


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write a solution file, .npz or .mat, whose keys are `Solution`'s fields."""
    if not isinstance(solution, Solution):
        raise InputError(f"solution must be a Solution, not {type(solution).__name__}")
    _write(path, *solution_arrays(solution), solution.wsr.ndim == 1)


def solution_arrays(solution: Solution) -> tuple[dict[str, NDArray[Any]], int]:
    """What a solution file holds, and its version."""
    extras = [name for name in OPTIONAL_FIELDS if getattr(solution, name) is not None]
    fair = ("objective", "value") if solution.objective != "sum" else ()
    names = (*TENSOR_FIELDS, *TEXT_FIELDS, *extras, *fair)
    arrays = {name: to_numpy(getattr(solution, name)) for name in names}
    return arrays, SOLUTION_VERSION if fair else 2 if extras else 1


def load_solution(path: PathLike) -> Solution:
    """Read a file written by `save_solution` or `ncjt solve`."""
    with open_container(Path(path)) as container:
        return solution_in(container)


def solution_in(container: Container) -> Solution:
    """`load_solution`, of a file that is open."""
    path = container.path
    for name in (*TENSOR_FIELDS, *TEXT_FIELDS, "format_version"):
        if name not in container.variables:
            raise InputError(f"{path} is not a solution file: it has no {name}")
    check_version(container, SOLUTION_VERSION)
    extras = [name for name in (*OPTIONAL_FIELDS, "value") if name in container.variables]
    fields: dict[str, Any] = {
        name: as_tensor(name, array).contiguous()
        for name, array in own_fields(container, [*TENSOR_FIELDS, *extras]).items()
    }
    fields["converged"] = fields["converged"].to(torch.bool)
    texts = [name for name in (*TEXT_FIELDS, "objective") if name in container.variables]
    fields |= {name: str(container.read(name).item()) for name in texts}
    return Solution(**fields)


def require_output(path: PathLike, size: int = 0) -> None:
    """Refuse an output that cannot be written, has an unknown suffix or is too large."""
    suffix = Path(path).suffix.lower()
    require_writable(path)
    if suffix not in SUFFIXES:
        raise InputError(f"the output {path} must end in {' or '.join(SUFFIXES)}")
    if suffix == ".mat" and size >= MAT_LIMIT:
        raise InputError(f"{path} would hold {size / 1e9:.1f} GB, too much for .mat; use .npz")


def _write(path: PathLike, arrays: dict[str, Any], version: int, batched: bool) -> None:
    require_output(path, max(array.nbytes for array in arrays.values()))
    arrays = arrays | {"format_version": version}
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if Path(path).suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            from scipy.io import savemat

            savemat(stream, arrays | {"batched": batched})


def check_version(container: Container, newest: int) -> None:
    """Refuse a file of a later release."""
    stored = container.read("format_version")
    found = stored.item() if stored.size == 1 else stored.tolist()
    whole = isinstance(found, float) and found.is_integer()
    require_readable_version(container.path, int(found) if whole else found, newest)


def own_fields(container: Container, names: list[str]) -> dict[str, NDArray[Any]]:
    """Read fields of a file of ours, giving back the ranks that MATLAB's format loses."""
    arrays = {name: container.read(name) for name in names}
    if "batched" not in container.variables:
        return arrays
    batched = bool(container.read("batched").all())
    for name, array in arrays.items():
        axes = 1 if name.endswith("_antennas") else RANKS.get(name, 1) - (not batched)
        if axes > 1:
            arrays[name] = array.reshape(array.shape + (1,) * (axes - array.ndim))
        else:
            arrays[name] = array.reshape(-1 if axes else ())
    return arrays
