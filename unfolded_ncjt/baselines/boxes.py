"""The two ways in which `brnb` bounds the WSR over boxes. Rates are in bit/s/Hz.

A batch of n boxes is one array [n, 2K]: the lower ends, and then the upper ends.
"""

from abc import ABC, abstractmethod

import numpy as np

from .duality import Prices, refute
from .relaxation import Relaxation
from .single_antenna import Array, Miso, within_budgets

SHARPNESS = 4.0
"""Over a box's width in bit/s/Hz: the smaller the box, the more exact its prices must be."""
SOLVES_PER_ROUND = 24
FAR = 2.5
"""A box is due a conic solve if none was made within so many of its widths."""


class Boxes(ABC):
    """How one network's boxes are made, halved, reduced and bounded."""

    def __init__(self, network: Miso) -> None:
        self.network = network
        self.ues = len(network.weights)

    def ends(self, boxes: Array) -> tuple[Array, Array]:
        """Views of the lower and upper ends [n, K]."""
        return boxes[:, : self.ues], boxes[:, self.ues :]

    def halves(self, boxes: Array) -> Array:
        """Both halves of each box."""
        edge, middle = self.cut(*self.ends(boxes))
        below, above, each = boxes.copy(), boxes.copy(), np.arange(len(boxes))
        below[each, self.ues + edge] = above[each, edge] = middle[each, edge]
        return np.concatenate([below, above])

    @abstractmethod
    def root(self) -> Array:
        """The one box that holds every answer."""

    @abstractmethod
    def cut(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The edge [n] to halve, and the middle [n, K] of every edge."""

    @abstractmethod
    def tighten(self, boxes: Array, wanted: float) -> tuple[Array, list[Array]]:
        """Shrink the boxes in place, keeping an optimum if it is above `wanted`.

        Returns a bound on each box's WSR [n], and any feasible beams that turned up.
        """


class RateBoxes(Boxes):
    """Boxes of the UEs' rates. One whose lower corner cannot be reached holds no answer.

    The prices ν and μ of one relaxation go on disproving corners nearby, for a small part of the
    cost of a conic solve, so each box starts from those of the nearest. Only `refute` ever prunes
    a box, so a failed or inexact solve costs time but never the bound.
    """

    def __init__(self, network: Miso) -> None:
        super().__init__(network)
        self.relaxation = Relaxation(network, "method brnb")
        # Weighted corners with their prices. Equal prices serve until there has been a solve.
        self.solved = [
            (np.full(self.ues, 1e100), np.ones(self.ues), np.ones(len(network.channels)))
        ]

    def root(self) -> Array:
        upper = np.log1p(self.network.solo_snrs) / np.log(2) * (self.network.weights > 0)
        return np.r_[0 * upper, upper][None]

    def cut(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return ((upper - lower) * self.network.weights).argmax(1), (lower + upper) / 2

    def tighten(self, boxes: Array, wanted: float) -> tuple[Array, list[Array]]:
        weights, (lower, upper) = self.network.weights, self.ends(boxes)
        bounds = upper @ weights
        # With the others at their upper ends, this much of UE k's rate is needed to beat `wanted`.
        room = np.maximum(bounds - wanted, 0)[:, None] / np.maximum(weights, 1e-300)
        np.maximum(lower, upper - room, out=lower)
        targets, corners, widths = (
            np.expm1(lower * np.log(2)),
            lower * weights,
            (upper - lower) @ weights,
        )

        def survivors(some: Array, solves: Array) -> Array:
            _, of_ues, of_aps = map(np.array, zip(*self.solved, strict=True))
            sharpness = np.maximum(SHARPNESS / (widths[some] + 1e-3), 4)
            prices = Prices(of_ues[solves], of_aps[solves])
            refuted = refute(self.network, targets[some], prices, sharpness)
            bounds[some[refuted]] = -np.inf
            return ~refuted

        alive = np.flatnonzero((bounds > wanted) & targets.any(1))
        distances, nearest = self.nearest_solves(corners[alive])
        stay = survivors(alive, nearest)
        due, known, found = alive[stay & (distances > FAR * widths[alive])], len(self.solved), []
        for box in due[:: 1 + len(due) // SOLVES_PER_ROUND]:
            if (relaxed := self.relaxation.least_load(targets[box])) is not None:
                self.solved.append((corners[box].copy(), relaxed.ue_prices, relaxed.ap_prices))
                found.append(within_budgets(relaxed.beams))
        nearest = self.nearest_solves(corners[alive[stay]])[1]
        survivors(alive[stay][nearest >= known], nearest[nearest >= known])
        return bounds, found

    def nearest_solves(self, corners: Array) -> tuple[Array, Array]:
        """The distance in WSR to the nearest solve [n], and its number."""
        from scipy.spatial import KDTree

        return KDTree([corner for corner, *_ in self.solved]).query(corners, p=1)


class PowerBoxes(Boxes):
    """Boxes of the UEs' powers, where APs have one antenna and each UE has one AP.

    A rate rises with its own power and falls with the others', so the two ends bound it. That is
    the mixed monotonic bound of Matthiesen, Hellings, Jorswieck and Utschick (arXiv 1910.07853).
    """

    def __init__(self, network: Miso) -> None:
        super().__init__(network)
        self.ap = network.serving.argmax(0)
        self.sends = network.serving.any(0) & (network.weights > 0)
        gains = (abs(network.channels[self.ap, :, 0]) ** 2) * self.sends[:, None]
        self.own = gains.diagonal().copy()
        self.cross = gains - np.diag(self.own)  # [sender, listener]
        self.siblings = (
            (self.ap[:, None] == self.ap) * (1.0 - np.eye(self.ues)) * self.sends[:, None]
        )
        self.loudest = np.maximum(gains.max(1), 1e-300)

    def root(self) -> Array:
        return np.r_[np.zeros(self.ues), self.sends][None]

    def cut(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """In dB above the power at which a link is first heard, since that is how rates move."""
        low, high = np.log1p(lower * self.loudest), np.log1p(upper * self.loudest)
        return (high - low).argmax(1), np.expm1((low + high) / 2) / self.loudest

    def tighten(self, boxes: Array, wanted: float) -> tuple[Array, list[Array]]:
        (lower, upper), weights = self.ends(boxes), self.network.weights
        np.minimum(upper, 1 - lower @ self.siblings, out=upper)
        possible = (lower <= upper + 1e-12).all(1)
        np.maximum(upper, lower, out=upper)
        quiet, loud = 1 + lower @ self.cross, 1 + upper @ self.cross
        weak, strong = lower * self.own, upper * self.own
        # Where the WSR only falls or only rises with a power, that power is best at one end.
        least_harm = (weights * weak / (loud * (loud + weak))) @ self.cross.T
        most_harm = (weights * strong / (quiet * (quiet + strong))) @ self.cross.T
        falls = weights * self.own / (quiet + weak) < least_harm
        rises = (weights * self.own / (loud + strong) > most_harm) & ~self.siblings.any(0)
        np.copyto(upper, lower, where=falls)
        np.copyto(lower, upper, where=rises)
        bounds = np.where(possible, self._wsr(upper, lower), -np.inf)
        corners = np.concatenate([lower, upper])
        corners /= np.maximum(corners + corners @ self.siblings, 1)
        beams = np.zeros_like(self.network.channels)
        beams[self.ap, np.arange(self.ues), 0] = np.sqrt(
            corners[self._wsr(corners, corners).argmax()]
        )
        return bounds, [beams]

    def _wsr(self, own: Array, others: Array) -> Array:
        return (
            np.log1p(own * self.own / (1 + others @ self.cross)) @ self.network.weights / np.log(2)
        )


def boxes_for(network: Miso) -> Boxes:
    """Power boxes where they apply, since they need no conic solver and bound far sooner."""
    scalar = network.channels.shape[2] == 1 and (network.serving.sum(0) <= 1).all()
    return PowerBoxes(network) if scalar else RateBoxes(network)
