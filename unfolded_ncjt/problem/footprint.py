"""The memory of work on one network: the sizes of its arrays, and how many each stage holds.

The peak is that of the largest stage. The counts include temporaries, and were set by measuring
each stage on a hundred random shapes. `python -m benchmarks.memory` checks them on others.
"""

from collections.abc import Mapping

from ..network.links import Links
from ..network.transmitters import Transmitters, room_for
from .parts import limited_networks, shares_budgets
from .problem import Problem, groups_of, has_error, samples_of, serving_links

Counts = Mapping[str, int]
"""How many there are of each kind of array in `Footprint.entries`."""
LANES = 8
"""The compiled path pads its rows to whole vectors, of at most so many numbers."""

GATHERING = {"channels": 2, "repeated": 1, "gathered": 2, "lifted": 1}
RECEIVING = {
    "channels": 1,
    "repeated": 1,
    "gathered": 1,
    "lifted": 2,
    "received": 1,
    "covariances": 13,
    "links": 3,
}
LIFTING = {"channels": 1, "repeated": 1, "reduced": 2, "beams": 3, "lifted": 3}
KEPT = {"bases": 1, "prices": 8, "limited": 2, "lifted": 1}
"""What a method still holds while its answer is lifted and scored."""

CLOSED_FORM = {"channels": 3, "limited": 1, "bases": 1, "ap_channels": 1, "ap_beams": 4, "modes": 1}
LOCAL_INVERSES = {"ap_systems": 4, "ap_channels": 2}
START = {
    "channels": 1,
    "bases": 2,
    "reduced": 1,
    "transmitters": 2,
    "ap_beams": 7,
    "beams": 2,
    "quadratics": 1,
    "factors": 3,
    "blocks": 4,
    "prices": 1,
}
ITERATION = {
    "bases": 1,
    "reduced": 1,
    "transmitters": 5,
    "beams": 11,
    "signals": 3,
    "quadratics": 1,
    "factors": 2,
    "systems": 3,
    "blocks": 9,
    "covariances": 4,
    "prices": 8,
    "errors": 2,
    "links": 6,
}
LAYER = {"signals": 3, "hidden": 2, "blocks": 1, "streams": 3, "links": 14}
ALLOCATION = {"beams": 10, "systems": 2, "prices": 17, "links": 6, "streams": 20}
"""The other starts and the best beams so far, which are held throughout."""
NEW_STREAMS = {"pairs": 1, "reduced": 2}

COMPILED = {
    "lane_channels": 1,
    "lane_beams": 2,
    "lane_signals": 1,
    "lane_blocks": 7,
    "workspace": 2,
    "links": 2,
    "fixed": 400,
}
COMPILED_REDUCTION = {"spans": 1}
COMPILED_ITERATION = {"beams": 1, "lane_beams": 5, "factors": 3, "prices": 6}
COMPILED_START = {"lane_beams": 3, "hidden": 1}
"""What each start of a model holds."""
COMPILED_LAYER = {"lane_beams": 2, "lane_streams": 48, "links": 16, "fixed": 1800}
HANDED_OVER = {"bases": 1, "reduced": 1, "beams": 2, "transmitters": 1, "systems": 1}
"""What torch holds of a network that it has set up for the compiled path."""


class Footprint:
    """The arrays of one network of a problem that has a B axis.

    Args:
        problem: the networks.
        links: those that are carried. By default they are the serving ones.
        reduced: whether the antenna directions that reach nobody are dropped.
        stream_limit: whether a UE ends with at most N streams, and so with at most N links.
        width: that of a model's controller.
        selects: whether it begins with every stream on. Otherwise the compiled path never touches
            the signals of the others.
        roomy: whether it makes `room_for` the transmitters, and does not count them first.

    Attributes:
        entries: the size of each kind of array, in complex numbers for each sample.
    """

    def __init__(
        self,
        problem: Problem,
        links: Links | None = None,
        reduced: bool = True,
        stream_limit: bool = True,
        width: int = 0,
        selects: bool = True,
        roomy: bool = False,
    ) -> None:
        _, aps, ues, n, antennas = problem.shape
        samples, links = samples_of(problem), links or serving_links(problem)
        is_shared, is_limited = shares_budgets(problem), limited_networks(problem) is not None
        is_coherent = groups_of(problem).mode != "ncjt"
        receive, subband, ap_links = ues * n, samples.subband, ues * links.per_ue
        ap_rank = min(antennas, subband * receive)
        rank = ap_rank if reduced and not is_limited else antennas
        transmitters, places = aps, 1
        if is_shared:
            room = room_for(links, groups_of(problem)) if roomy else None
            members, links, _ = Transmitters.of(links, groups_of(problem))
            transmitters, places = members.shape[1:] if room is None else room[:2]
        directions, streams = places * rank, receive * links.per_ue
        # A wide transmitter solves in the space of the receive antennas.
        side = min(directions, receive) if is_shared and subband == 1 else directions
        stacked = 1 if samples.hardening else subband
        sending = min(1, n / links.per_ue) if stream_limit else 1
        lane_ues, lane_directions = (-(-size // LANES) * LANES for size in (ues, directions))
        channels = aps * receive * antennas
        self.samples = samples.total
        self.entries: dict[str, float] = {
            "channels": channels,
            "repeated": channels * (subband > 1),
            "limited": channels * is_limited,
            "gathered": transmitters * receive * places * antennas * is_coherent,
            "lifted": sending * links.slots * n * places * antennas,
            "received": sending * receive * (2 * streams + links.slots * n),
            "bases": aps * antennas * rank * (rank < antennas),
            "reduced": aps * receive * rank,
            "ap_channels": aps * receive * ap_rank,
            "ap_beams": ap_links * n * ap_rank,
            "ap_systems": aps * ap_rank**2,
            "modes": (14 * ap_links + aps * ues * is_coherent) * stacked * n**2,
            "transmitters": transmitters * receive * directions,
            "errors": transmitters * ues * directions * is_shared * has_error(problem),
            "beams": streams * directions,
            "signals": receive * streams,
            "pairs": receive**2,
            "quadratics": transmitters * side**2,
            "factors": transmitters * side**2 / subband,
            "systems": ues * links.per_ue * directions**2 / subband * (stacked > 1),
            "blocks": streams * n,
            "covariances": receive * n,
            "streams": streams,
            "hidden": (streams + ues) * width,
            "links": max(aps, transmitters) * ues,
            "prices": aps * rank * is_shared,
            "lane_channels": transmitters * n * (ues * lane_directions + directions * lane_ues),
            "lane_beams": streams * lane_directions,
            "lane_signals": (1 if selects else sending) * streams * (n + 1) * lane_ues,
            "lane_blocks": lane_ues * (links.per_ue + 1) * n**2,
            "lane_streams": lane_ues * links.per_ue * n,
            "spans": aps * receive * (antennas + receive) * (rank < antennas),
            "fixed": 1,
        }
        self._workspace = side**2 + receive * (2 * directions + antennas)

    def bytes(self, *held: Counts, samples: int | None = None) -> int:
        """The memory of all that is `held` at once, for all the samples or for so many."""
        rows = samples or self.samples
        entries = self.entries | {"workspace": self._workspace / rows}  # the samples share one
        return int(16 * rows * sum(entries[kind] * n for each in held for kind, n in each.items()))

    def scoring(self, *held: Counts) -> int:
        """The peak of finding the rates of precoders."""
        return max(self.bytes(GATHERING, *held), self.bytes(RECEIVING, *held))
