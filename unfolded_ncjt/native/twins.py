"""Noticing that torch code has changed, so that its C++ twin no longer stands for it.

An edit shows against the digests in twins.json, which `.ci/record_twins.py` writes once both sides
agree. A replacement in this process shows against the functions as they were at import.
"""

import ast
import functools
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from operator import getitem
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

PACKAGE = Path(__file__).parents[1]
RECORD = Path(__file__).with_suffix(".json")
WHOLE_MODULES = {
    "numerics": "eigen linalg",
    "network": "budgets link_channels network objectives powers priced_beams samples transmitters",
    "problem": "reduction",
    "iteration": "acceleration beams benefits multipliers new_streams nulls policies quadratic "
    "receivers reception stages starts state step streams",
    "scoring": "linear_receivers",
    "baselines": "closed_forms local_mmse",
    "unfolded": "controller evidence features general_features layer starts unrolling",
}
TWINNED: dict[str, tuple[str, ...]] = {
    **{f"{top}.{name}": () for top, names in WHOLE_MODULES.items() for name in names.split()},
    "problem.channels": ("link_gains",),
    "problem.snr": ("suits_single_precision",),
    "engine.backend": ("_advance",),
    "unfolded.model": ("unroll", "start_of"),
    "unfolded.schedule": ("ScheduledLayer",),
}
"""The functions and classes of each module that the C++ repeats. None named means all."""


class _Places:
    """Some names in some namespaces, with what they held at import."""

    def __init__(self) -> None:
        self.namespaces: list[Mapping[str, Any]] = []
        self.names: list[str] = []
        self.originals: list[Any] = []

    def add(self, namespace: Mapping[str, Any], name: str) -> None:
        self.namespaces.append(namespace)
        self.names.append(name)
        self.originals.append(namespace[name])

    def replaced(self) -> str | None:
        if (found := list(map(getitem, self.namespaces, self.names))) == self.originals:
            return None
        original = next(x for x, now in zip(self.originals, found, strict=True) if now is not x)
        return f"{original.__module__}.{original.__qualname__} has been replaced"


class _Watched(ModuleType):
    """A module that tells of an assignment. Looking at all its names would slow a small solve."""

    was_assigned = False

    def __setattr__(self, name: str, value: Any) -> None:
        _Watched.was_assigned = True
        super().__setattr__(name, value)


_in_modules, _in_classes = _Places(), _Places()


def is_twinned(module: str, name: str) -> bool:
    """Whether the C++ repeats this function or class of a module, such as `iteration.step`."""
    return module in TWINNED and name in (TWINNED[module] or (name,))


def change() -> str | None:
    """What has been edited or replaced, if anything."""
    if _Watched.was_assigned:
        if replaced := _in_modules.replaced():
            return replaced
        _Watched.was_assigned = False
    return _in_classes.replaced() or edit()


def remember() -> None:
    """Note every name under which the package holds a twinned function, class or method."""
    prefix = f"{PACKAGE.name}."
    for module in [x for name, x in list(sys.modules.items()) if name.startswith(prefix)]:
        for name, value in vars(module).items():
            home = str(getattr(value, "__module__", "")) if callable(value) else ""
            if not is_twinned(home.removeprefix(prefix), getattr(value, "__name__", "")):
                continue
            _in_modules.add(vars(module), name)
            module.__class__ = _Watched
            if isinstance(value, type) and module.__name__ == home:
                methods = vars(value)
                for method in [key for key, part in methods.items() if _is_method(part)]:
                    _in_classes.add(methods, method)


def _is_method(value: Any) -> bool:
    """Those that Python adds to a named tuple or a dataclass are left out."""
    function = getattr(value, "__func__", value)
    return isinstance(function, FunctionType) and str(PACKAGE) in function.__code__.co_filename


@functools.cache
def edit() -> str | None:
    """The first twinned function or class whose source is not the recorded one."""
    for module, recorded in json.loads(RECORD.read_bytes()).items():
        if _digest(source := _source_of(module)) != recorded.pop("(file)"):
            found = _digests(module, source)
            if edited := [name for name in recorded if found.get(name) != recorded[name]]:
                return f"{PACKAGE.name}.{module}.{edited[0]} has been edited"
    return None


def record() -> dict[str, dict[str, str]]:
    """The contents of twins.json for today's source. A file's own digest only saves parsing it."""
    sources = {module: _source_of(module) for module in sorted(TWINNED)}
    return {name: {"(file)": _digest(x)} | _digests(name, x) for name, x in sources.items()}


def _source_of(module: str) -> bytes:
    return PACKAGE.joinpath(*module.split(".")).with_suffix(".py").read_bytes()


def _digests(module: str, source: bytes) -> dict[str, str]:
    parts = [x for x in ast.parse(source).body if isinstance(x, ast.FunctionDef | ast.ClassDef)]
    twins = [x for x in parts if is_twinned(module, x.name)]
    return {x.name: _digest(" ".join(_words(x)).encode()) for x in twins}


def _words(node: Any) -> Iterator[str]:
    """Code without its comments, docstrings and layout. `ast.dump` differs between Pythons."""
    if isinstance(node, list):
        for each in node:
            yield from _words(each)
    elif not isinstance(node, ast.AST):
        yield ascii(node)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        yield f"{type(node).__name__}("
        for name, value in ast.iter_fields(node):
            if value is not None and value != []:
                yield name
                yield from _words(value)
        yield ")"


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:12]
