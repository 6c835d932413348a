"""Opening a user's files, or ours, as a problem."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.problem import ESTIMATE_FIELDS, Problem
from ..support.checks import InputError, require_count
from .containers.container import Container
from .containers.detection import open_container
from .containers.paths import Paths, expand_paths
from .layouts.axes import rank, shape_text
from .layouts.finding import Request, find_channels
from .layouts.importing import ProblemReader
from .layouts.options import ImportOptions
from .layouts.presets import PRESETS, layout_groups
from .layouts.side_inputs import names_a_file, read_mask
from .layouts.stacking import stack_files
from .own_formats.problems import concatenate_problems, is_problem_file, read_problem

NAMEABLE = (*ESTIMATE_FIELDS, "serving")
"""The options that may be the name of a variable."""
EXAMPLE_AXES = ("batch", "ap", "ue", "ue_ant", "ap_ant", "time", "subcarrier")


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
    with open_problem(path, layout, variable=variable, imag=imag, **options) as (shape, read):
        wanted = range(shape[0])[networks if isinstance(networks, slice) else slice(networks)]
        if not wanted or wanted.step != 1:
            raise InputError(
                f"networks is {networks}, but it must be a run of the {shape[0]} there are"
            )
        problem = read(wanted.start, wanted.stop)
    return problem if networks is None else problem.as_batch()


@contextmanager
def open_problem(
    path: Paths,
    layout: str | None = None,
    *,
    variable: str | None = None,
    imag: Paths | None = None,
    **options: Any,
) -> Iterator[tuple[tuple[int, ...], Callable[[int, int], Problem]]]:
    """Open files as `load_problem` does, and leave it to the caller which networks are read.

    This yields the shape (B, I, K, N, M) of the whole, and a function `read(first, end)` that gives
    the networks from `first` to before `end`.
    """
    ImportOptions.of(options)  # a mistake in them is reported before any file is opened
    with ExitStack() as files:
        containers = [files.enter_context(open_container(each)) for each in expand_paths(path)]
        if names_a_file(options.get("serving"), containers[0]):
            options["serving"] = read_mask(Path(options["serving"]))
        named = {name: options.pop(name) for name in NAMEABLE if isinstance(options.get(name), str)}
        checked = ImportOptions.of(options)
        ours = [is_problem_file(container, variable, imag) for container in containers]
        if layout is None and all(ours):
            whole = concatenate_problems([read_problem(c, checked, named) for c in containers])

            def read(first: int, end: int) -> Problem:
                return whole if end - first == len(whole) else whole[first:end]

            yield whole.shape, read
            return
        layout_groups(layout)  # a mistake in the layout is reported before one in the variables
        parts = find_channels(containers, Request(layout, variable, named), imag, files)
        found = parts[0] if len(parts) == 1 else stack_files(parts, layout, checked.sizes or {})
        if layout is None:
            raise _missing_layout_error(containers, found.channels.outline())
        reader = ProblemReader(found, layout, checked)
        yield reader.shape, reader.read


def _missing_layout_error(containers: list[Container], array: np.ndarray[Any, Any]) -> InputError:
    example = " ".join(EXAMPLE_AXES[: rank(array)])
    if array.dtype == object:
        example = "ap ue ue_ant ap_ant"
    holder = f"{containers[0].path} holds" if len(containers) == 1 else "the files hold"
    return InputError(
        f"{holder} an array of shape {shape_text(array)}, and its axis order is never guessed. "
        f'Name the axes in the file\'s order, as in --layout "{example}", or give a preset: '
        f"{', '.join(PRESETS)}"
    )
