"""The table of side inputs, from which their options, flags and variable names all follow.

A side input is any argument of `Problem` other than the channels. To add one, enter it in
`SIDE_INPUTS`, and in `ON_REQUEST` too, since users' files may already have a variable of its name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.checks import InputError
from ..containers.container import Container
from .axes import LINK_AXES


@dataclass(frozen=True)
class SideInput:
    """What the reader knows of one side input.

    Attributes:
        axes: the axes that it has in a `Problem`, after B.
        meaning: what it is, for the help of its flag.
        default: its value if nothing gives it, for that help too.
        has_dbm: whether it may also be given in dBm, under its name with `_dbm`.
        replaced_by: another option that gives the same quantity.
    """

    axes: tuple[str, ...]
    meaning: str
    default: str
    has_dbm: bool = False
    replaced_by: str | None = None


SIDE_INPUTS = {
    "noise_power": SideInput(
        ("ue",),
        "each UE's noise power",
        "1e-12; a scenario's follows from --snr-db",
        True,
        "snr_db",
    ),
    "max_power": SideInput(("ap",), "each AP's power budget", "1", has_dbm=True),
    "max_antenna_power": SideInput(
        ("ap", "ap_ant"),
        "each antenna's power limit, which holds beside --max-power",
        "no limit",
        has_dbm=True,
    ),
    "weights": SideInput(("ue",), "the weight of each UE's rate", "1"),
    "serving": SideInput(
        ("ap", "ue"),
        'which AP serves which UE, as in "1,0;1,1" with a row per AP',
        "every AP",
        replaced_by="cluster_size",
    ),
    "error_power": SideInput(("ap", "ue"), "the variance of each entry's estimation error", "0"),
    "true_channels": SideInput(LINK_AXES, "the true channels, on which results are scored", "none"),
}
ANTENNA_COUNTS = ("ap_antennas", "ue_antennas")
"""A file may hold these too. They are plain lists, which all networks share."""
SHARED_LISTS = (*ANTENNA_COUNTS, "coherent")
ON_REQUEST = ("coherent", "max_antenna_power")
"""These are read from a problem file of `ON_REQUEST_VERSION` on, and elsewhere only if named."""
ON_REQUEST_VERSION = 3


def spellings(quantity: str) -> tuple[str, ...]:
    """The names under which a side input may be given: its own, and perhaps one in dBm."""
    has_dbm = quantity in SIDE_INPUTS and SIDE_INPUTS[quantity].has_dbm
    return (quantity, f"{quantity}_dbm") if has_dbm else (quantity,)


def quantity_of(name: str) -> str:
    """The side input that an option or a variable of this name gives."""
    return name.removesuffix("_dbm")


def flag_of(name: str) -> str:
    """The flag of an option."""
    return f"--{name.replace('_', '-')}"


SIDE_NAMES = tuple(name for quantity in SIDE_INPUTS for name in spellings(quantity))
OPTION_NAMES = (*SIDE_NAMES, "coherent")
STORED_NAMES = (*(x for x in SIDE_NAMES if quantity_of(x) not in ON_REQUEST), *ANTENNA_COUNTS)
"""The variables of any file that are read with its channels."""


def stored_names(container: Container) -> tuple[str, ...]:
    """The variables of this file that are read with its channels."""
    names = container.variables
    if {"channels", "format_version"} <= names.keys() and names["format_version"].has_numbers:
        version = container.read("format_version")
        if version.size == 1 and version.dtype.kind in "iuf" and version >= ON_REQUEST_VERSION:
            return (*STORED_NAMES, *ON_REQUEST)
    return STORED_NAMES


def unread_antenna_limits(container: Container) -> dict[str, str]:
    """The variables that are called after the antenna limits, but are not read for that reason."""
    fields = {full.rpartition(container.separator)[2]: full for full in container.variables}
    unread = [x for x in spellings("max_antenna_power") if x in fields]
    return {x: fields[x] for x in unread if x not in stored_names(container)}


def side_input_names(container: Container, name: str) -> dict[str, str]:
    """Map each side input to the variable that is called after it, next to the channels `name`.

    It may be in the struct that holds the channels or in any struct around that. The nearest wins.
    """
    *parents, _ = name.split(container.separator)
    found, fields = {}, STORED_NAMES if parents else stored_names(container)
    for depth in range(len(parents) + 1):
        for field in fields:
            if (full := container.separator.join([*parents[:depth], field])) in container.variables:
                found[field] = full
    return {field: full for field, full in found.items() if full != name}


def side_inputs_elsewhere(container: Container, name: str) -> dict[str, str]:
    """The side inputs that only another struct has, such as `params.max_power`.

    A struct with a complex array does not count, as that is likely to be channels of its own.
    """
    separator, near = container.separator, set(map(quantity_of, side_input_names(container, name)))
    fields = {full: full.rpartition(separator) for full in container.variables}
    others = {fields[full][0] for full, x in container.variables.items() if x.kind == "complex"}
    found = {}
    for full, (parent, _, field) in fields.items():
        is_unused = field in SIDE_NAMES and quantity_of(field) not in near and full != name
        if is_unused and field in STORED_NAMES and parent not in others:
            found[field] = full
    return found


def select_networks(name: str, values: Any, first: int, end: int, count: int) -> Any:
    """The values for networks `first` to before `end`, out of `count`.

    A value without an entry for each network is returned as it is.
    """
    if name in SHARED_LISTS or (first, end) == (0, count):
        return values
    shape: Sequence[int] = np.shape(values)
    if len(shape) != len(SIDE_INPUTS[quantity_of(name)].axes) + 1 or shape[0] == 1:
        return values
    if shape[0] != count:
        raise InputError(f"{name} has shape {list(shape)}, but there are {count} networks")
    return values[first:end]
