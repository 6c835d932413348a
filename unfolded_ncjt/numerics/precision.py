"""Single and double precision, and the small constants that depend on which is used."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..support.checks import require_choice, warn

DTYPES = {"single": torch.complex64, "double": torch.complex128}


class Rounding(NamedTuple):
    """The thresholds that depend on where a precision runs out.

    Attributes:
        tiny: stands in for zero in a denominator; its square is still a normal number.
        ratio_floor: is added to the denominators of a stream's ratios, so that they and their
            gradients stay finite when it is off.
        least_stream_power: a fading stream is held at this share of its AP's budget.
        noise_floor: noise below this share of the received power is raised to it.
        rank_tolerance: a link's mode below this share of its strongest, in power, is rounding.
        tie: eigenvalues this close, as a share of the largest, count as equal.
        least_multiplier: the range, in shares of tr Q, of the λ that stands in for zero.
        relative_step: the search for λ ends at a step this small, which it takes to first order.
        resolution: the share of tr Q below which a change in λ is lost.
        headroom: the share of its amplitude that a beam gives up, to stay within the budget.
        least_price: the floor on the price of a budget, where its group's prices add up to 1.
    """

    tiny: float
    ratio_floor: float
    least_stream_power: float
    noise_floor: float
    rank_tolerance: float
    tie: float
    least_multiplier: tuple[float, float]
    relative_step: float
    resolution: float
    headroom: float
    least_price: float


DOUBLE = Rounding(1e-150, 1e-60, 1e-30, 2e-15, 1e-12, 1e-9, (1e-13, 1e-9), 1e-6, 1e-15, 0.0, 1e-6)
SINGLE = Rounding(1e-18, 1e-15, 1e-12, 5e-7, 1e-6, 1e-5, (1e-7, 1e-6), 1e-3, 1e-7, 5e-7, 1e-6)


def rounding(values: Tensor) -> Rounding:
    """The constants for the precision of `values`."""
    return SINGLE if values.dtype in (torch.float32, torch.complex64) else DOUBLE


def warn_of_failures(count: int) -> None:
    """Say so if any Cholesky factorisations have failed."""
    if count:
        warn(
            f"{count} Cholesky factorisations failed, so the precoders of some networks are poor. "
            'The SNR is too high for the arithmetic; if that is single, use precision="double"'
        )


def dtype_of(precision: str) -> torch.dtype:
    """The complex type of "single" or "double"."""
    require_choice("precision", precision, DTYPES)
    return DTYPES[precision]
