"""Giving a side input the axes that `Problem` takes, wherever it came from.

A side input follows the layout of the channels, less the axes that it lacks, or else has the axes
that it has in `Problem`. `readings` lists the ways that fit its shape, and this module chooses one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.checks import InputError, as_tensor, warn
from ..containers.variable import to_numpy
from .axes import BATCH_AXES, Axes, Groups, arrange, format_layout, parse_layout, shape_text, totals
from .found import SideValues
from .readings import (
    Reading,
    broadcast_reading,
    layout_readings,
    length,
    parts_named,
    problem_axes,
    reading_text,
    squeezed,
    squeezed_reading,
)
from .side_inputs import ANTENNA_COUNTS, SIDE_INPUTS, flag_of, quantity_of

Array = NDArray[Any]
AXIS_LETTERS = {"ap": "I", "ue": "K", "ue_ant": "N", "ap_ant": "M"}


def arrange_side_input(
    name: str, side: SideValues, axes: Axes, layout: str | None, lengths: Sequence[int] = ()
) -> Any:
    """Return a side input in a shape that broadcasts to the one it has in `Problem`.

    `axes` are those of the channels, and `layout` is the side input's own, if the user stated it.
    `lengths` are the lengths of the first axis in each file, if files were concatenated along it.
    """
    given = as_tensor(name, side.values) if side.origin == "option" else side.values
    values = to_numpy(given)
    leaves = unnest(name, values)[1]
    if values.dtype == object and any(x.size == 0 or x.dtype.kind not in "biuf" for x in leaves):
        raise InputError(f"{name} is stored with the channels, but is not real numbers for each")
    if name in ANTENNA_COUNTS:
        if not all_equal(leaves):
            raise InputError(f"{name} differs between the parts of the channels")
        return leaves[0].reshape(-1)
    if leaves[0].size == 1 and all_equal(leaves):
        return (leaves[0] if values.dtype == object else given).reshape(())
    reader = _SideReader(name, side, axes)
    if layout is not None:
        groups = parse_layout(layout)
        is_of_one_cell = all_equal(leaves) and len(squeezed(leaves[0].shape)) == len(groups)
        return reader.folded(
            reader.as_stated(leaves[0] if is_of_one_cell else values, groups, axes)
        )
    if values.dtype == object:
        arranged = reader.from_cells(values, lengths)
    else:
        arranged = reader.folded(reader.placed(values, axes))
    for note in reader.notes:
        warn(note)
    # What `Problem` can take stays as it is: a tensor keeps its gradient, and errors their indices.
    return given if reader.was_broadcast and values.dtype != object else arranged


@dataclass
class _SideReader:
    """Reads one side input against the `axes` of the channels.

    A placed array has one axis for each part of those axes, of size 1 where it does not vary.

    Attributes:
        notes: the warnings to give, each once.
        was_broadcast: whether the last array was read as `Problem` itself would read it.
    """

    name: str
    side: SideValues
    axes: Axes
    notes: dict[str, None] = field(default_factory=dict)
    was_broadcast: bool = False

    def __post_init__(self) -> None:
        self.own = SIDE_INPUTS[quantity_of(self.name)].axes
        self.flag = flag_of(f"{quantity_of(self.name)}_layout")
        self.rank = sum(map(len, self.axes))

    def placed(self, values: Array, axes: Axes, outer: Reading | None = None) -> Array:
        """Place an array that covers `axes`. It is a cell if the parts `outer` run over cells."""
        if values.size == 1:
            return self._place(values, ())
        if self.side.axes is not None:
            return self.as_stated(values, [(name,) for name in self.side.axes], axes)
        first, *rivals = readings = self._readings(values.shape, axes, outer is not None)
        placed = self._place(values, first)
        prefix = [part.name for part in outer or ()]
        texts = [" ".join([*prefix, reading_text(each, values.shape)]) for each in readings]
        for rival, text in zip(rivals, texts[1:], strict=True):
            if not (placed == self._place(values, rival)).all():
                doubt = "be transposed" if set(rival) == set(first) else "have other axes"
                self.notes[
                    f'{self.name} is read as "{texts[0]}", but may {doubt}: to read it in the '
                    f'order of the channels, give {self.flag} "{text}". Naming its axes either '
                    "way ends this warning"
                ] = None
                break
        return placed

    def _readings(self, shape: tuple[int, ...], axes: Axes, in_cell: bool) -> list[Reading]:
        """The reading to take, followed by any that the user may have meant instead."""
        target = problem_axes(axes, self.own)
        complete, aligned, lacking = layout_readings(shape, axes, self.own, self.side.from_matlab)
        broadcast, loose = broadcast_reading(shape, target), squeezed_reading(shape, target)
        as_in_problem = (loose or broadcast) if in_cell else broadcast
        if not in_cell and self._is_ambiguous_column(shape, target, aligned):
            as_in_problem = broadcast if self.side.origin == "problem file" else None
        if as_in_problem and self._prefers_problem_order():
            self.was_broadcast = as_in_problem == broadcast
            agrees = as_in_problem in complete + aligned
            return [as_in_problem] + ([] if agrees else complete + aligned)
        fallback = as_in_problem or loose
        found = complete or aligned or ([fallback] if fallback else [])
        # A power may well be the same for all UEs or APs, which is pointless for weights or a mask.
        if not found and self.side.origin != "option" and "power" in self.name:
            found = lacking
            for reading in found:
                text = reading_text(reading, shape)
                self.notes[
                    f'{self.name} has shape {list(shape)}, and is read as "{text}", the same along '
                    f'the other axes; {self.flag} "{text}" confirms that'
                ] = None
        if len(found) > 1:
            choices = " or ".join(f'{self.flag} "{reading_text(each, shape)}"' for each in found)
            raise InputError(
                f"{self.name} has shape {list(shape)}, which is ambiguous; give {choices}"
            )
        if not found:
            letters = ", ".join(["B", *(AXIS_LETTERS[name] for name in self.own)])
            usable = (*BATCH_AXES, *self.own)
            kept = [tuple(part for part in axis if part.name in usable) for axis in axes]
            names = format_layout([tuple(part.name for part in axis) for axis in kept if axis])
            raise InputError(
                f"{self.name} has {'a part of ' * in_cell}shape {list(shape)}, which does not "
                f"broadcast to [{letters}] = {[length(axis) for axis in target]}, nor follow the "
                f'channels as "{names}" = {[length(axis) for axis in kept if axis]}; if its axes '
                f"are in another order, name them with {self.flag}"
            )
        return found

    def _prefers_problem_order(self) -> bool:
        """Whether this source is promised the axes of `Problem` wherever those fit."""
        origin = self.side.origin
        if origin == "stored":
            return self.name == quantity_of(self.name)
        is_named_error = (origin, self.name) == ("named", "error_power")
        named_parts = is_named_error and self.side.values.dtype == object
        return origin in ("option", "problem file") or self.name == "serving" or named_parts

    def _is_ambiguous_column(
        self, shape: tuple[int, ...], target: Axes, aligned: list[Reading]
    ) -> bool:
        """Whether a MATLAB column could have a value for each UE or AP, or for each network.

        If the layout supports both, that is refused, or in a problem file it brings a warning.
        """
        count = length(target[0])
        is_vector = self.side.from_matlab and len(self.own) == 1
        if not is_vector or shape != (count, 1) or count != length(target[1]):
            return False
        ambiguity = f"{self.name} is a column of {count}, which fits the networks too"
        advice = f'save it as a row, or give {self.flag} "{self.own[0]}"'
        if self.side.origin == "problem file":
            self.notes[f"{ambiguity}, and is read as one value for each; otherwise {advice}"] = None
        elif self.side.origin == "stored" and target[0] in aligned:
            raise InputError(f'{ambiguity}; {advice} or {self.flag} "batch"')
        return True

    def as_stated(self, values: Array, groups: Groups, axes: Axes) -> Array:
        """Place an array whose own axes are known. `batch` may stand for all of B."""
        values, sizes = _stacked(self.name, values), totals(axes)
        names = {name for group in groups for name in group}
        if stray := sorted(names - {*BATCH_AXES, *self.own}):
            raise InputError(f"{self.name} has no axis {stray[0]}, only {' and '.join(self.own)}")
        networks = length(parts_named(axes, BATCH_AXES))
        if values.ndim != len(groups):
            spans = {"batch": networks if names.isdisjoint(BATCH_AXES[1:]) else 0}
            wide = {name for name in names if max(sizes.get(name, 1), spans.get(name, 0)) > 1}
            values, groups = values.squeeze(), [group for group in groups if wide & set(group)]
        merged = {name: sizes.get(name, 1) for group in groups if group[1:] for name in group}
        try:
            arranged = arrange(values, groups, merged, False)
        except InputError as error:
            raise InputError(f"in {self.name}: {error}") from None
        found = {name: size for name, size in totals(arranged.axes).items() if size > 1}
        if found.keys() & set(BATCH_AXES) == {"batch"} and found["batch"] == networks:
            found |= {name: sizes.get(name, 1) for name in BATCH_AXES}
        for name, size in found.items():
            if size != sizes.get(name, 1):
                raise InputError(
                    f"{self.name} has {size} entries along {name}, but the channels have "
                    f"{sizes.get(name, 1)}"
                )
        order = [name for name in (*BATCH_AXES, *self.own) if name in found]
        return self._place(arranged.channels, parts_named(axes, order))

    def from_cells(self, cells: Array, lengths: Sequence[int]) -> Array:
        """Read cells, structs, matches or files in the first way that fits, and fold them."""
        errors = []
        for way in self._ways_of_cells(cells, lengths):
            self.notes.clear()
            try:
                return self.folded(way())
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _ways_of_cells(self, cells: Array, lengths: Sequence[int]) -> Iterator[Callable[[], Array]]:
        shape, leaves = unnest(self.name, cells)
        shape, wide = squeezed(shape), [axis for axis in self.axes if length(axis) > 1]
        leading = tuple(part for axis in wide[: len(shape)] for part in axis if part.size > 1)
        by_file = shape == (len(lengths),)
        covered = {part.name for part in (self.axes[0] if by_file else leading)}
        inner = parts_named(self.axes, [name for name in self.own if name not in covered])
        whole = partial(self.placed, leaves[0], self.axes)
        is_shared = all_equal(leaves)
        if is_shared and covered & set(self.own) and leaves[0].size > length(inner):
            yield partial(self._from_copies, leaves[0], leading)
        if by_file:
            yield partial(self._from_files, leaves, lengths)
        if is_leading := shape == tuple(map(length, wide[: len(shape)])):
            yield partial(self._from_leaves, leaves, leading)
        if is_shared and (by_file or self.side.origin == "stored"):
            yield whole
        if self.side.with_parts and (by_file or is_leading):
            return  # each value belongs to its own part of the channels, and to no other axis
        for outer in layout_readings(shape, self.axes, (), False).complete[:1]:
            yield partial(self._from_leaves, leaves, outer)
        yield lambda: self.placed(_stacked(self.name, cells), self.axes)
        vectors = all(len(squeezed(leaf.shape)) <= 1 for leaf in leaves)
        if vectors or len({leaf.shape[1:] for leaf in leaves}) == 1:
            yield lambda: self.placed(np.concatenate(leaves, None if vectors else 0), self.axes)

    def _from_copies(self, leaf: Array, outer: Reading) -> Array:
        """Place the array of which each cell over `outer` has a copy, with the values of all."""
        placed = self.placed(leaf, self.axes)
        inner = tuple(axis for axis in self.axes if set(axis).isdisjoint(outer))
        for rival in layout_readings(leaf.shape, inner, self.own, False).complete:
            if not (placed == self._place(leaf, rival)).all():
                text = " ".join([*(part.name for part in outer), reading_text(rival, leaf.shape)])
                self.notes[
                    f"{self.name} is the same in every part of the channels, and is read as the "
                    f'values of all; if each has only its own, give {self.flag} "{text}"'
                ] = None
                break
        return placed

    def _from_leaves(self, leaves: list[Array], outer: Reading) -> Array:
        """Place cells that run over the parts `outer`, and of which each covers the others."""
        inner = tuple(axis for axis in self.axes if set(axis).isdisjoint(outer))
        stacked = np.stack(np.broadcast_arrays(*[self.placed(x, inner, outer) for x in leaves]))
        places = [part.place for part in outer]
        rest = [size for place, size in enumerate(stacked.shape[1:]) if place not in places]
        stacked = stacked.reshape(*(part.size for part in outer), *rest)
        return np.moveaxis(stacked, range(len(outer)), places)

    def _from_files(self, leaves: list[Array], lengths: Sequence[int]) -> Array:
        """Place the arrays of files whose channels were concatenated along the first axis."""
        (first, *others), blocks = self.axes[0], []
        for leaf, count in zip(leaves, lengths, strict=True):
            own = first._replace(size=count // length(others))
            placed = self.placed(leaf, ((own, *others), *self.axes[1:]), ())
            blocks.append(np.broadcast_to(placed, (own.size, *placed.shape[1:])))
        rest = np.broadcast_shapes(*(block.shape[1:] for block in blocks))
        return np.concatenate([np.broadcast_to(block, (len(block), *rest)) for block in blocks])

    def _place(self, values: Array, reading: Reading) -> Array:
        sizes = {part.place: part.size for part in reading}
        ordered = values.reshape(tuple(sizes.values())).transpose(np.argsort(list(sizes)))
        return ordered.reshape([sizes.get(place, 1) for place in range(self.rank)])

    def folded(self, placed: Array) -> Array:
        """Turn a placed array into [B, *own axes], with size 1 where it does not vary."""
        target = problem_axes(self.axes, self.own)
        places = [part.place for axis in target for part in axis]
        kept = placed[tuple(slice(None if at in places else 1) for at in range(self.rank))]
        if kept.shape != placed.shape and not (placed == kept).all():
            raise InputError(
                f"{self.name} differs between the parts of the channels, but must have one value "
                f"for each {' and '.join(self.own)} of a network; give it as an option instead"
            )
        varying = [axis if any(kept.shape[p.place] > 1 for p in axis) else () for axis in target]
        sizes = {part.place: part.size for axis in varying for part in axis}
        full = np.broadcast_to(kept, [sizes.get(place, 1) for place in range(self.rank)])
        return np.moveaxis(full, places, range(len(places))).reshape(list(map(length, varying)))


def unnest(name: str, cells: Array) -> tuple[tuple[int, ...], list[Array]]:
    """The axes of cells at all depths, and the arrays within them. An array has no such axes."""
    if cells.dtype != object or cells.size == 0:
        return (), [cells]
    shapes, leaves = zip(*(unnest(name, np.asarray(cell)) for cell in cells.flat), strict=True)
    if len(set(map(squeezed, shapes))) > 1:  # such as files with unequal numbers of structs
        flat = [leaf for part in leaves for leaf in part]
        return (len(flat),), flat
    return cells.shape + shapes[0], [leaf for part in leaves for leaf in part]


def _stacked(name: str, cells: Array) -> Array:
    """Cells as one array, with their own axes first."""
    shape, leaves = unnest(name, cells)
    if len({leaf.shape for leaf in leaves}) > 1:
        raise InputError(f"{name} is {shape_text(cells)}, but its other cells differ in shape")
    return np.stack(leaves).reshape(*shape, *leaves[0].shape)


def all_equal(leaves: list[Array]) -> bool:
    """Whether the arrays have the same shape and values."""
    return all(np.array_equal(leaf, leaves[0]) for leaf in leaves[1:])
