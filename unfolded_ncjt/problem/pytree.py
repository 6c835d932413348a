"""`Problem` as a pytree, which torch.export and torch.vmap take apart and put together again.

Its leaves are the tensors that have a B axis. All else is its `Structure`, which a traced program
is made for. Putting a problem together checks nothing, since its leaves may hold no values.
"""

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx._pytree import register_pytree_flatten_spec
from torch.utils import _pytree as pytree

from ..network.groups import Groups
from ..network.links import most_links
from ..network.samples import Samples
from ..support.tracing import is_traced
from .antenna_limits import Binding, binding_of
from .problem import (
    PER_NETWORK_FIELDS,
    Problem,
    binding,
    has_sample_axis,
    link_counts,
    surveyed,
    with_fields,
)


class Structure(NamedTuple):
    """What two problems must have in common, besides their shapes, to run in one traced program.

    Attributes:
        leaves: the names of the tensors that the problem has.
        cluster_size: the most APs that serve a UE. An AP may serve any number of UEs.
        has_samples: whether the channels have an axis F.
    """

    leaves: tuple[str, ...]
    cluster_size: int
    ap_antennas: tuple[int, ...]
    ue_antennas: tuple[int, ...]
    coherent: tuple[int, ...]
    has_error: bool
    binding: Binding
    has_samples: bool
    subband: int
    bound: str


def flatten(problem: Problem) -> tuple[list[Tensor], Structure]:
    """The leaves and the structure."""
    structure = getattr(problem, "_structure", None) or _structure_of(problem)
    return [getattr(problem, name) for name in structure.leaves], structure


def _structure_of(problem: Problem) -> Structure:
    return Structure(
        tuple([name for name in PER_NETWORK_FIELDS if getattr(problem, name) is not None]),
        link_counts(problem)[1],
        *problem._antennas,
        problem._groups.labels,
        problem._has_error,
        binding(problem),
        has_sample_axis(problem),
        problem.subband,
        problem.bound,
    )


def unflatten(leaves: Any, structure: Structure) -> Problem:
    """Undo `flatten`. Leaves that can be read may have changed, and are looked at again."""
    given = dict(zip(structure.leaves, leaves, strict=True))
    empty = object.__new__(Problem)
    fields: dict[str, Any] = dict.fromkeys(PER_NETWORK_FIELDS) | given
    are_tensors = all(isinstance(x, Tensor) for x in given.values())
    if not are_tensors or given["channels"].ndim - structure.has_samples not in (4, 5):
        # A tree may hold anything, such as a stack of batches. It can only be flattened again.
        return with_fields(empty, **fields, _structure=structure)
    channels, serving, error = fields["channels"], fields["serving"], fields["error_power"]
    ap_antennas, ue_antennas, coherent = (
        torch.tensor(numbers, device=channels.device)
        for numbers in (structure.ap_antennas, structure.ue_antennas, structure.coherent)
    )
    samples = channels.shape[-5] if structure.has_samples else 1
    counts = len(structure.ue_antennas), structure.cluster_size
    budgets = fields["max_antenna_power"], fields["max_power"]
    problem = with_fields(
        empty,
        **fields,
        ap_antennas=ap_antennas,
        ue_antennas=ue_antennas,
        coherent=coherent,
        subband=structure.subband,
        bound=structure.bound,
        _antennas=(structure.ap_antennas, structure.ue_antennas),
        _groups=Groups.of(structure.coherent, channels.device),
        _samples=Samples.of(samples, structure.subband, structure.bound),
        _lacks_batch_axis=structure.has_samples and channels.ndim == 5,
        _most_links=counts if is_traced(serving) else most_links(serving),
        _has_error=structure.has_error or (not is_traced(error) and bool(error.any())),
        _binding=structure.binding if is_traced(*budgets) else binding_of(*budgets, ap_antennas),
    )
    return problem if channels.is_cpu else surveyed(problem)


def _flatten_with_names(problem: Problem) -> tuple[list[tuple[Any, Tensor]], Structure]:
    leaves, structure = flatten(problem)
    return list(zip(map(pytree.GetAttrKey, structure.leaves), leaves, strict=True)), structure


def _from_json(text: str) -> Structure:
    fields = json.loads(text).items()
    return Structure(**{name: tuple(x) if isinstance(x, list) else x for name, x in fields})  # type: ignore[arg-type]


pytree.register_pytree_node(
    Problem,
    flatten,
    unflatten,
    serialized_type_name="unfolded_ncjt.Problem",
    to_dumpable_context=lambda structure: json.dumps(structure._asdict()),
    from_dumpable_context=_from_json,
    flatten_with_keys_fn=_flatten_with_names,
)
# An exported program of torch 2.6 looks here instead.
register_pytree_flatten_spec(Problem, lambda problem, _: flatten(problem)[0])
