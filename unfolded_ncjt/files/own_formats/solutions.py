"""Our own problem and solution files."""

from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from ...core.solution import OPTIONAL_FIELDS, TENSOR_FIELDS, Solution
from ...support.atomic import PathLike
from ...support.checks import InputError, as_tensor
from ..containers.container import Container
from ..containers.detection import open_container
from ..containers.variable import to_numpy
from .storage import check_version, read_fields, write_fields

SOLUTION_VERSION = 3
"""Version 2 adds `OPTIONAL_FIELDS`, and 3 a fair objective. The oldest that will do is written."""
TEXT_FIELDS = ("method", "mode", "backend")


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write a solution file, .npz or .mat, whose keys are `Solution`'s fields."""
    if not isinstance(solution, Solution):
        raise InputError(f"solution must be a Solution, not {type(solution).__name__}")
    write_fields(path, *solution_arrays(solution), solution.wsr.ndim == 1)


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
        return read_solution(container)


def read_solution(container: Container) -> Solution:
    """`load_solution`, of a file that is open."""
    path = container.path
    for name in (*TENSOR_FIELDS, *TEXT_FIELDS, "format_version"):
        if name not in container.variables:
            raise InputError(f"{path} is not a solution file: it has no {name}")
    check_version(container, SOLUTION_VERSION)
    extras = [name for name in (*OPTIONAL_FIELDS, "value") if name in container.variables]
    fields: dict[str, Any] = {
        name: as_tensor(name, array).contiguous()
        for name, array in read_fields(container, [*TENSOR_FIELDS, *extras]).items()
    }
    fields["converged"] = fields["converged"].to(torch.bool)
    texts = [name for name in (*TEXT_FIELDS, "objective") if name in container.variables]
    fields |= {name: str(container.read(name).item()) for name in texts}
    return Solution(**fields)
