"""Which entries of a file's batch are samples of one network.

The channels are always read with `batch`, `time` and `subcarrier` folded into rows, in that order.
A network with samples is then a run of F adjacent rows, be they its subcarriers or its draws.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import InputError, warn
from ..containers.variable import to_numpy
from .axes import BATCH_AXES, Axes, totals
from .readings import length, parts_named
from .side_inputs import SHARED_LISTS, SIDE_INPUTS, flag_of, quantity_of


class Sampling(NamedTuple):
    """How rows make up networks.

    Attributes:
        samples: F, the rows of each network.
        kind: "subcarrier" or "draw", for messages.
        axes: the axes of the channels, with size 1 for those that run over the samples.
    """

    samples: int
    kind: str
    axes: Axes


def sampling_of(
    axes: Axes, wideband: bool, bound: str | None, lengths: Sequence[int] = ()
) -> Sampling | None:
    """The samples that the options ask for in channels with these `axes`, if any.

    They are the subcarriers if `wideband`, and otherwise, under hardening, a file's whole batch.
    `lengths` are the lengths of the first axis in each of the files that were joined along it.
    """
    if wideband:
        if "subcarrier" not in totals(axes):
            raise InputError(
                "--wideband and --subband need subcarriers, but the channels have no such axis. "
                "Name one `subcarrier` in --layout; if the batch holds draws of the fading, give "
                "only --bound hardening"
            )
        return Sampling(totals(axes)["subcarrier"], "subcarrier", _without(axes, ["subcarrier"]))
    if bound != "hardening":
        return None
    rows, outer = parts_named(axes, BATCH_AXES), _without(axes, BATCH_AXES)
    draws = length(rows)
    if draws == 1:
        raise InputError(
            "--bound hardening takes the batch for draws of the fading, but the channels have only "
            "one; name the axis of the draws `batch` in --layout"
        )
    files_lead = axes[0] == rows[:1] and rows[0].name == "batch"
    if files_lead and draws > len(lengths) > 1:  # each file has draws of its own
        if len(set(lengths)) > 1:
            raise InputError(
                "under --bound hardening each file is one network, so all need the same number of "
                f"draws, but their first axes have the lengths {list(lengths)}"
            )
        draws, outer = draws // len(lengths), ((rows[0]._replace(size=len(lengths)),), *outer[1:])
    elif draws > len(lengths) > 1 and any(part.name == "time" for part in axes[0]):
        warn(
            f"all {len(lengths)} files are taken for draws of one network; if each is a set-up of "
            "its own, name the first axis of --layout `batch`, which may occur twice"
        )
    return Sampling(draws, "draw", outer)


def _without(axes: Axes, names: Sequence[str]) -> Axes:
    return tuple(
        tuple(part._replace(size=1) if part.name in names else part for part in axis)
        for axis in axes
    )


def for_each_network(
    name: str, arrange: Callable[[Axes], Any], axes: Axes, sampling: Sampling, in_cells: bool
) -> Any:
    """Arrange a side input that is given for each network, or else equally for all its samples.

    `arrange` reads it against some axes. Cells belong to parts of the channels, so they always
    follow the whole `axes` of those.
    """
    if in_cells:
        return _agreed(name, arrange(axes), sampling)
    try:
        return arrange(sampling.axes)
    except InputError as error:
        try:
            by_row = arrange(axes)
        except InputError:
            raise error from None
    return _agreed(name, by_row, sampling)


def _agreed(name: str, values: Any, sampling: Sampling) -> Any:
    """The values [B, ...] on which the rows [B·F, ...] of each network agree."""
    rows, samples = to_numpy(values), sampling.samples
    if name in SHARED_LISTS or rows.ndim <= len(SIDE_INPUTS[quantity_of(name)].axes):
        return values
    if len(rows) == 1:
        return values
    runs = rows.reshape(-1, samples, *rows.shape[1:])
    if not np.allclose(runs, runs[:, :1], rtol=1e-6, atol=0, equal_nan=True):
        other = SIDE_INPUTS[quantity_of(name)].replaced_by
        raise InputError(
            f"{name} differs between the {samples} {sampling.kind}s of a network, but must hold "
            f"for all of them; give one for all with {flag_of(name)}"
            + (f" or {flag_of(other)}" if other else "")
        )
    return values[::samples]
