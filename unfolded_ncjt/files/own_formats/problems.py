"""Problem files, whose keys are the arguments of `Problem`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ...problem.channels import checked_channels
from ...problem.problem import (
    ESTIMATE_FIELDS,
    PER_NETWORK_FIELDS,
    SAMPLE_OPTIONS,
    Problem,
    groups_of,
    require_problem,
    stated_fields,
)
from ...support.atomic import PathLike
from ...support.checks import InputError, warn
from ..containers.container import Container
from ..containers.lookup import require_matches
from ..containers.paths import Paths
from ..containers.variable import Variable, to_numpy
from ..layouts.axes import LINK_AXES
from ..layouts.culprits import naming_entries, naming_source
from ..layouts.found import FoundChannels, SideValues
from ..layouts.importing import true_channel_reader
from ..layouts.options import ImportOptions, arrange_side_inputs, build_problem, side_sources
from ..layouts.plausibility import warn_if_real
from ..layouts.presets import Preset
from ..layouts.sampling import sampling_of
from ..layouts.side_inputs import (
    ANTENNA_COUNTS,
    ON_REQUEST,
    ON_REQUEST_VERSION,
    flag_of,
    quantity_of,
    stored_names,
)
from ..layouts.slicing import ChannelReader
from .storage import checked_version, read_fields, read_scalar, write_fields

LAYOUT = ("batch", *LINK_AXES)
SAMPLES_LAYOUT = ("batch", "subcarrier", *LINK_AXES)
PROBLEM_VERSION = SAMPLES_VERSION = 4
"""Version 2 adds `ESTIMATE_FIELDS`, 3 those `ON_REQUEST`, and 4 samples and `SAMPLE_OPTIONS`."""


def save_problem(problem: Problem, path: PathLike) -> None:
    """Write a problem file, which `load_problem` and the commands read without a layout.

    The keys of the file are the arguments of `Problem`, and `format_version`. The oldest version
    that can hold the problem is written. Version 2 adds `error_power` and `true_channels`, and
    version 3 adds `coherent` and `max_antenna_power`. Version 4 has channels of six axes, and adds
    `subband` and `bound`. Each of those keys is left out where it is not used. A `.mat` file also
    has the key `batched`, which says whether there is a B axis, since MATLAB does not keep the
    number of axes.

    Args:
        problem: The problem to write, on any device.
        path: The file, whose name must end in `.npz` or `.mat`. A file of that name is replaced
            only once the new one is complete.

    Raises:
        InputError: If the file cannot be written or has another suffix, or if an array takes
            2 GiB or more in a `.mat` file.
    """
    require_problem(problem)
    arrays = {name: to_numpy(field) for name, field in stated_fields(problem).items()}
    added_in = dict.fromkeys(ESTIMATE_FIELDS, 2) | dict.fromkeys(ON_REQUEST, ON_REQUEST_VERSION)
    added_in["channels"] = SAMPLES_VERSION if problem.channels.ndim == 6 else 1
    write_fields(path, arrays, max(added_in.get(name, 1) for name in arrays), problem.batched)


def is_problem_file(container: Container, variable: str | None, imag: Paths | None) -> bool:
    """Whether the file is a problem file, which needs no layout.

    A solution file, or a problem file from a later release, is refused.
    """
    names = container.variables
    if "precoders" in names and "wsr" in names and variable is None:
        raise InputError(f"{container.path} is a solution, not a problem")
    if "channels" not in names or variable not in (None, "channels") or imag is not None:
        return False
    if "format_version" in names:
        checked_version(container, PROBLEM_VERSION)
    return "format_version" in names or container.format == "npz"


def read_problem(container: Container, options: ImportOptions, named: dict[str, str]) -> Problem:
    """Read a problem file. `named` maps side inputs to the variables that options named."""
    names, keys = container.variables, ("channels", *stored_names(container))
    version = checked_version(container, PROBLEM_VERSION) if "format_version" in names else 0
    has_samples = version >= SAMPLES_VERSION
    stored = read_fields(container, [name for name in keys if name in names], has_samples)
    if has_samples:
        keys, options = (*keys, *SAMPLE_OPTIONS), _with_stored_options(container, options)
    channels, from_matlab = stored.pop("channels"), container.format == "mat"
    taken = {key: require_matches(container, text)[0] for key, text in named.items()}
    known = (*keys, "format_version", "batched", *taken.values())
    if extra := [name for name in names if name not in known]:
        # A key such as `noise` or `weight` would otherwise be ignored in silence.
        usable = [name for name in extra if quantity_of(name) in set(ON_REQUEST) - options.given]
        warn(
            f"{container.path} has keys that are ignored: {', '.join(extra)}. Known: "
            + ", ".join(name for name in keys if name == quantity_of(name))
            + "".join(f". To use {name}, give {flag_of(name)} {name}" for name in usable)
        )
    stored = {name: x for name, x in stored.items() if quantity_of(name) not in options.given}
    stored |= {key: container.read(name) for key, name in taken.items()}
    if channels.ndim not in (4, 5, 6) or channels.size == 0 or channels.dtype.kind not in "biufc":
        with naming_source(container.numeric("channels")):
            checked_channels(channels)  # raises the error that `Problem` would
    _require_stated_samples(container, channels.shape, options)
    layout = SAMPLES_LAYOUT if channels.ndim == 6 else LAYOUT[-channels.ndim :]
    variable = replace(Variable.from_array(channels), load_slice=channels.__getitem__)  # no copy
    reader = ChannelReader(variable, channels, [(name,) for name in layout], {}, from_matlab)
    sides = {
        name: SideValues(
            x, "problem file", from_matlab, source=container.numeric(taken.get(name, name))
        )
        for name, x in stored.items()
    }
    sampling = sampling_of(reader.axes, options.keeps_subcarriers, options.bound)
    arguments = arrange_side_inputs(sides, options, reader.axes, Preset(), sampling=sampling)
    variables = {name: Variable.from_array(values) for name, values in stored.items()}
    here = FoundChannels(variable, variables, from_matlab=from_matlab)
    if truth := true_channel_reader(here, " ".join(layout), replace(options, sizes=None), reader):
        arguments["true_channels"] = truth.read(0, truth.shape[0]).channels.reshape(channels.shape)
    with naming_entries(
        side_sources(sides, options) | {"channels": [container.numeric("channels")]}
    ):
        problem = build_problem(channels, options, arguments, Preset(), sampling)
    if "format_version" not in names:
        warn_if_real(channels, "was their imaginary part lost?")
    found = dict(zip(LAYOUT, problem.shape, strict=True)) | {"subcarrier": problem.samples}
    for name, size in (options.sizes or {}).items():
        if found.get(name, 1) != size:
            raise InputError(f"{name} is given the size {size}, but the file has {found.get(name)}")
    return problem


def _with_stored_options(container: Container, options: ImportOptions) -> ImportOptions:
    """The options for a file with samples, whose `subband` and `bound` hold unless given."""
    changes: dict[str, Any] = {"wideband": True}
    for name in SAMPLE_OPTIONS:
        if name in container.variables and getattr(options, name) is None:
            changes[name] = read_scalar(container, name)
    try:
        return replace(options, **changes)
    except InputError as error:
        raise InputError(f"in {container.path}: {error}") from None


def _require_stated_samples(
    container: Container, shape: tuple[int, ...], options: ImportOptions
) -> None:
    """Refuse six axes unless the file's version or an option says that they hold samples."""
    if len(shape) == 6 and not options.keeps_subcarriers:
        raise InputError(
            f"channels in {container.path} has shape {list(shape)}, and the order of six axes is "
            "never guessed. If it is [B, F, I, K, N, M], with F subcarriers or draws of each "
            "network, give --wideband. Otherwise name the axes in the file's order, as in "
            '--layout "batch ap ue ue_ant ap_ant subcarrier"'
        )


def concatenate_problems(problems: list[Problem], paths: list[Path]) -> Problem:
    """Join the networks of several problem files, one file after another."""
    if len(problems) == 1:
        return problems[0]
    first, *others = fields = [stated_fields(problem.as_batch()) for problem in problems]
    for path, problem, other in zip(paths[1:], problems[1:], others, strict=True):
        for name in SAMPLE_OPTIONS:
            if other.get(name) != first.get(name):
                raise InputError(
                    f"{path} has another {name} than {paths[0]}; give --{name} to set it for all"
                )
        if other["channels"].shape[1:] != first["channels"].shape[1:]:
            raise InputError(
                f"{path} has other sizes than {paths[0]}: its channels have shape "
                f"{list(problem.channels.shape)}, against {list(problems[0].channels.shape)}"
            )
        unequal = {name for name in ANTENNA_COUNTS if not first[name].equal(other[name])}
        if differing := sorted(unequal | (other.keys() ^ first.keys())):
            raise InputError(f"{path} has other fields than {paths[0]}: see {differing[0]}")
        if not groups_of(problem).of_aps.equal(groups_of(problems[0]).of_aps):
            raise InputError(
                f"{path} has other coherent groups than {paths[0]}; give --coherent to set them "
                "for all"
            )
    per_network = [name for name in PER_NETWORK_FIELDS if name in first]
    first.update({name: torch.cat([f[name] for f in fields]) for name in per_network})
    return Problem(**first)
