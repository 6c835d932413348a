"""Opening files as a problem, whether they are our own or another tool's."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from ..problem.problem import Problem
from ..support.checks import InputError, require_count
from .containers.container import Container
from .containers.detection import open_container
from .containers.paths import Paths, expand_paths
from .containers.variable import Variable
from .layouts.axes import Axes, rank, shape_text
from .layouts.finding import Request, find_channels
from .layouts.importing import ProblemReader
from .layouts.named_axes import layout_of_tables
from .layouts.options import ImportOptions
from .layouts.presets import PRESETS, layout_groups
from .layouts.sources import names_a_variable, with_sources_found
from .layouts.stacking import stack_files
from .own_formats.problems import concatenate_problems, is_problem_file, read_problem

EXAMPLE_AXES = ("batch", "ap", "ue", "ue_ant", "ap_ant", "time", "subcarrier")


class OpenProblem(NamedTuple):
    """Files of channels, from which networks can be read.

    Attributes:
        shape: (B, I, K, N, M) of the whole.
        read: `read(first, end)` gives the networks from `first` to before `end`.
        axes: the axes that the channels have in the files. Problem files give none.
        containers: the open files.
        samples: F, the samples of each network.
        reader: the reader of the channels' array. Problem files have none.
    """

    shape: tuple[int, ...]
    read: Callable[[int, int], Problem]
    axes: Axes
    containers: list[Container]
    samples: int = 1
    reader: ProblemReader | None = None


def load_problem(
    path: Paths,
    layout: str | None = None,
    *,
    variable: str | None = None,
    imag: Paths | None = None,
    networks: int | slice | None = None,
    **options: Any,
) -> Problem:
    """Read a `Problem` from one file or several.

    The formats are NumPy's `.npy` and `.npz`, MATLAB's `.mat` from v4 to v7.3, HDF5 (Octave's
    included), netCDF, torch's `.pt`, and tables in text. They are told apart by their contents,
    and nothing is unpickled.

    Variables that are named after the arguments of `Problem`, such as `weights`, are read too,
    unless an option overrides them. So are `noise_power_dbm` and `max_power_dbm`. They may be in
    the struct that holds the channels, as in `ue(k).weights`, or further out. The nearest is used.
    The exceptions are `coherent` and `max_antenna_power`, which are read by themselves only from a
    file of `save_problem`. Elsewhere an option must name the variable, as in `coherent="site"`.
    Only such a file gives `subband` and `bound` too, and the options of those names override them.

    Args:
        path: A file, a pattern such as `"drop*.mat"`, or a list of them. The matches of a pattern
            are taken in natural order, with 2 before 10. Several files are stacked along the
            first axis of the layout, or concatenated if each already has that axis. Problem files
            join their networks. Where `bound="hardening"` takes the batch for draws, each file that
            has a batch of its own is one network.
        layout: The axis names or the preset, as for `import_channels`. For a `.mat` file the order
            is the one that MATLAB shows. The axes of several files, of a pattern's matches, of
            cells and of struct arrays come first. An axis order is never guessed, so only a problem
            file needs no layout. That is a file from `save_problem`, or an `.npz` whose keys are
            arguments of `Problem`, of which only `channels` is required.
        variable: The name of the array that holds the channels. By default it is `channels`, or
            else the only array that could be the channels. If there are several, the error lists
            them. A name such as `"s.H"` goes through structs, struct arrays, cells of structs and
            HDF5 groups. A pattern with `*`, `?` or `[]` takes every match, in natural order.
        imag: The variables or the files that hold the imaginary part, if it is stored separately.
            Patterns are allowed, and their matches pair up with the real parts in order. Naming a
            variable here requires `variable` too.
        networks: A count, to read only the first networks, or a `slice` with step 1. By default
            all are read. From a single `.npy` or HDF5 file that holds a plain array, the other
            networks are not loaded, so the file may be larger than the memory. A network comes with
            all its samples.
        **options: The keyword arguments of `import_channels`. Here each side input may also be the
            name or pattern of a variable in the files of the channels.

    Returns:
        The problem, on the CPU. It has a B axis, unless it comes from one problem file that has
        none and `networks` is not given.

    Raises:
        InputError: If a file is missing, damaged or from a later release, if the channels cannot
            be identified or do not fit the layout, or if they do not fit in memory.
    """
    if not isinstance(networks, slice | None):
        require_count("networks", networks, 1)
    with open_problem(path, layout, variable=variable, imag=imag, **options) as opened:
        shape, read, *_ = opened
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
) -> Iterator[OpenProblem]:
    """Open files as `load_problem` does, and leave it to the caller which networks are read."""
    checked = ImportOptions.of(options)  # a mistake in them is reported before any file is opened
    with ExitStack() as files:
        containers = [files.enter_context(open_container(each)) for each in expand_paths(path)]
        sides = checked.side_inputs
        named = {name: text for name, text in sides.items() if names_a_variable(text, containers)}
        ours = [is_problem_file(container, variable, imag) for container in containers]
        if layout is None and all(ours):
            checked = with_sources_found(checked, None, containers, files)
            problems = [read_problem(container, checked, named) for container in containers]
            whole = concatenate_problems(problems, [container.path for container in containers])

            def read(first: int, end: int) -> Problem:
                return whole if end - first == len(whole) else whole[first:end]

            yield OpenProblem(whole.shape, read, (), containers, whole.samples)
            return
        layout = layout_of_tables(containers, layout)
        layout_groups(layout)  # a mistake in the layout is reported before one in the variables
        checked = with_sources_found(checked, layout, containers, files)
        request = Request(layout, variable, named, checked.given)
        parts = find_channels(containers, request, imag, files)
        found = parts[0] if len(parts) == 1 else stack_files(parts, layout, checked.sizes or {})
        if layout is None:
            raise _missing_layout_error(containers, found.channels)
        reader = ProblemReader(found, layout, checked)
        yield OpenProblem(
            reader.shape, reader.read, reader.channels.axes, containers, reader.samples, reader
        )


def _missing_layout_error(containers: list[Container], channels: Variable) -> InputError:
    array, names = channels.outline(), ", ".join(channels.dimensions)
    example = " ".join(EXAMPLE_AXES[: rank(array)])
    if array.dtype == object:
        example = "ap ue ue_ant ap_ant"
    holder = f"{containers[0].path} holds" if len(containers) == 1 else "the files hold"
    return InputError(
        f"{holder} an array of shape {shape_text(array)}{names and f' over ({names})'}, and its "
        "axis order is never guessed. "
        f'Name the axes in the file\'s order, as in --layout "{example}", or give a preset: '
        f"{', '.join(PRESETS)}"
    )
