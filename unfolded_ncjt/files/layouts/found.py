"""The channels and side inputs that were found in a file, before a layout is applied."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from ..containers.variable import Variable


@dataclass(frozen=True)
class FoundChannels:
    """Channels in the axis order of their file or array, with what is stored next to them.

    Attributes:
        channels: the channels, which may not have been read yet.
        stored: the side inputs that were found by their own names, such as `weights`. Where one is
            a cell array, its axes are the leading axes of the channels.
        named: the side inputs whose variables an option named.
        from_matlab: whether trailing axes of size 1 may be missing.
        name: the name of the channels' variable, if there is one.
        imag_candidate: another variable that could be their imaginary part.
        lengths: the length of the first axis in each file, if files were concatenated along it.
        files: the number of files that were joined, in either way.
    """

    channels: Variable
    stored: dict[str, Variable] = field(default_factory=dict)
    named: dict[str, Variable] = field(default_factory=dict)
    from_matlab: bool = False
    name: str = ""
    imag_candidate: str | None = None
    lengths: tuple[int, ...] = ()
    files: int = 1


class SideValues(NamedTuple):
    """A side input as it was given, before it has the axes of `Problem`.

    Attributes:
        values: an array or cells, or whatever an option held.
        origin: "option" for values that were passed, "stored" for a variable that was found by its
            own name, "problem file" for the same in one of those, "named" for a variable that an
            option named, and "file" for a file of its own.
        from_matlab: whether trailing axes of size 1 may be missing.
        axes: the names of the axes of the array, or of each cell, if its file gives them.
        with_parts: whether it was stored with channels that are in cells, structs or several files.
        source: the variable that it was read from, if any.
    """

    values: Any
    origin: Literal["option", "stored", "problem file", "named", "file"]
    from_matlab: bool = False
    axes: tuple[str, ...] | None = None
    with_parts: bool = False
    source: Variable | None = None
