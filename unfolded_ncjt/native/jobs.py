"""The structures that the library takes, which are read from its headers and filled by name."""

import ctypes
import functools
import re
from enum import IntEnum
from typing import Any

from torch import Tensor

from ..network.samples import Samples
from .build import SOURCES

Address = ctypes.c_void_p
NUMBERS: dict[str, Any] = {"Index": ctypes.c_int64, "double": ctypes.c_double}


class Task(IntEnum):
    """As in problem.hpp."""

    UNFOLD = 0
    CLOSED_FORM = 1
    SET_UP = 2
    LIFT = 3


FORMULAS = ("given", "eigenbeams", "ezf", "rzf", "local rzf", "local mmse")
STREAM_RULES = ("all", "even", "asked")
"""Both in the order of starts.hpp."""


class Structure(ctypes.Structure):
    """A C++ structure. A field that is not given is zero, and an unknown name is an error.

    A pointer takes None, a CPU tensor, or a structure or array of ctypes. `memory` keeps those
    alive, and a tensor that is not contiguous is read from a copy.
    """

    __slots__ = ("memory",)
    pointers: frozenset[str]

    def __init__(self, **fields: Any) -> None:
        self.memory = [*fields.values()]
        for name in self.pointers.intersection(fields):
            if isinstance(value := fields[name], Tensor):
                if not value.is_cpu:
                    raise RuntimeError(f"the native path was given a tensor on {value.device}")
                if value.is_conj() or value.is_neg() or not value.is_contiguous():
                    self.memory.append(value := value.resolve_conj().resolve_neg().contiguous())
                fields[name] = value.data_ptr()
            elif value is not None:
                fields[name] = ctypes.addressof(value)
        super().__init__(**fields)


@functools.cache
def _declarations() -> dict[str, str]:
    """The fields of each structure, which come before its first empty line."""
    text = "".join(header.read_text("utf-8") for header in SOURCES.rglob("*.hpp"))
    return dict(re.findall(r"^struct (\w+) \{\n((?: .*\n)*)", text, re.MULTILINE))


@functools.cache
def structure(name: str) -> Any:
    """The `Structure` that the headers declare under a name."""
    fields = []
    statements = re.sub(r"//.*|\bconst\b|(?<=\))\(.*\)", "", _declarations()[name])
    for kind, names in re.findall(r"(\w+)([^;]+);", statements):
        for star, field, length in re.findall(r"(\*?)\s*(\w+)(?:\[(\d+)\])?", names):
            one = Address if star else NUMBERS.get(kind) or structure(kind)
            fields.append((field, one * int(length) if length else one))
    pointers = frozenset(field for field, kind in fields if kind is Address)
    return type(name, (Structure,), {"__slots__": (), "_fields_": fields, "pointers": pointers})


@functools.lru_cache(maxsize=64)  # a job takes a copy
def sizes_of(shape: tuple[int, ...], samples: Samples, combs: int = 1, **others: int) -> Structure:
    """The `Sizes` of rows of this `shape`, whose samples are cut into so many `combs`."""
    rows, transmitters, ues, n, antennas = shape
    return structure("Sizes")(
        networks=rows // samples.total * combs,
        transmitters=transmitters,
        ues=ues,
        n=n,
        antennas=antennas,
        samples=samples.total,
        subband=samples.subband,
        hardening=samples.hardening,
        combs=combs,
        **others,
    )
