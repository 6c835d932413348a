"""Reading and writing problems and solutions."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..core.problem import ESTIMATE_FIELDS, FIELDS, Problem, stated_fields
from ..core.rates import require_problem
from ..core.solution import OPTIONAL_FIELDS, TENSOR_FIELDS, Solution
from ..support.atomic import PathLike, replacing, require_writable
from ..support.checks import InputError, as_tensor, warn
from ..support.formats import require_readable_version
from .arrays import to_numpy
from .containers import Container, open_container
from .importing import ImportOptions, InLayout, build_problem, complete
from .layouts import rank, shape_text
from .presets import PRESETS, Preset
from .variables import read_channels, read_variable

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
EXAMPLE_AXES = ("batch", "ap", "ue", "ue_ant", "ap_ant", "time", "subcarrier")


def load_problem(
    path: PathLike,
    layout: str | None = None,
    *,
    variable: str | None = None,
    imag: str | None = None,
    **options: Any,
) -> Problem:
    """Read a problem from a .npy, .npz, .mat, HDF5 or .pt file.

    Args:
        path: the file.
        layout: axis names or a preset. Only a native problem file can do without.
        variable: the array to read, where there are several.
        imag: the variable that holds the imaginary part, where it is separate.
        **options: those of `import_channels`. They override what the file holds.
            `true_channels` and `error_power` may also name variables.
    """
    checked = ImportOptions.of(options)
    container = open_container(Path(path))
    checked, named = _with_named_variables(checked, container, layout)
    names = container.variables
    if "precoders" in names and "wsr" in names and variable is None:
        raise InputError(f"{path} is a solution, not a problem")
    ours = "channels" in names and variable in (None, "channels") and imag is None
    versioned = ours and "format_version" in names
    if versioned:
        _check_version(container, PROBLEM_VERSION)
    if layout is None and ours and (versioned or container.format == "npz"):
        stored = _fields(container, [name for name in FIELDS if name in names])
        extra = [n for n in names if n not in (*FIELDS, "format_version", "batched", *named)]
        _warn_of_near_misses(path, extra)
        problem = complete(stored.pop("channels"), checked, stored, Preset(""))
        _require_sizes(problem, checked)
        return problem
    array = read_channels(container, layout, "channels" if ours else variable, imag, named)
    if layout is None:
        example = " ".join(EXAMPLE_AXES[: rank(array)])
        if array.dtype == object:
            example = "ap ue ue_ant ap_ant"
        raise InputError(
            f"{path} holds an array of shape {shape_text(array)}, and its axis order is never "
            f'guessed. Name the axes in the file\'s order, as in --layout "{example}", '
            f"or give a preset: {', '.join(PRESETS)}"
        )
    stored = {name: container.read(name) for name in FIELDS[1:] if name in names}
    return build_problem(array, layout, checked, stored, container.format == "mat")


def _with_named_variables(
    options: ImportOptions, container: Container, layout: str | None
) -> tuple[ImportOptions, list[str]]:
    """Read the options that name a variable. Also returns those names."""
    named = {name: getattr(options, name) for name in ESTIMATE_FIELDS}
    named = {name: value for name, value in named.items() if isinstance(value, str)}
    found: dict[str, Any] = {name: read_variable(container, value) for name, value in named.items()}
    if layout is not None and "error_power" in found:
        found["error_power"] = InLayout(found["error_power"])
    return dataclasses.replace(options, **found), list(named.values())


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
    extras = [name for name in OPTIONAL_FIELDS if getattr(solution, name) is not None]
    fair = ("objective", "value") if solution.objective != "sum" else ()
    names = (*TENSOR_FIELDS, *TEXT_FIELDS, *extras, *fair)
    arrays = {name: to_numpy(getattr(solution, name)) for name in names}
    _write(path, arrays, SOLUTION_VERSION if fair else 2 if extras else 1, solution.wsr.ndim == 1)


def load_solution(path: PathLike) -> Solution:
    """Read a file written by `save_solution` or `ncjt solve`."""
    container = open_container(Path(path))
    for name in (*TENSOR_FIELDS, *TEXT_FIELDS, "format_version"):
        if name not in container.variables:
            raise InputError(f"{path} is not a solution file: it has no {name}")
    _check_version(container, SOLUTION_VERSION)
    extras = [name for name in (*OPTIONAL_FIELDS, "value") if name in container.variables]
    fields: dict[str, Any] = {
        name: as_tensor(name, array).contiguous()
        for name, array in _fields(container, [*TENSOR_FIELDS, *extras]).items()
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


def _check_version(container: Container, newest: int) -> None:
    stored = container.read("format_version")
    found = stored.item() if stored.size == 1 else stored.tolist()
    whole = isinstance(found, float) and found.is_integer()
    require_readable_version(container.path, int(found) if whole else found, newest)


def _fields(container: Container, names: list[str]) -> dict[str, NDArray[Any]]:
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


def _warn_of_near_misses(path: PathLike, extra: list[str]) -> None:
    """A key such as `noise` or `weight` would otherwise be ignored in silence."""
    if extra:
        warn(f"{path} has keys that are ignored: {', '.join(extra)}. Known: {', '.join(FIELDS)}")


def _require_sizes(problem: Problem, options: ImportOptions) -> None:
    found = dict(zip(EXAMPLE_AXES, problem.shape, strict=False))
    for name, size in (options.sizes or {}).items():
        if found.get(name, 1) != size:
            raise InputError(f"{name} is given the size {size}, but the file has {found.get(name)}")
