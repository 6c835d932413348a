"""Fitting a layout to an array that names its own axes, as a long table does."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...support.checks import InputError, warn
from ..containers.container import Container
from ..containers.variable import Place, Variable
from .axes import Groups
from .presets import PRESETS, layout_groups


def layout_of_tables(containers: Sequence[Container], layout: str | None) -> str | None:
    """The layout by which to read the files: the one given, unless their own axes overrule it."""
    require_one_order(containers)
    variable, path = next(iter(containers[0].variables.values()), None), containers[0].path
    if variable is None or variable.axes is None:
        return layout
    own, alone = " ".join(variable.axes), len(containers) == 1
    if "stream" in variable.axes:
        raise InputError(f"{path} has a column of streams, so it holds precoders, not channels")
    if layout is None:
        return own if alone else None
    if layout in PRESETS:
        raise InputError(f"the columns of {path} name the axes {own!r}; leave out the preset")
    if alone and (lacking := _lacking(variable, layout_groups(layout))):
        warn(f"the layout lacks {lacking}, so {path} is read as its columns say, as {own!r}")
        return own
    return layout.replace("re_im", "1")  # the table has joined its parts already


def require_one_order(containers: Sequence[Container]) -> None:
    """Refuse tables that are to be joined, but list the same labels in different orders."""
    seen: dict[tuple[str, ...], tuple[Container, tuple[str, ...]]] = {}
    for container in containers:
        for variable in container.variables.values():
            for axis, labels in variable.labels.items():
                first, order = seen.setdefault((axis, *sorted(labels)), (container, labels))
                if labels != order:
                    raise InputError(
                        f"{container.path} has its {axis} in another order than {first.path}; "
                        "sort them alike"
                    )


def in_order_of(variable: Variable, groups: Groups, subject: str) -> Variable:
    """Give an array that names its axes one axis for each of `groups`, in their order.

    An axis that it lacks gets size 1, and any other array is returned as it is. Errors call the
    array `subject`.
    """
    if variable.axes is None:
        return variable
    if lacking := _lacking(variable, groups):
        wanted = " ".join(name for group in groups for name in group)
        raise InputError(f"{subject} has a column for {lacking}, but its axes must be {wanted!r}")
    left = {name: place for place, name in enumerate(variable.axes)}
    places = [[left.pop(name) for name in group if name in left] for group in groups]
    order = [place for group in places for place in group] + list(left.values())
    shape = tuple(math.prod(variable.shape[place] for place in group) for group in places)
    array = variable.read().transpose(order).reshape(shape)

    def called(place: Place) -> str:
        assert variable.called is not None
        entries = np.indices(variable.shape).transpose(*np.add(order, 1), 0).reshape(*shape, -1)
        return variable.called(tuple(tuple(entries[index]) for index in place))

    return replace(Variable.from_array(array), labels=variable.labels, called=called)


def _lacking(variable: Variable, groups: Groups) -> str:
    """The variable's axes with several entries that are not among `groups`."""
    names = {name for group in groups for name in group}
    sizes = zip(variable.axes or (), variable.shape, strict=True)
    return " and ".join(name for name, size in sizes if size > 1 and name not in names)
