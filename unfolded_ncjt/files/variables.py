"""Finding the channels among a file's variables."""

import fnmatch
import math
import re
from typing import Any

from numpy.typing import NDArray

from ..core.problem import FIELDS
from ..support.checks import InputError, warn
from .arrays import join_parts, to_numpy
from .containers import Container
from .presets import IMPULSE_RESPONSE


def candidates(container: Container) -> list[str]:
    """The variables that could be channels: arrays rather than scalars, where there are any."""
    usable = {
        name: variable
        for name, variable in container.variables.items()
        if variable.kind != "text" and name not in (*FIELDS[1:], "format_version")
    }
    arrays = [
        name
        for name, variable in usable.items()
        if math.prod(variable.shape) > 1 or variable.kind == "cell"
    ]
    return arrays or list(usable)


def listing(container: Container, names: list[str]) -> str:
    """Names with their shapes."""
    variables = container.variables
    described = [f"{name} {list(variables[name].shape)} {variables[name].kind}" for name in names]
    return ", ".join(described[:20]) + (", ..." if len(names) > 20 else "") or "nothing"


def read_channels(
    container: Container,
    layout: str | None,
    variable: str | None,
    imag: str | None,
    taken: list[str],
) -> NDArray[Any]:
    """Read the one candidate, or what `variable` names. A pattern with * gives a list.

    The variables that are `taken` for something else are no candidates.
    """
    others = {name for text in taken for name in _matching(container, text)}
    found = [name for name in candidates(container) if name not in others]
    if variable is None:
        if imag is not None:
            raise InputError("imag needs variable, the name of the real part")
        variable = _only_candidate(container, found, layout)
    names = _matching(container, variable)
    if "*" in variable and imag is None:
        return to_numpy([container.read(name) for name in names])
    array = container.read(names[0])
    if layout in ("sionna", "sionna-rt"):
        _refuse_impulse_response(container, array)
    if imag is not None:
        return _with_imaginary_part(array, container.read(_matching(container, imag)[0]))
    shape = container.variables[names[0]].shape
    twins = [
        name
        for name in found
        if (container.variables[name].shape, container.variables[name].kind) == (shape, "real")
    ]
    if names[0] in twins and len(twins) == 2:
        other = twins[1 - twins.index(names[0])]
        warn(f"{names[0]} is real; if {other} is its imaginary part, add --imag {other}")
    return array


def read_variable(container: Container, variable: str) -> NDArray[Any]:
    """What `variable` names. A pattern with * gives a list."""
    arrays = [container.read(name) for name in _matching(container, variable)]
    return to_numpy(arrays) if "*" in variable else arrays[0]


def _only_candidate(container: Container, found: list[str], layout: str | None) -> str:
    if len(found) == 1:
        return found[0]
    if not found:
        everything = listing(container, list(container.variables))
        raise InputError(f"{container.path} holds no numeric array; it has {everything}")
    if layout == "deepmimo" and all(re.fullmatch(r"arr_\d+", name) for name in found):
        return "arr_*"
    raise InputError(
        f"{container.path} holds several arrays: {listing(container, found)}. Name the channels "
        "with --variable, and their imaginary part, if it is separate, with --imag"
    )


def _matching(container: Container, variable: str) -> list[str]:
    """The variable, or those that fit its pattern in natural order (2 before 10)."""
    if not isinstance(variable, str):
        raise InputError(f"variable must be a name, not {variable!r}")
    if variable in container.variables:
        return [variable]
    pattern = variable.replace(".", "/").lstrip("/")
    names = [name for name in container.variables if fnmatch.fnmatchcase(name, pattern)]
    if not names:
        everything = listing(container, list(container.variables))
        raise InputError(f"{container.path} has no variable {variable!r}; it has {everything}")
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def _with_imaginary_part(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    if real.shape != imag.shape or not all(part.dtype.kind in "iuf" for part in (real, imag)):
        raise InputError(
            f"variable and imag must be real arrays of one shape, not {list(real.shape)} "
            f"{real.dtype.name} and {list(imag.shape)} {imag.dtype.name}"
        )
    return join_parts(real, imag)


def _refuse_impulse_response(container: Container, array: NDArray[Any]) -> None:
    """Path delays beside the array, one for each entry of its last axis but one, give it away."""
    if array.ndim < 6:
        return
    *batch, rx, _, tx, _, paths, _ = array.shape
    for name, variable in container.variables.items():
        if variable.kind == "real" and variable.shape == (*batch, rx, tx, paths) and paths > 1:
            raise InputError(f"with the delays {name}, {container.path} holds {IMPULSE_RESPONSE}")
