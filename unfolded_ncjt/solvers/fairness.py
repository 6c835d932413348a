"""Before a fair objective is iterated on, every UE that it counts must have a rate above zero."""

import torch
from torch import Tensor

from ..iteration.starts import eigenbeams, unit_columns
from ..network.network import Network
from ..network.powers import fit_budget, stream_powers
from ..problem.channels import link_gains
from ..problem.criteria import Criteria, Judge
from ..problem.problem import Problem, samples_of, stream_limits, with_fields
from ..problem.reduction import without_antenna_limits
from ..problem.rows import by_network, in_rows
from ..support.checks import warn

ACTIVATION_POWER = 1e-2
"""The share of its AP's budget that a stream gets when its UE would start with nothing."""
SILENT = 1e-12


def without_unreachable(problem: Problem, usable: Tensor) -> Problem:
    """The problem with weight 0 for each UE that none of the `usable` links [B, I, K] reaches."""
    able = without_antenna_limits(in_rows(problem))
    reaches = (link_gains(able.channels) > 0) & (able.max_power > 0)[..., None]
    reaches = usable & by_network(problem, samples_of(problem).max(reaches))
    return with_fields(
        problem, weights=problem.weights * (reaches.any(1) & (stream_limits(problem) > 0))
    )


def warn_of_left_out(given: Problem, reachable: Problem) -> None:
    """Name the first UE that `without_unreachable` left out."""
    places = ((given.weights > 0) & (reachable.weights == 0)).nonzero().tolist()
    if places:
        warn(
            f"{len(places)} of {given.weights.numel()} UEs cannot be reached, and are left out of "
            f"the objective; the first is UE {places[0][1]} of network {places[0][0]}. They "
            "receive nothing from their APs, or have no stream"
        )


def activate_every_ue(network: Network, beams: Tensor, adds_streams: bool) -> Tensor:
    """Change `beams` so that every UE that has a weight receives something.

    A stream that has faded keeps its direction. A UE without one gets its eigenbeams, if the
    caller `adds_streams`.
    """
    powers = network.samples.mean(stream_powers(beams).sum((2, 3)))[..., None, None, None]
    silent = (powers < SILENT) & (network.weights > 0)[..., None, None, None]
    if adds_streams and silent.any():
        beams = torch.where(powers > 0, beams, eigenbeams(network))
    activated = unit_columns(beams, network.samples) * ACTIVATION_POWER**0.5
    return fit_budget(network.links, torch.where(silent, activated, beams * (powers > 0)))


def judge_of(criteria: Criteria, problem: Problem, usable: Tensor | None = None) -> Judge:
    """The `Judge` of a problem, in which the `usable` links [B, I, K] may send."""
    batch = problem.as_batch()
    everyone = with_fields(batch, weights=torch.ones_like(batch.weights))
    reached = without_unreachable(everyone, batch.serving if usable is None else usable)
    return Judge(criteria, problem, reached.weights > 0)
