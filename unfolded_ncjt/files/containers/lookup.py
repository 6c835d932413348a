"""Finding arrays among a file's variables: by name, by pattern, or as the only candidate."""

import fnmatch
import math
import re
from collections.abc import Collection, Iterable

from ...core.problem import FIELDS
from ...support.checks import InputError
from .detection import Container

NOT_CHANNELS = (*FIELDS[1:], "format_version")
MOST_LISTED = 20


def is_pattern(text: str) -> bool:
    """Whether `text` has a wildcard."""
    return any(wildcard in text for wildcard in "*?[")


def naturally_sorted(names: Iterable[str]) -> list[str]:
    """With 2 before 10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def listing(container: Container, names: Collection[str]) -> str:
    """Names with their shapes and kinds."""
    described = [f"{name} {container.variables[name]}" for name in names][:MOST_LISTED]
    return ", ".join(described) + (", ..." if len(names) > MOST_LISTED else "") or "nothing"


def candidates(container: Container, taken: Collection[str] = ()) -> list[str]:
    """The variables that could be channels. Scalars and sparse matrices are a last resort."""
    usable = {
        name: container.variables[name]
        for name in _without_aliases(container, container.variables)
        if container.variables[name].has_numbers
        and name not in taken
        and name.rpartition(container.separator)[2] not in NOT_CHANNELS
    }
    arrays = [
        name
        for name, variable in usable.items()
        if variable.form == "cell" or (variable.form == "dense" and math.prod(variable.shape) > 1)
    ]
    # Real fields of a struct array, such as positions, do not compete with complex channels.
    fields = [
        name
        for name in arrays
        if container.separator in name
        and (usable[name].form, usable[name].kind) == ("cell", "real")
    ]
    others = [name for name in arrays if name not in fields]
    if len(others) == 1 and usable[others[0]].kind == "complex":
        return others
    return arrays or [name for name in usable if usable[name].form == "sparse"] or list(usable)


def only_candidate(container: Container, layout: str | None, taken: Collection[str]) -> str:
    """The name of the channels, or their pattern, where the user gave none."""
    found = candidates(container, taken)
    if len(found) == 1:
        return found[0]
    if not found:
        for name, variable in container.variables.items():
            if variable.kind.startswith("pickled"):
                container.numbers(name)
        everything = listing(container, container.variables)
        raise InputError(f"{container.path} holds no numeric array; it has {everything}")
    if layout == "deepmimo" and all(re.fullmatch(r"arr_\d+", name) for name in found):
        return "arr_*"
    found.sort(key=lambda name: container.variables[name].kind != "complex")
    raise InputError(
        f"{container.path} holds several arrays: {listing(container, found)}. Name the channels "
        "with --variable, and their imaginary part, if it is separate, with --imag"
    )


def matches(container: Container, text: str) -> list[str]:
    """The variable called `text`, or those with numbers that fit it, in natural order."""
    if not isinstance(text, str):
        raise InputError(f"variable must be a name, not {text!r}")
    if text in container.variables:
        return [text]
    pattern = text.replace(".", "/").lstrip("/")
    names = [n for n in container.variables if fnmatch.fnmatchcase(n.replace(".", "/"), pattern)]
    numeric = [name for name in names if container.variables[name].kind in ("complex", "real")]
    return naturally_sorted(numeric or names)


def required_matches(container: Container, text: str) -> list[str]:
    """`matches`, of which there must be one."""
    if names := matches(container, text):
        return names
    if is_pattern(text) or not (fields := matches(container, f"{text}.*")):
        everything = listing(container, container.variables)
        raise InputError(f"{container.path} has no variable {text!r}; it has {everything}")
    raise InputError(
        f"{text} in {container.path} is not an array, but has the fields "
        f"{listing(container, fields)}; name one of those"
    )


def fields_beside(container: Container, name: str) -> dict[str, str]:
    """Where `Problem`'s other arguments are: in the struct that holds `name`, or further out."""
    *parents, _ = name.split(container.separator)
    found = {}
    for depth in range(len(parents) + 1):
        for field in FIELDS[1:]:
            if (full := container.separator.join([*parents[:depth], field])) in container.variables:
                found[field] = full
    return {field: full for field, full in found.items() if full != name}


def _without_aliases(container: Container, names: Iterable[str]) -> list[str]:
    """One name for each array, where links give it several."""
    first: dict[object, str] = {}
    for name in names:
        identity = container.variables[name].identity
        first.setdefault(name if identity is None else identity, name)
    return list(first.values())
