"""Finding the channels, their imaginary part and their side inputs in open files."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from ...support.checks import InputError, warn
from ..containers.container import Container
from ..containers.detection import open_container
from ..containers.lookup import is_pattern, matches, require_matches
from ..containers.paths import Paths, expand_paths, split_source
from ..containers.variable import Place, Variable, cell_array, complex_from_parts
from .candidates import candidates, only_candidate
from .found import FoundChannels
from .named_axes import in_order_of, require_one_order
from .plausibility import refuse_impulse_response
from .presets import layout_groups
from .side_inputs import (
    flag_of,
    quantity_of,
    side_input_names,
    side_inputs_elsewhere,
    unread_antenna_limits,
)
from .stacking import joined, stack_matches


@dataclass(frozen=True)
class Request:
    """What the user asked to be read from each file.

    Attributes:
        layout: the axis names or the preset, if given.
        variable: the name or pattern of the channels, if given.
        named: the name or pattern of each side input that an option named.
        given: the side inputs that options give, in whatever way.
        role: what the array is, such as "precoders". Only channels have side inputs.
    """

    layout: str | None
    variable: str | None
    named: dict[str, str] = field(default_factory=dict)
    given: frozenset[str] = frozenset()
    role: str = "channels"


def find_channels(
    containers: list[Container], request: Request, imag: Paths | None, files: ExitStack
) -> list[FoundChannels]:
    """Find the channels of each file.

    `imag` names the variables with the imaginary part, or else files or FILE:VARIABLE.
    Those are opened in `files`.
    """
    if imag is None or (isinstance(imag, str) and matches(containers[0], imag)):
        return [_in_file(container, request, imag) for container in containers]
    imag, variable = split_source(imag)
    others = _imaginary_files(containers, imag, files)
    return [
        _in_two_files(*pair, request, variable) for pair in zip(containers, others, strict=True)
    ]


def _imaginary_files(containers: list[Container], imag: Paths, files: ExitStack) -> list[Container]:
    paths = expand_paths(imag)
    if isinstance(imag, str) and not paths[0].exists() and len(containers[0].variables) > 1:
        require_matches(containers[0], imag)
    others = [files.enter_context(open_container(path)) for path in paths]
    _require_pairs([str(c.path) for c in containers], [str(c.path) for c in others])
    return others


def _in_two_files(
    real: Container, imag: Container, request: Request, variable: str | None
) -> FoundChannels:
    require_one_order([real, imag])
    found = _in_file(real, request, None)
    shares_name = request.variable is not None and matches(imag, request.variable)
    variable = variable or (request.variable if shares_name else None)
    other = _in_file(imag, replace(request, variable=variable, named={}), None)
    return replace(found, channels=_as_complex(found.channels, other.channels), imag_candidate=None)


def _in_file(container: Container, request: Request, imag: str | None) -> FoundChannels:
    """Find the channels in one file, where `imag` can only name variables."""
    named = {key: require_matches(container, text) for key, text in request.named.items()}
    imag_names = [] if imag is None else require_matches(container, imag)
    taken = {name for names in (*named.values(), imag_names) for name in names}
    text = request.variable
    if text is None and imag is not None and request.role == "channels":
        raise InputError("imag needs variable, the name of the real part")
    if text is None:
        usual = [request.role, "channels"] if request.role == "true_channels" else [request.role]
        text = next((name for name in usual if name in container.variables), None)
        text = text or only_candidate(container, request.layout, taken, request.role)
    names = require_matches(container, text)
    by_pattern = is_pattern(text) and text not in container.variables
    if by_pattern:
        names = [name for name in names if name not in taken] or names
    if imag_names:
        _require_pairs(names, imag_names)
    parts = [
        _in_variable(container, *pair, taken, request) for pair in zip_longest(names, imag_names)
    ]
    if request.role == "channels":
        for key, name in side_inputs_elsewhere(container, names[0]).items():
            if quantity_of(key) not in request.given and name not in taken:
                warn(
                    f"{name} in {container.path} is not stored with the channels, and is ignored; "
                    f"to use it, give {flag_of(key)} {name}"
                )
        for key, name in unread_antenna_limits(container).items():
            if quantity_of(key) not in request.given and name not in (*taken, *names):
                warn(
                    f"{name} in {container.path} is ignored, as antenna limits are read only on "
                    f"request; to use it, give {flag_of(key)} {name}"
                )
    if parts[0].channels.axes is not None and request.layout is not None:
        groups = layout_groups(request.layout)
        return FoundChannels(in_order_of(parts[0].channels, groups, str(container.path)))
    shape = parts[0].channels.shape
    if container.format == "text" and shape[1:] == (1,):
        # As in MATLAB, a column may count as one axis or as two.
        return FoundChannels(parts[0].channels, from_matlab=True)
    if request.layout in ("sionna", "sionna-rt"):
        refuse_impulse_response(container, shape)
    # A single match that has all axes of the layout needs no axis for the matches.
    has_all_axes = len(shape) == len(layout_groups(request.layout)) and shape[1:] != (1,)
    is_whole = has_all_axes or request.role == "precoders"
    stacked = by_pattern and (len(parts) > 1 or not is_whole)
    found = stack_matches(parts) if stacked else parts[0]
    inputs = {key: _named_input(container, request.named[key], named[key]) for key in named}
    return replace(found, named=inputs, name=text)


def _named_input(container: Container, text: str, names: list[str]) -> Variable:
    """The side input that an option names with `text`. A pattern gives a cell for each match."""
    variables = [container.numeric(name) for name in names]
    if not is_pattern(text):
        return variables[0]
    return joined(variables, [variable.read() for variable in variables])


def _in_variable(
    container: Container, name: str, imag: str | None, taken: set[str], request: Request
) -> FoundChannels:
    """The channels in the variable `name`, with the side inputs that are stored next to it."""
    channels, imag_candidate = container.numeric(name), None
    if imag is not None:
        channels = _as_complex(channels, container.numeric(imag))
    elif channels.kind == "real":
        alike = [
            other
            for other in candidates(container, {*taken, name})
            if str(container.variables[other]) == str(channels)
        ]
        imag_candidate = alike[0] if len(alike) == 1 else None
    stored = {}
    beside = side_input_names(container, name) if request.role == "channels" else {}
    for key, full_name in beside.items():
        if quantity_of(key) in request.given:
            continue
        if (variable := container.variables[full_name]).has_numbers:
            stored[key] = container.numeric(full_name)
        else:
            warn(f"{full_name} in {container.path} is ignored, as it is {variable}")
    return FoundChannels(channels, stored, {}, container.format == "mat", name, imag_candidate)


def _require_pairs(real: list[str], imag: list[str]) -> None:
    """Refuse real and imaginary parts whose names differ in count or in their numbering."""

    def varying_numbers(names: list[str]) -> list[tuple[int, ...]]:
        numbers = [[int(n) for n in re.findall(r"\d+", name)] for name in names]
        return [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]

    if len(real) != len(imag) or varying_numbers(real) != varying_numbers(imag):
        raise InputError(
            f"the real parts ({', '.join(real[:9])}) and the imaginary parts "
            f"({', '.join(imag[:9])}) do not pair up"
        )


def _as_complex(real: Variable, imag: Variable) -> Variable:
    """Combine two real variables into one complex variable, which is read on demand."""
    alike = (real.shape, real.form) == (imag.shape, imag.form)
    transposed = real.dimensions != imag.dimensions and {*real.dimensions} == {*imag.dimensions}
    if not alike or transposed or "complex" in (real.kind, imag.kind):
        raise InputError(
            f"{real.title} and {imag.title} must be real arrays of one shape, not {real} and {imag}"
        )

    def called(place: Place) -> str:
        return " with ".join(part.called(place) for part in (real, imag) if part.called)

    if real.form == "cell":
        pairs = zip(_cells_of(real), _cells_of(imag), strict=True)
        cells = cell_array([_as_complex(*pair).read() for pair in pairs])
        return replace(Variable.from_array(cells.reshape(real.shape)), called=called)
    whole = Variable(
        real.shape,
        "complex",
        lambda: complex_from_parts(real.read(), imag.read()),
        dimensions=real.dimensions,
        called=called,
    )
    of_real, of_imag = real.load_slice, imag.load_slice
    if of_real is None or of_imag is None:
        return whole
    return replace(whole, load_slice=lambda part: complex_from_parts(of_real(part), of_imag(part)))


def _cells_of(variable: Variable) -> Iterator[Variable]:
    def called(index: tuple[int, ...], place: Place) -> str:
        assert variable.called is not None
        return variable.called((index, *place))

    for index, cell in np.ndenumerate(variable.read()):
        yield replace(Variable.from_array(cell), called=partial(called, index))
