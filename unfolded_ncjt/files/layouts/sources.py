"""Finding an array that an option names: a variable, files, or FILE:VARIABLE."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ...support.checks import InputError
from ..containers.container import Container
from ..containers.detection import open_container
from ..containers.lookup import listing, matches
from ..containers.paths import expand_paths, is_source, split_source
from .finding import Request, find_channels
from .found import FoundChannels, SideValues
from .options import ImportOptions
from .stacking import stack_files


def names_a_variable(value: Any, beside: Sequence[Container]) -> bool:
    """Whether an option names a variable in the files `beside`, which hold the channels."""
    return isinstance(value, str) and bool(beside) and bool(matches(beside[0], value))


def open_source(
    name: str, value: Any, beside: Sequence[Container], files: ExitStack
) -> tuple[list[Container], str | None]:
    """The files, opened in `files`, and the variable that the option `name` points to."""
    if names_a_variable(value, beside):
        return list(beside), value
    given, variable = split_source(value)
    paths = expand_paths(given)
    if isinstance(value, str) and not paths[0].exists():
        reason = f"{name} is {value!r}, but there is no such file"
        if beside:
            everything = listing(beside[0], beside[0].variables)
            reason += f", and {beside[0].path} has no variable {value!r}; it has {everything}"
        raise InputError(reason)
    return [files.enter_context(open_container(path)) for path in paths], variable


def find_array(
    containers: list[Container], request: Request, imag: Any, files: ExitStack
) -> FoundChannels:
    """Find an array as channels are found, and join its files."""
    parts = find_channels(containers, request, imag, files)
    if len(parts) == 1:
        return parts[0]
    joined = stack_files(parts, request.layout, {})
    axes = {part.channels.axes for part in parts}
    if len(axes) > 1:
        raise InputError(f"the tables of {request.role} differ in the axes that they name")
    return replace(joined, channels=replace(joined.channels, axes=axes.pop()))


def with_sources_found(
    options: ImportOptions, layout: str | None, beside: Sequence[Container], files: ExitStack
) -> ImportOptions:
    """Replace each side input that names its source by what is found there.

    That is a `FoundChannels` for the true channels, and otherwise `SideValues`. A plain variable of
    the files `beside` is left as it is, since it is found with the channels.
    """
    found: dict[str, Any] = {}
    names_truth = is_source(options.side_inputs.get("true_channels"))
    if options.true_channels_imag is not None and not names_truth:
        raise InputError("true_channels_imag needs true_channels, the name of the real part")
    for name, value in options.side_inputs.items():
        is_truth = name == "true_channels"
        imag = options.true_channels_imag if is_truth else None
        if not is_source(value) or (imag is None and names_a_variable(value, beside)):
            continue
        containers, variable = open_source(name, value, beside, files)
        own_layout = options.layouts.get(name, layout) if is_truth else None
        array = find_array(containers, Request(own_layout, variable, role=name), imag, files)
        source = array.channels
        if is_truth:
            found[name] = array
        else:
            found[name] = SideValues(
                source.read(), "file", array.from_matlab, source.axes, source=source
            )
    return replace(options, side_inputs=options.side_inputs | found)
