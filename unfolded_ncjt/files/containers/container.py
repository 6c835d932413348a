"""An open file as a set of named arrays."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...support.checks import InputError
from ...support.damage import reporting_damage
from ...support.memory import require_memory
from .variable import NUMERIC_KINDS, Place, Slices, Variable, subscript


@dataclass(frozen=True)
class Container:
    """The variables of an open file.

    Attributes:
        path: the file.
        format: "npy", "npz", "mat", "hdf5", "netcdf", "pt" or "text". Whatever MATLAB or Octave
            wrote is "mat", their HDF5 files included.
        variables: every array by its full name, such as "ue.H" or "drop1/H".
    """

    path: Path
    format: str
    variables: dict[str, Variable]

    @property
    def separator(self) -> str:
        """What stands between a struct or a group and its fields."""
        return "." if self.format == "mat" else "/"

    def numeric(self, name: str) -> Variable:
        """The variable of that name, which must hold numbers.

        Reading the result checks the free memory first, and reports damage as an `InputError`.
        """
        variable = self.variables[name]
        if variable.kind not in NUMERIC_KINDS:
            pickled = variable.kind.startswith("pickled")
            advice = ", which is never loaded; save plain numeric arrays" if pickled else ""
            raise InputError(f"{name} in {self.path} is not numbers, but {variable}{advice}")
        load_slice = variable.load_slice and partial(self._read_slice, variable)
        load, called = partial(self.read, name), partial(self._called, name)
        return replace(variable, load=load, load_slice=load_slice, called=called)

    def _called(self, name: str, place: Place) -> str:
        called = self.variables[name].called
        if place and called:
            return f"{called(place)} in {self.path}"
        if self.format in ("npy", "text") and not place:
            return str(self.path)
        return f"{name}{''.join(subscript(index, False) for index in place)} in {self.path}"

    def read(self, name: str) -> NDArray[Any]:
        """Read one variable, after checking that there is memory for it."""
        variable = self.variables[name]
        if variable.load is None:
            self.numeric(name)  # raises the error that says what it is instead
        needed = variable.itemsize * math.prod(variable.shape)
        require_memory(f"reading {name} from {self.path}", needed)
        with reporting_damage(self.path):
            return variable.read()

    def _read_slice(self, variable: Variable, part: Slices) -> NDArray[Any]:
        assert variable.load_slice is not None
        with reporting_damage(self.path):
            return variable.load_slice(part)
