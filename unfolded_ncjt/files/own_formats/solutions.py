"""Solution files, whose keys are the fields of `Solution`."""

from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from ...problem.solution import OPTIONAL_FIELDS, TENSOR_FIELDS, Solution
from ...support.atomic import PathLike
from ...support.checks import InputError, as_tensor
from ..containers.container import Container
from ..containers.detection import open_container
from ..containers.variable import to_numpy
from .storage import checked_version, read_fields, write_fields

SOLUTION_VERSION = SUBBANDS_VERSION = 5
"""Version 2 adds `OPTIONAL_FIELDS`, 3 a fair objective, 4 the mode "partial", and 5 subbands."""
TEXT_FIELDS = ("method", "mode", "backend")


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write a solution file, which `load_solution` reads.

    The keys of the file are the fields of `Solution`, and `format_version`. The oldest version that
    can hold the solution is written. Version 1 has the fields that every solution has, version 2
    adds `upper_bound` or `exchanged`, version 3 adds a fair `objective` and its `value`, and
    version 4 adds the `mode` "partial". In version 5, `precoders` and `streams` have an axis of
    subbands. The groups, the width of a subband and the bound are in the problem's file.

    A `.mat` file also has the key `batched`, which says whether there is a B axis. MATLAB drops
    trailing axes of size 1, so it shows `precoders` without the last axis when N = 1.

    Args:
        solution: The solution to write, on any device.
        path: The `.npz` or `.mat` file. It is written, or refused, as by `save_problem`.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"solution must be a Solution, not {type(solution).__name__}")
    write_fields(path, *solution_arrays(solution), solution.wsr.ndim == 1)


def solution_arrays(solution: Solution) -> tuple[dict[str, NDArray[Any]], int]:
    """What a solution file holds, and its version."""
    extras = [name for name in OPTIONAL_FIELDS if getattr(solution, name) is not None]
    fair = ("objective", "value") if solution.objective != "sum" else ()
    names = (*TENSOR_FIELDS, *TEXT_FIELDS, *extras, *fair)
    arrays = {name: to_numpy(getattr(solution, name)) for name in names}
    if solution.precoders.ndim == 6:
        return arrays, SUBBANDS_VERSION
    return arrays, 4 if solution.mode == "partial" else 3 if fair else 2 if extras else 1


def load_solution(path: PathLike) -> Solution:
    """Read a solution file that `save_solution` or `ncjt solve --out` wrote.

    Files from every earlier release can be read. Nothing is unpickled.

    Args:
        path: The `.npz` or `.mat` file.

    Returns:
        The solution, on the CPU, with the shapes and precision in which it was saved.

    Raises:
        InputError: If the file is missing or damaged, is not a solution file, or has a format
            version from a later release.
    """
    with open_container(Path(path)) as container:
        return read_solution(container)


def read_solution(container: Container) -> Solution:
    """Read the solution in a file that is already open."""
    path = container.path
    for name in (*TENSOR_FIELDS, *TEXT_FIELDS, "format_version"):
        if name not in container.variables:
            raise InputError(f"{path} is not a solution file: it has no {name}")
    has_subbands = checked_version(container, SOLUTION_VERSION) >= SUBBANDS_VERSION
    extras = [name for name in (*OPTIONAL_FIELDS, "value") if name in container.variables]
    fields: dict[str, Any] = {
        name: as_tensor(name, array).contiguous()
        for name, array in read_fields(container, [*TENSOR_FIELDS, *extras], has_subbands).items()
    }
    fields["converged"] = fields["converged"].to(torch.bool)
    texts = [name for name in (*TEXT_FIELDS, "objective") if name in container.variables]
    fields |= {name: str(container.read(name).item()) for name in texts}
    return Solution(**fields)
