"""Finding a file's variables by name or by pattern."""

import fnmatch
import re
from collections.abc import Collection, Iterable

from ...support.checks import InputError
from .container import Container

MAX_LISTED = 20


def is_pattern(text: str) -> bool:
    """Whether `text` has a wildcard."""
    return any(wildcard in text for wildcard in "*?[")


def naturally_sorted(names: Iterable[str]) -> list[str]:
    """Sort names by the value of the numbers in them, so that 2 comes before 10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def listing(container: Container, names: Collection[str]) -> str:
    """List variables with their shapes and kinds, for a message."""
    described = [f"{name} {container.variables[name]}" for name in names][:MAX_LISTED]
    return ", ".join(described) + (", ..." if len(names) > MAX_LISTED else "") or "nothing"


def matches(container: Container, text: str) -> list[str]:
    """The name `text`, or else the names that fit it as a pattern, in natural order.

    Either "." or "/" may separate fields. If any match holds numbers, the others are left out.
    """
    if not isinstance(text, str):
        raise InputError(f"variable must be a name, not {text!r}")
    if text in container.variables:
        return [text]
    pattern = text.replace(".", "/").lstrip("/")
    names = [n for n in container.variables if fnmatch.fnmatchcase(n.replace(".", "/"), pattern)]
    numeric = [name for name in names if container.variables[name].kind in ("complex", "real")]
    return naturally_sorted(numeric or names)


def require_matches(container: Container, text: str) -> list[str]:
    """Return `matches`, or raise an error that lists what the file has if there is none."""
    if names := matches(container, text):
        return names
    if is_pattern(text) or not (fields := matches(container, f"{text}.*")):
        everything = listing(container, container.variables)
        raise InputError(f"{container.path} has no variable {text!r}; it has {everything}")
    raise InputError(
        f"{text} in {container.path} is not an array, but has the fields "
        f"{listing(container, fields)}; name one of those"
    )
