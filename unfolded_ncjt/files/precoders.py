"""Reading precoders that another program designed."""

from pathlib import Path

import torch
from torch import Tensor

from ..core.problem import Problem
from ..core.solution import Solution
from ..support.atomic import PathLike
from ..support.checks import InputError, as_tensor, warn
from .containers.detection import Container, open_container
from .containers.lookup import candidates, listing, matches
from .layouts.axes import arrange, parse, shape_text
from .own_formats.solutions import solution_in

USUAL_LAYOUT = "batch ap ue ap_ant stream"


def load_precoders(
    path: PathLike, problem: Problem, layout: str | None = None, variable: str | None = None
) -> Tensor | Solution:
    """Precoders [B, I, K, M, D] for a problem with a B axis, or the solution in a file of ours.

    `layout` names the axes as for channels, with `stream` in the place of `ue_ant`.
    """
    with open_container(Path(path)) as container:
        return _precoders_in(container, problem, layout, variable)


def _precoders_in(
    container: Container, problem: Problem, layout: str | None, variable: str | None
) -> Tensor | Solution:
    path = container.path
    names = container.variables
    if {"precoders", "wsr", "format_version"} <= names.keys() and variable in (None, "precoders"):
        solution = solution_in(container)
        if solution.mode != "ncjt":
            return solution
        array, axes = container.read("precoders"), USUAL_LAYOUT
        if solution.wsr.ndim == 0:
            axes = axes.removeprefix("batch ")
    else:
        found = ["precoders"] if "precoders" in names else candidates(container)
        found = found if variable is None else matches(container, variable)
        if len(found) != 1:
            raise InputError(
                f"{path} holds {listing(container, list(names))}; name the precoders among them, "
                f"as in {path}:NAME"
            )
        array, axes = container.numbers(found[0]).read(), layout or USUAL_LAYOUT
    networks, aps, ues, _, antennas = problem.shape
    groups = parse(axes.replace("stream", "ue_ant"))
    known = {"ap": aps, "ue": ues, "ap_ant": antennas}
    sizes = {name: known[name] for group in groups for name in group if name in known}
    try:
        arranged = arrange(array, groups, sizes, container.format == "mat").channels
    except InputError as error:
        fault = str(error).replace("ue_ant", "stream")
        raise InputError(
            f"the precoders in {path} do not fit: {fault}; see --precoders-layout"
        ) from None
    precoders = as_tensor("precoders", arranged).mT
    if precoders.shape[1:4] != (aps, ues, antennas) or len(precoders) < networks:
        raise InputError(
            f"the precoders in {path} have shape {shape_text(array)}, which as {axes!r} does not "
            f"fit {networks} networks of {aps} APs with {antennas} antennas and {ues} UEs"
        )
    if len(precoders) > networks:
        warn(f"{path} holds precoders for {len(precoders)} networks; the first {networks} are used")
    return precoders[:networks].to(torch.complex128)
