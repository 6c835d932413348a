"""The axis orders and conventions of other tools."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.checks import InputError, require_choice
from .axes import AXES, Groups, parse_layout, rank, shape_text
from .found import FoundChannels

IMPULSE_RESPONSE = (
    "an impulse response (a, tau), whose paths would be read as OFDM symbols; pass the frequency "
    "response, from cir_to_ofdm_channel or paths.cfr"
)
LINK_LAYOUT = "ue_ant ap_ant subcarrier time"
MAX_STATIONS = 32
"""A longer DeepMIMO list is more likely one of users."""


class Fit(NamedTuple):
    """How a preset reads one array.

    Attributes:
        array: the array's `Variable.outline`, perhaps with its cells regrouped.
        layout: the names of its axes.
        alternatives: a description of each other reading that fits, with the flags that select it.
    """

    array: NDArray[Any]
    layout: str
    alternatives: dict[str, str] = {}  # noqa: RUF012


@dataclass(frozen=True)
class Preset:
    """How one tool writes channels.

    Attributes:
        layout: the tool's usual axes.
        fit: adapts those axes to one array, for a tool that writes several forms. It may look at
            shapes and types only, since the values may not have been read.
        conjugate: whether the tool writes hᴴw rather than H x.
        normalised: whether its channels are divided by the noise, with powers in mW.
        from_matlab: whether trailing axes of size 1 may be missing, whatever the file's format.
    """

    layout: str = ""
    fit: Callable[[NDArray[Any], str, FoundChannels], Fit] = lambda array, layout, _: Fit(
        array, layout
    )
    conjugate: bool = False
    normalised: bool = False
    from_matlab: bool = False

    def flags(self, layout: str) -> str:
        """The flags that read another layout with this preset's conventions."""
        return (
            _layout_flag(layout)
            + " --conjugate" * self.conjugate
            + " --noise-power 1" * self.normalised
        )


def _layout_flag(layout: str, axes: int | None = None) -> str:
    """The flag for a layout, or for its first `axes` axes."""
    return f'--layout "{" ".join(layout.split()[:axes])}"'


def _fit_sionna(array: NDArray[Any], layout: str, found: FoundChannels) -> Fit:
    """Sionna gives a complex array, or a (real, imag) pair."""
    axes = len(layout.split())
    if array.dtype == object:
        parts = list(array.flat)
        if len(parts) == 2 and all(
            p.dtype.kind == "f" and p.shape == parts[0].shape for p in parts
        ):
            array = np.stack(parts)
        elif len(parts) == 2 and rank(parts[0]) > rank(parts[1]):
            raise InputError(f"channels is {IMPULSE_RESPONSE}")
        else:
            raise InputError(f"channels is {shape_text(array)}, not one array or (real, imag)")
    if array.dtype.kind != "c" and array.ndim == axes + 1 and len(array) == 2:
        return Fit(array, f"re_im {layout}")
    if found.from_matlab and array.ndim == 6 < axes:
        return Fit(
            array, layout, {"it has no batch axis": _layout_flag(layout.removeprefix("batch "))}
        )
    return Fit(array, layout)


def _fit_deepmimo(array: NDArray[Any], layout: str, found: FoundChannels) -> Fit:
    """DeepMIMO gives a list over base stations, or one station's array, perhaps over time."""
    array, one_station = _as_lists(array), f"ue {LINK_LAYOUT}"
    if array.dtype != object:
        if array.ndim == 5:
            return Fit(array, layout, {"it is one station over time": _layout_flag(one_station)})
        if array.ndim != 4:
            return Fit(array, layout)
        alternatives = (
            {"it is stations on one subcarrier": _layout_flag(layout, 4)}
            if found.from_matlab
            else {}
        )
        return Fit(array, layout.removeprefix("ap "), alternatives)
    depth, inner = _nesting(array)
    if depth == 3:  # MATLAB's scenes, stations and users
        return Fit(array, f"time {layout}")
    if (depth, len(inner)) == (2, 4):
        return Fit(array, f"{layout} time", {"it lists drops": _layout_flag(f"batch {layout}")})
    if depth > 1 or len(inner) > 4:
        return Fit(array, f"{layout} time" if depth + len(inner) == 6 else layout)
    of_users = len(inner) < 4 and (not found.from_matlab or found.name.endswith("user.channel"))
    if of_users:
        return Fit(array, layout.removeprefix("ap "))
    ambiguous = len(inner) < 4 or (len(array) > MAX_STATIONS and inner[0] <= 8)
    alternatives = {"it lists the users of one station": _layout_flag(one_station, len(inner) + 1)}
    return Fit(array, layout, alternatives if ambiguous else {})


def _fit_quadriga(array: NDArray[Any], layout: str, found: FoundChannels) -> Fit:
    """QuaDRiGa gives cells over UEs and APs. With fewer axes, the last are taken as missing."""
    one_ap = f"ue {LINK_LAYOUT}"
    if array.dtype == object:
        is_row = array.ndim == 2 and array.shape[0] == 1 < array.shape[1]
        depth, inner = _nesting(array)
        if depth == 3 and array.ndim == 1:  # a file of cells for each drop
            return Fit(array, f"batch {layout}")
        if is_row or (depth == 1 and len(inner) < 5):
            return Fit(
                array, layout, {"it lists the UEs of one AP": _layout_flag(one_ap, len(inner) + 1)}
            )
        return Fit(array, layout)
    alternatives = {"it has no AP axis": _layout_flag(one_ap, array.ndim)} if array.ndim < 6 else {}
    if array.ndim < 5:
        alternatives["it is one link"] = _layout_flag(LINK_LAYOUT, array.ndim)
    return Fit(array, layout, alternatives)


def _fit_cell_free_book(array: NDArray[Any], layout: str, found: FoundChannels) -> Fit:
    """A matrix is read as realisations of one UE, though it may be UEs in one realisation."""
    squeezed = array.ndim == 2 and array.shape[1] > 1
    other = {"its columns are UEs": PRESETS["cell-free-book"].flags("(ap ap_ant) ue")}
    return Fit(array, layout, other if squeezed else {})


def _as_lists(array: NDArray[Any]) -> NDArray[Any]:
    """Turn each row or column of MATLAB cells, at any depth, into a list with one axis."""
    if array.dtype != object:
        return array
    cells = (array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array).copy()
    for index in np.ndindex(cells.shape):
        cells[index] = _as_lists(np.asarray(cells[index]))
    return cells


def _nesting(array: NDArray[Any]) -> tuple[int, tuple[int, ...]]:
    """The number of axes that the cells have at all depths, and the shape of the first array."""
    if array.dtype != object or array.size == 0:
        return 0, array.shape
    depth, inner = _nesting(np.asarray(array.flat[0]))
    return depth + array.ndim, inner


PRESETS = {
    "sionna": Preset("batch ue ue_ant ap ap_ant time subcarrier", _fit_sionna),
    "sionna-rt": Preset("ue ue_ant ap ap_ant time subcarrier", _fit_sionna),
    "deepmimo": Preset("ap ue ue_ant ap_ant subcarrier", _fit_deepmimo),
    "quadriga": Preset(f"ue ap {LINK_LAYOUT}", _fit_quadriga, from_matlab=True),
    "cell-free-book": Preset(
        "(ap ap_ant) batch ue",
        _fit_cell_free_book,
        conjugate=True,
        normalised=True,
        from_matlab=True,
    ),
}


def preset_of(layout: Any) -> Preset:
    """The preset of that name, or else one that has those axes and no conventions."""
    if not isinstance(layout, str):
        raise InputError(f"layout must be axis names or a preset, not {layout!r}")
    if layout.replace("-", "").replace("_", "").isalpha():
        require_choice("layout preset or axis", layout, [*PRESETS, *AXES])
    return PRESETS.get(layout) or Preset(layout)


def layout_groups(layout: str | None) -> Groups:
    """The parsed axes of a layout or a preset. Without a layout there are none."""
    return [] if layout is None else parse_layout(preset_of(layout).layout)
