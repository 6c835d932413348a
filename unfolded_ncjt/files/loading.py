"""Opening a user's files, or ours, as a problem."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from ..core.problem import ESTIMATE_FIELDS, FIELDS, PER_NETWORK_FIELDS, Problem, stated_fields
from ..support.checks import InputError, require_count, warn
from .containers.detection import Container, open_container
from .containers.lookup import matches, only_candidate, required_matches
from .layouts.axes import parse, rank, shape_text
from .layouts.finding import Paths, Request, gather, paths_of
from .layouts.importing import Imported, preset_of
from .layouts.options import ImportOptions, complete
from .layouts.plausibility import warn_if_real
from .layouts.presets import PRESETS, Preset
from .layouts.side_inputs import column_to_row
from .layouts.slicing import outline
from .own_formats.solutions import PROBLEM_VERSION, check_version, own_fields

NAMEABLE = (*ESTIMATE_FIELDS, "serving")
"""The options that may be the name of a variable."""
EXAMPLE_AXES = ("batch", "ap", "ue", "ue_ant", "ap_ant", "time", "subcarrier")


class Source(Protocol):
    """Networks in files that are open."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(B, I, K, N, M) of all."""

    def read(self, first: int, end: int) -> Problem:
        """The networks from `first` to before `end`."""


class Loaded(NamedTuple):
    """A `Source` that is in memory."""

    problem: Problem

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    def read(self, first: int, end: int) -> Problem:
        return self.problem if end - first == len(self.problem) else self.problem[first:end]


def load_problem(
    path: Paths,
    layout: str | None = None,
    *,
    variable: str | None = None,
    imag: Paths | None = None,
    networks: int | slice | None = None,
    **options: Any,
) -> Problem:
    """Read a problem from .npy, .npz, .mat, HDF5, .pt or text files.

    Args:
        path: the file. Several, as a list or a pattern, stack along the layout's first axis.
        layout: axis names or a preset. Only a native problem file can do without.
        variable: the array to read, where there are several.
        imag: the variable or the file with the imaginary part, where it is separate.
        networks: only the first so many, or a slice. Of a .npy or HDF5 file no more is read.
        **options: those of `import_channels`. They override what the file holds.
            `true_channels`, `error_power` and `serving` may also name variables, and `serving`
            a file.
    """
    if not isinstance(networks, slice | None):
        require_count("networks", networks, 1)
    with open_problem(path, layout, variable=variable, imag=imag, **options) as source:
        wanted = range(source.shape[0])[
            networks if isinstance(networks, slice) else slice(networks)
        ]
        if not wanted or wanted.step != 1:
            raise InputError(
                f"networks is {networks}, but it must be a run of the {source.shape[0]} there are"
            )
        problem = source.read(wanted.start, wanted.stop)
    return problem if networks is None else problem.as_batch()


@contextmanager
def open_problem(
    path: Paths,
    layout: str | None = None,
    *,
    variable: str | None = None,
    imag: Paths | None = None,
    **options: Any,
) -> Iterator[Source]:
    """`load_problem`, with the networks yet to be read."""
    with ExitStack() as files:
        ImportOptions.of(options)
        containers = [files.enter_context(open_container(each)) for each in paths_of(path)]
        if _is_file(options.get("serving"), containers[0]):
            options["serving"] = _mask_in(Path(options["serving"]))
        named = {name: options.pop(name) for name in NAMEABLE if isinstance(options.get(name), str)}
        checked = ImportOptions.of(options)
        native = [_is_native(container, variable, imag) for container in containers]
        if layout is None and all(native):
            yield Loaded(_joined([_native(each, checked, named) for each in containers]))
            return
        groups = [] if layout is None else parse(preset_of(layout).layout)
        request = Request(layout, groups, variable, named, checked.sizes or {})
        found = gather(containers, request, imag, files)
        if layout is None:
            raise _no_layout(containers, outline(found.channels))
        yield Imported(found, layout, checked)


def _is_file(value: Any, container: Container) -> bool:
    if isinstance(value, str):
        return not matches(container, value) and Path(value).is_file()
    return isinstance(value, Path)


def _mask_in(path: Path) -> Any:
    with open_container(path) as container:
        has_mask = "serving" in container.variables
        return container.read("serving" if has_mask else only_candidate(container, None, ()))


def _is_native(container: Container, variable: str | None, imag: Paths | None) -> bool:
    """Whether the file needs no layout. One of ours from a later release is refused."""
    names = container.variables
    if "precoders" in names and "wsr" in names and variable is None:
        raise InputError(f"{container.path} is a solution, not a problem")
    if "channels" not in names or variable not in (None, "channels") or imag is not None:
        return False
    if "format_version" in names:
        check_version(container, PROBLEM_VERSION)
    return "format_version" in names or container.format == "npz"


def _native(container: Container, options: ImportOptions, named: dict[str, str]) -> Problem:
    names = container.variables
    stored = own_fields(container, [name for name in FIELDS if name in names])
    channels = stored.pop("channels")
    taken = {key: required_matches(container, text)[0] for key, text in named.items()}
    read: dict[str, Any] = {key: container.read(name) for key, name in taken.items()}
    options = dataclasses.replace(options, **read)
    known = (*FIELDS, "format_version", "batched", *taken.values())
    if extra := ", ".join(name for name in names if name not in known):
        # A key such as `noise` or `weight` would otherwise be ignored in silence.
        warn(f"{container.path} has keys that are ignored: {extra}. Known: {', '.join(FIELDS)}")
    if container.format == "mat" and channels.ndim == 5:
        stored = {n: column_to_row(n, v, channels.shape, native=True) for n, v in stored.items()}
    problem = complete(channels, options, stored, Preset(""))
    if "format_version" not in names:
        warn_if_real(channels, "was their imaginary part lost?")
    found = dict(zip(EXAMPLE_AXES, problem.shape, strict=False))
    for name, size in (options.sizes or {}).items():
        if found.get(name, 1) != size:
            raise InputError(f"{name} is given the size {size}, but the file has {found.get(name)}")
    return problem


def _joined(problems: list[Problem]) -> Problem:
    """The networks of several native files, one file after another."""
    if len(problems) == 1:
        return problems[0]
    first, *others = fields = [stated_fields(problem.as_batch()) for problem in problems]
    for number, other in enumerate(others, 2):
        alike = (
            other.keys() == first.keys() and problems[number - 1].shape[1:] == problems[0].shape[1:]
        )
        if not alike or any(not first[n].equal(other[n]) for n in ("ap_antennas", "ue_antennas")):
            raise InputError(f"file {number} has other sizes or fields than the first")
    per_network = [name for name in PER_NETWORK_FIELDS if name in first]
    return Problem(**first | {name: torch.cat([f[name] for f in fields]) for name in per_network})


def _no_layout(containers: list[Container], array: np.ndarray[Any, Any]) -> InputError:
    example = " ".join(EXAMPLE_AXES[: rank(array)])
    if array.dtype == object:
        example = "ap ue ue_ant ap_ant"
    holder = f"{containers[0].path} holds" if len(containers) == 1 else "the files hold"
    return InputError(
        f"{holder} an array of shape {shape_text(array)}, and its axis order is never guessed. "
        f'Name the axes in the file\'s order, as in --layout "{example}", or give a preset: '
        f"{', '.join(PRESETS)}"
    )
