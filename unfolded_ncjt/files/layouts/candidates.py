"""Choosing the array that holds the channels, when the user names none."""

import math
import re
from collections.abc import Collection

from ...support.checks import InputError
from ..containers.container import Container
from ..containers.lookup import listing
from .side_inputs import STORED_NAMES, flag_of

NOT_CHANNELS = (*STORED_NAMES, "format_version")


def candidates(container: Container, taken: Collection[str] = ()) -> list[str]:
    """The variables that could be channels. Scalars and sparse matrices are a last resort."""
    usable = {
        name: container.variables[name]
        for name in _without_aliases(container)
        if container.variables[name].has_numbers
        and container.variables[name].dimensions != (name,)  # netCDF's labels of an axis
        and name not in taken
        and name.rpartition(container.separator)[2] not in NOT_CHANNELS
    }
    arrays = [
        name
        for name, variable in usable.items()
        if variable.form == "cell" or (variable.form == "dense" and math.prod(variable.shape) > 1)
    ]
    # Real fields of a struct array, such as positions, do not compete with complex channels.
    fields = [name for name in arrays if (usable[name].form, usable[name].kind) == ("cell", "real")]
    others = [name for name in arrays if name not in fields]
    if len(others) == 1 and usable[others[0]].kind == "complex":
        return others
    return arrays or [name for name in usable if usable[name].form == "sparse"] or list(usable)


def only_candidate(
    container: Container, layout: str | None, taken: Collection[str], role: str
) -> str:
    """The name or pattern of the one array that can have the `role`, or else an error.

    `taken` are the variables that already have another role.
    """
    found = candidates(container, taken)
    if len(found) == 1:
        return found[0]
    if not found and (
        role == "channels" or not any(x.has_numbers for x in container.variables.values())
    ):
        for name, variable in container.variables.items():
            if variable.kind.startswith("pickled"):
                container.numeric(name)  # raises the error that explains pickles
        everything = listing(container, container.variables)
        raise InputError(f"{container.path} holds no numeric array; it has {everything}")
    if layout == "deepmimo" and found and all(re.fullmatch(r"arr_\d+", name) for name in found):
        return "arr_*"
    if role != "channels":
        raise InputError(
            f"{container.path} holds {listing(container, container.variables)}; name the {role} "
            f"among them, as in {flag_of(role)} {container.path}:NAME"
        )
    found.sort(key=lambda name: container.variables[name].kind != "complex")
    raise InputError(
        f"{container.path} holds several arrays: {listing(container, found)}. Name the channels "
        "with --variable, and their imaginary part, if it is separate, with --imag"
    )


def _without_aliases(container: Container) -> list[str]:
    """One name for each array, where links give it several."""
    first: dict[object, str] = {}
    for name, variable in container.variables.items():
        first.setdefault(name if variable.identity is None else variable.identity, name)
    return list(first.values())
