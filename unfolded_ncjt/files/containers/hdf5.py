"""HDF5 files: plain ones, MATLAB's v7.3 and Octave's."""

from functools import partial
from typing import Any

import h5py

from .hdf5_datasets import dataset_variable, text_variable
from .nested import EMPTY, Cells, Node, Struct
from .octave import is_octave_variable, octave_node
from .variable import Variable, as_text


def hdf5_tree(file: Any, has_matlab_header: bool) -> tuple[Struct, bool]:
    """The variables of an open file, and whether MATLAB or Octave wrote it."""
    if any(is_octave_variable(_follow_link(file, name)) for name in file):
        return _members(file, False, ()), True
    # Other writers of v7.3 leave the header out.
    matlab = has_matlab_header or file.visititems(_is_from_matlab) is not None
    return _members(file, matlab, ()), matlab


def _is_from_matlab(_: str, item: Any) -> bool | None:
    return "MATLAB_class" in item.attrs or None


def _members(group: Any, matlab: bool, ancestors: tuple[Any, ...]) -> Struct:
    """The members of a group. `ancestors` are the groups above it, to detect circular links."""

    def member(name: str) -> Node:
        return _node(_follow_link(group, name), matlab, (*ancestors, group))

    # MATLAB keeps the contents of cells under "#refs#".
    return {name: partial(member, name) for name in group if not name.startswith("#")}


def _follow_link(group: Any, name: str) -> Any:
    """What a name or a soft link leads to, or a `Variable` that says why there is nothing."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        return Variable((), f"link to the file {link.filename}")
    try:
        return group[name]
    except (KeyError, RuntimeError, ValueError):
        if isinstance(link, h5py.SoftLink):
            return Variable((), f"broken link to {link.path}")
        raise


def _node(item: Any, matlab: bool, ancestors: tuple[Any, ...]) -> Node:
    if isinstance(item, Variable):
        return item
    if item in ancestors:
        return Variable((), "link to a group above it")
    if is_octave_variable(item):
        return octave_node(item)
    attributes = item.attrs
    matlab_class = as_text(attributes.get("MATLAB_class", ""))
    if "MATLAB_sparse" in attributes:
        return Variable((), "sparse matrix")
    if "MATLAB_object_decode" in attributes or matlab_class == "function_handle":
        return Variable((), f"{matlab_class or 'MATLAB'} object")
    if attributes.get("MATLAB_empty", 0):  # it stores its size in place of its data
        return Variable((), "empty struct") if matlab_class == "struct" else EMPTY
    if isinstance(item, h5py.Group):
        return _members(item, matlab, ancestors)
    if not isinstance(item, h5py.Dataset):
        return Variable((), "HDF5 type")
    if item.shape is not None and h5py.check_ref_dtype(item.dtype):
        return _cells(item, matlab, (*ancestors, item))
    return text_variable(item) if matlab_class == "char" else dataset_variable(item, matlab)


def _cells(dataset: Any, matlab: bool, ancestors: tuple[Any, ...]) -> Cells:
    """MATLAB stores cells, and each field of a struct array, as a dataset of references."""
    file, references = dataset.file, dataset[...].T if matlab else dataset[...]

    def cell(index: tuple[int, ...]) -> Node:
        return _node(file[references[index]], matlab, ancestors) if references[index] else EMPTY

    return Cells(references.shape, cell, is_field=matlab and "MATLAB_class" not in dataset.attrs)
