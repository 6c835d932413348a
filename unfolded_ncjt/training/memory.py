"""How much memory a training step takes."""

from torch import nn

from ..core.kinds import limited_networks, shares_budgets
from ..core.layer_constants import FINAL_UPDATES
from ..core.network import network_bytes
from ..core.precision import dtype_of
from ..core.problem import Problem, groups_of, samples_of, serving_links
from ..core.transmitters import Transmitters
from ..support.memory import graph_bytes
from ..unfolded.model import UnfoldedModel


def step_bytes(model: nn.Module, problem: Problem, precision: str, depth: int | None = None) -> int:
    """Estimate the peak of a step on this batch. The graph of a user's own model is not known."""
    needed = network_bytes(problem) // 2
    if isinstance(model, UnfoldedModel):
        of_layer = _layer_bytes(problem, model.architecture.width, precision)
        layers = (depth or len(model.layers)) + FINAL_UPDATES * shares_budgets(problem)
        needed += layers * problem.samples * of_layer
    return len(problem) * needed


def _layer_bytes(problem: Problem, width: int, precision: str) -> int:
    """Estimate what autograd keeps of one layer on one sample of one network."""
    batch, _, ues, ue_antennas, ap_antennas = problem.shape
    dtype, receive = dtype_of(precision), ues * ue_antennas
    subband = samples_of(problem).subband
    if not shares_budgets(problem):
        slots = ues * serving_links(problem).per_ue
        of_subbands = _subband_entries(problem.shape, slots, subband)
        return graph_bytes(problem.shape, slots, width, dtype) + dtype.itemsize * of_subbands
    members, links, _ = Transmitters.of(serving_links(problem), groups_of(problem))
    if limited_networks(problem) is None:
        ap_antennas = min(ap_antennas, subband * receive)
    transmitters, directions = members.shape[1], members.shape[2] * ap_antennas
    shape, slots = (batch, transmitters, ues, ue_antennas, directions), ues * links.per_ue
    # Each layer prices the channels anew, and scales the beams several times.
    priced = directions * (3 * transmitters * receive + 12 * slots * ue_antennas)
    of_subbands = _subband_entries(shape, slots, subband)
    return graph_bytes(shape, slots, width, dtype) + dtype.itemsize * (priced + of_subbands)


def _subband_entries(shape: tuple[int, ...], slots: int, subband: int) -> int:
    """Estimate what a subband adds for each sample: more directions, and a system for each link."""
    if subband == 1:
        return 0
    _, transmitters, ues, ue_antennas, directions = shape
    rank = min(directions, subband * ues * ue_antennas)
    of_samples = rank * ue_antennas * (3 * transmitters * ues + 8 * slots)
    return of_samples + 2 * (transmitters + slots) * rank**2 // subband
