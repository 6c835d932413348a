"""Reading precoders that another program designed."""

from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.problem import Problem
from ..core.solution import Solution
from ..support.atomic import PathLike
from ..support.checks import InputError, as_tensor, warn
from .containers.container import Container
from .containers.detection import open_container
from .containers.lookup import listing, matches
from .layouts.axes import arrange, parse_layout, shape_text
from .layouts.candidates import candidates
from .own_formats.solutions import read_solution

DEFAULT_LAYOUT = "batch ap ue ap_ant stream"


def load_precoders(
    path: PathLike, problem: Problem, layout: str | None = None, variable: str | None = None
) -> Tensor | Solution:
    """Read precoders [B, I, K, M, D] for a problem that has a B axis.

    `layout` names the axes as for channels, with `stream` in the place of `ue_ant`. A solution file
    of coherent transmission is returned as a `Solution`, so that it keeps its mode.
    """
    with open_container(Path(path)) as container:
        is_solution = {"precoders", "wsr", "format_version"} <= container.variables.keys()
        if is_solution and variable in (None, "precoders"):
            solution = read_solution(container)
            if solution.mode != "ncjt":
                return solution
            array = container.read("precoders")
            layout = DEFAULT_LAYOUT if solution.wsr.ndim else DEFAULT_LAYOUT.removeprefix("batch ")
        else:
            array = container.numeric(_variable_name(container, variable)).read()
        return _arrange_precoders(array, layout or DEFAULT_LAYOUT, problem, container)


def _variable_name(container: Container, variable: str | None) -> str:
    path, names = container.path, container.variables
    found = ["precoders"] if "precoders" in names else candidates(container)
    found = found if variable is None else matches(container, variable)
    if len(found) != 1:
        raise InputError(
            f"{path} holds {listing(container, names)}; name the precoders among them, "
            f"as in {path}:NAME"
        )
    return found[0]


def _arrange_precoders(
    array: NDArray[Any], layout: str, problem: Problem, container: Container
) -> Tensor:
    """Rearrange the array as channels are, with the sizes of the problem, and check its shape."""
    path = container.path
    networks, aps, ues, _, antennas = problem.shape
    groups = parse_layout(layout.replace("stream", "ue_ant"))
    known = {"ap": aps, "ue": ues, "ap_ant": antennas}
    sizes = {name: known[name] for group in groups for name in group if name in known}
    try:
        arranged = arrange(array, groups, sizes, container.format == "mat").channels
    except InputError as error:
        reason = str(error).replace("ue_ant", "stream")
        raise InputError(
            f"the precoders in {path} do not fit: {reason}; see --precoders-layout"
        ) from None
    precoders = as_tensor("precoders", arranged).mT
    if precoders.shape[1:4] != (aps, ues, antennas) or len(precoders) < networks:
        raise InputError(
            f"the precoders in {path} have shape {shape_text(array)}, which as {layout!r} does not "
            f"fit {networks} networks of {aps} APs with {antennas} antennas and {ues} UEs"
        )
    if len(precoders) > networks:
        warn(f"{path} holds precoders for {len(precoders)} networks; the first {networks} are used")
    return precoders[:networks].to(torch.complex128)
