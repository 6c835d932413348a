"""The channels and side inputs that were found in a file, before a layout is applied."""

from dataclasses import dataclass, field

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
    """

    channels: Variable
    stored: dict[str, Variable] = field(default_factory=dict)
    named: dict[str, Variable] = field(default_factory=dict)
    from_matlab: bool = False
    name: str = ""
    imag_candidate: str | None = None
