"""Classic netCDF files, and the attributes by which any netCDF file packs its numbers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.memory import require_memory
from .variable import Slices, Variable, as_text, complex_from_parts

COMPLEX_DIMENSION = "_pfnc_complex"
"""netCDF has no complex type, so its Python library adds a last dimension of this name."""
DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "f4": 15.0 * 2**119, "f8": 15.0 * 2**119}
"""What the entries that were never written hold, unless `_FillValue` says otherwise."""


def netcdf_variables(path: Path) -> dict[str, Variable]:
    """The variables of a file in the classic or the 64-bit offset format."""
    from scipy.io import netcdf_file

    require_memory(
        f"reading {path}", 2 * path.stat().st_size, advice="convert it with nccopy -k nc4"
    )
    # We close the stream first, as SciPy's own closing fails on an attribute called `mode`.
    with path.open("rb") as stream:
        try:
            file = netcdf_file(stream)
        except (IndexError, TypeError) as error:
            raise EOFError("its header is not whole") from error
    return {name: _variable(variable) for name, variable in file.variables.items()}


def _variable(stored: Any) -> Variable:
    if stored.typecode() == "c":
        return Variable((), "text")
    is_complex = stored.dimensions[-1:] == (COMPLEX_DIMENSION,) and stored.shape[-1] == 2
    axes = len(stored.shape) - is_complex

    def load_slice(part: Slices) -> NDArray[Any]:
        values = unpacked(np.asarray(stored.data[part]), vars(stored))
        return complex_from_parts(values[..., 0], values[..., 1]) if is_complex else values

    return Variable(
        stored.shape[:axes],
        "complex" if is_complex else "real",
        lambda: load_slice(()),
        load_slice=load_slice,
        dimensions=stored.dimensions[:axes],
    )


def unpacked(packed: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """The numbers that a variable stands for, with NaN for those that it marks as missing."""
    fill = attributes.get("_FillValue", DEFAULT_FILLS.get(packed.dtype.str[1:], []))
    marks = np.append(fill, attributes.get("missing_value", [])).astype(float)
    missing = np.isin(packed, marks.astype(packed.dtype) if packed.dtype.kind == "f" else marks)
    values = packed.astype(packed.dtype.newbyteorder("="))
    if as_text(attributes.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.view(f"u{values.itemsize}")
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = values * np.asarray(scale, float).item() + np.asarray(offset, float).item()
    return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)
