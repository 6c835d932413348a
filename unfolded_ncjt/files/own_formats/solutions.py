"""Solution files, whose keys are the fields of `Solution`."""

from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from ...network.objectives import OBJECTIVES
from ...problem.solution import OPTIONAL_FIELDS, TENSOR_FIELDS, Solution
from ...support.atomic import PathLike
from ...support.checks import InputError, as_tensor
from ..containers.container import Container
from ..containers.detection import open_container
from ..containers.variable import to_numpy
from .storage import checked_version, read_fields, write_fields

SUBBANDS_VERSION, SOLUTION_VERSION = 5, 6
"""Version 2 adds `OPTIONAL_FIELDS`, 3 a fair objective, 4 the mode "partial", and 5 subbands."""
TEXT_FIELDS = ("method", "mode", "backend")
LATER_TEXTS = ("objective", "receiver")
OF_VERSION_6 = ("feasible", "receiver", "has_subbands")


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write a solution file, which `load_solution` reads.

    The keys of the file are the fields of `Solution`, and `format_version`. The oldest version that
    can hold the solution is written. Version 1 has the fields that every solution has, version 2
    adds `upper_bound` or `exchanged`, version 3 adds a fair `objective` and its `value`, and
    version 4 adds the `mode` "partial". In version 5, `precoders` and `streams` have an axis of
    subbands. Version 6 adds the other objectives, `feasible`, `receiver`, and the key
    `has_subbands`. The groups, the width of a subband and the bound are in the problem's file. A
    function of your own is never stored.

    A `.mat` file also has the key `batched`, which says whether there is a B axis. MATLAB drops
    trailing axes of size 1, so it shows `precoders` without the last axis when N = 1.

    Args:
        solution: The solution to write, on any device.
        path: The `.npz` or `.mat` file. It is written, or refused, as by `save_problem`.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"solution must be a Solution, not {type(solution).__name__}")
    write_fields(path, *solution_arrays(solution), solution.wsr.ndim == 1)


def solution_arrays(
    solution: Solution, in_full: bool = False
) -> tuple[dict[str, NDArray[Any]], int]:
    """What a solution file holds, and its version. `in_full` adds the keys of version 6."""
    extras = [name for name in OPTIONAL_FIELDS if getattr(solution, name) is not None]
    version, has_subbands = version_of(solution), solution.precoders.ndim == 6
    named = ("objective", "value") if solution.objective != "sum" else ()
    names = (*TENSOR_FIELDS, *TEXT_FIELDS, *extras, *named)
    arrays = {name: to_numpy(getattr(solution, name)) for name in names}
    if version == SOLUTION_VERSION or in_full:
        later = map(to_numpy, (solution.feasible, solution.receiver, has_subbands))
        arrays |= dict(zip(OF_VERSION_6, later, strict=True))
    return arrays, version


def version_of(solution: Solution) -> int:
    """The oldest version that can hold a solution."""
    is_plain = solution.objective in OBJECTIVES and solution.receiver == "sic"
    if not (is_plain and solution.feasible.all()):
        return SOLUTION_VERSION
    if solution.precoders.ndim == 6:
        return SUBBANDS_VERSION
    has_extras = any(getattr(solution, name) is not None for name in OPTIONAL_FIELDS)
    return 4 if solution.mode == "partial" else 3 if solution.objective != "sum" else 1 + has_extras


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
    version = checked_version(container, SOLUTION_VERSION)
    for name in OF_VERSION_6 if version == SOLUTION_VERSION else ():
        if name not in container.variables:
            raise InputError(f"{path} is damaged: it has no {name}")
    has_subbands = version == SUBBANDS_VERSION or (
        version == SOLUTION_VERSION and bool(container.read("has_subbands").all())
    )
    extras = [
        name for name in (*OPTIONAL_FIELDS, "value", "feasible") if name in container.variables
    ]
    fields: dict[str, Any] = {
        name: as_tensor(name, array).contiguous()
        for name, array in read_fields(container, [*TENSOR_FIELDS, *extras], has_subbands).items()
    }
    fields |= {
        name: fields[name].to(torch.bool) for name in fields.keys() & {"converged", "feasible"}
    }
    texts = [name for name in (*TEXT_FIELDS, *LATER_TEXTS) if name in container.variables]
    fields |= {name: str(container.read(name).item()) for name in texts}
    return Solution(**fields)
