"""The structures that the library takes, field for field as its headers have them."""

import ctypes
from enum import IntEnum

from torch import Tensor

Index, Address, Double = ctypes.c_int64, ctypes.c_void_p, ctypes.c_double


class Task(IntEnum):
    """As in problem.hpp."""

    UNFOLD = 0
    CLOSED_FORM = 1
    SET_UP = 2
    LIFT = 3


FORMULAS = ("given", "eigenbeams", "ezf", "rzf", "local rzf", "local mmse")
STREAM_RULES = ("all", "even", "asked")
"""Both in the order of starts.hpp."""


Sizes = Index * 15
"""As in network.hpp."""


class NetworkArrays(ctypes.Structure):
    """As in loading.hpp, with `BudgetArrays` from budgets.hpp spelt out."""

    _fields_ = (("arrays", Address * 6), ("budgets", Address * 6))


class AdvanceJob(ctypes.Structure):
    """As in classic.hpp."""

    _fields_ = (
        ("sizes", Sizes),
        ("network", NetworkArrays),
        ("numbers", Index * 3),
        ("arrays", Address * 14),
    )


class UnrollJob(ctypes.Structure):
    """As in shared.hpp."""

    _fields_ = (
        ("sizes", Sizes),
        ("network", NetworkArrays),
        ("objective", Index),
        ("arrays", Address * 6),
    )


class PricingJob(ctypes.Structure):
    """As in pricing.hpp."""

    _fields_ = (
        ("sizes", Sizes),
        ("network", NetworkArrays),
        ("objective", Index),
        ("arrays", Address * 5),
    )


class LayerSpec(ctypes.Structure):
    """As in layer.hpp."""

    _fields_ = (("numbers", Index * 3), ("discount_exponents", Double * 2))


class Model(ctypes.Structure):
    """As in unfolded.hpp. `memory` keeps alive the arrays that it points into."""

    memory: tuple[object, ...]
    _fields_ = (("numbers", Index * 3), ("arrays", Address * 5), ("constants", Double * 10))


class ProblemJob(ctypes.Structure):
    """As in problem.hpp, with `ProblemArrays` from reduction.hpp spelt out."""

    _fields_ = (
        ("sizes", Sizes),
        ("problem_flags", Index * 2),
        ("problem_arrays", Address * 8),
        ("numbers", Index * 4),
        ("starts", Index * 6),
        ("options", Double * 2),
        ("arrays", Address * 11),
    )


def contiguous(values: Tensor | None) -> Tensor | None:
    """The values, laid out in memory as the library reads them. Keep them until it returns."""
    if values is None:
        return None
    if values.is_conj() or values.is_neg():
        values = values.resolve_conj().resolve_neg()
    return values.contiguous()


def addresses(*arrays: Tensor | None) -> tuple[int | None, ...]:
    """The address of each array's data, with null for None. They must be on the CPU."""
    for array in arrays:
        if array is not None and not array.is_cpu:
            raise RuntimeError(f"the native path was given a tensor on {array.device}")
    return tuple([None if array is None else array.data_ptr() for array in arrays])
