"""Reading a range of networks, and no more of the file than they take."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.memory import require_memory
from ..containers.variable import Slices, Variable
from .axes import BATCH_AXES, LINK_AXES, Arranged, Groups, arrange, fit_axes, fitted_shape, totals

BUFFER_BYTES = 36 * 2**20
"""What a reader holds besides the values."""
LINK_BYTES = 32
"""The checks of a problem hold four real numbers for each link."""


class ChannelReader:
    """Reads any range of networks from a variable, as channels [B, I, K, N, M].

    `array` is the variable's outline, as a preset has fitted it, and `groups` names its axes.

    Attributes:
        shape: (B, I, K, N, M) of all the networks.
        axes: the parts of each axis of the variable.
        sizes: the sizes of the named axes.
        whole: all the networks, if the variable cannot be read in slices.
        sliced_axes: otherwise, the file's axis for each batch axis along which it can be sliced.
    """

    def __init__(
        self,
        variable: Variable,
        array: NDArray[Any],
        groups: Groups,
        sizes: Mapping[str, int],
        from_matlab: bool,
    ) -> None:
        self.variable, self.groups, self.from_matlab = variable, groups, from_matlab
        self.whole: Arranged | None = None
        if variable.load_slice is None or array.ndim == 0 or array.size == 0:
            # Cells are stacked first, and real values are made complex afterwards.
            copies = 1 + (variable.kind == "real" or variable.form == "cell")
            needed = copies * 17 * _entries(array)
            if variable.called:  # an array that was passed may need no copy at all
                require_memory("rearranging the channels", needed, advice="save fewer networks")
            self.whole = arrange(array, groups, sizes, from_matlab)
            self.shape, self.sizes = self.whole.channels.shape, self.whole.sizes
            self.axes = self.whole.axes
            return
        shape = fitted_shape(array.shape, groups, from_matlab)
        self.axes = fit_axes(shape, groups, sizes)
        self.sizes = totals(self.axes)
        count = math.prod(self.sizes.get(name, 1) for name in BATCH_AXES)
        self.shape = (count, *(self.sizes.get(name, 1) for name in LINK_AXES))
        reshaped = shape[: array.ndim] != array.shape[: len(shape)]
        # A batch axis can be sliced if all that vary more slowly, in B and in the file, can be too.
        self.sliced_axes: dict[str, int] = {}
        for name in (name for name in BATCH_AXES if self.sizes.get(name, 1) > 1):
            axis = next(place for place, group in enumerate(groups) if name in group)
            before = groups[axis][: groups[axis].index(name)]
            is_repeated = sum(group.count(name) for group in groups) > 1
            if reshaped or is_repeated or not set(before) <= set(self.sliced_axes):
                break
            self.sliced_axes[name] = axis

    def read(self, first: int, end: int, samples: int = 1) -> Arranged:
        """Read the networks from `first` to before `end`, of which each is `samples` rows of B.

        A partial block has no `sizes`.
        """
        subject, advice = f"reading {end - first:,} networks", "use --networks"
        if samples > 1 and end - first == 1:
            subject, advice = f"reading one network of {samples:,} samples", "save fewer samples"
        first, end = first * samples, end * samples
        if self.whole is not None:
            needed = LINK_BYTES * (end - first) * math.prod(self.shape[1:3])
            require_memory(subject, needed, advice=advice)
            return self._trim(self.whole, first, end)
        lengths, unit, low, high = self._units(first, end)
        # The file's values and a rearranged copy, from which any parts are joined in a third.
        # Single precision saves little, since the gains are summed in double.
        copies = 2 + ("re_im" in self.sizes)
        links = (high - low) * unit * math.prod(self.shape[1:3])
        of_link = copies * 16 * math.prod(self.shape[3:]) + LINK_BYTES
        require_memory(subject, links * of_link + BUFFER_BYTES, advice=advice)
        blocks = [self._read_block(block) for block in _blocks(lengths, low, high)]
        if len(blocks) > 1:
            blocks = [Arranged(np.concatenate([block.channels for block in blocks]), {})]
        return self._trim(blocks[0], first - low * unit, end - low * unit)

    def sources(self, first: int, end: int) -> Iterator[Variable]:
        """The parts of the variable that `read` takes those rows from, with the file's indices."""
        if self.whole is not None:
            yield self.variable
            return
        lengths, _, low, high = self._units(first, end)
        for block in _blocks(lengths, low, high):
            yield self.variable.part(self._part(block)[0])

    def _units(self, first: int, end: int) -> tuple[list[int], int, int, int]:
        """The lengths of the sliced axes, the rows in one step of them, and the steps to read."""
        lengths = [self.sizes[name] for name in self.sliced_axes]
        unit = self.shape[0] // math.prod(lengths)
        return lengths, unit, first // unit, -(-end // unit)

    def _part(self, block: Slices) -> tuple[Slices, dict[str, int]]:
        sizes, part = dict(self.sizes), [slice(0, size) for size in self.variable.shape]
        for (name, axis), cut in zip(self.sliced_axes.items(), block, strict=False):
            step = (part[axis].stop - part[axis].start) // sizes[name]
            start = part[axis].start
            part[axis] = slice(start + cut.start * step, start + cut.stop * step)
            sizes[name] = cut.stop - cut.start
        return tuple(part), sizes

    def _read_block(self, block: Slices) -> Arranged:
        part, sizes = self._part(block)
        return arrange(self.variable.part(part).read(), self.groups, sizes, self.from_matlab)

    @staticmethod
    def _trim(networks: Arranged, first: int, end: int) -> Arranged:
        if (first, end) == (0, len(networks.channels)):
            return networks
        return networks._replace(channels=networks.channels[first:end], sizes={})


def _entries(array: Any) -> int:
    cells = np.asarray(array)
    return sum(map(_entries, cells.flat)) if cells.dtype == object and cells.ndim else cells.size


def _blocks(lengths: list[int], first: int, end: int) -> Iterator[Slices]:
    """Cover the flat indices `first` to before `end` by the fewest rectangular blocks.

    `lengths` is the shape of the array. Each block has slices for its leading axes, and takes the
    whole of the others.
    """
    if not lengths:
        yield ()
        return
    inner = math.prod(lengths[1:])
    while first < end:
        index, offset = divmod(first, inner)
        if offset == 0 and end - first >= inner:
            count = (end - first) // inner
            yield (slice(index, index + count),)
            first += count * inner
        else:
            stop = min(end, (index + 1) * inner)
            for rest in _blocks(lengths[1:], offset, stop - index * inner):
                yield (slice(index, index + 1), *rest)
            first = stop
