"""The two ways in which `brnb` bounds the WSR over boxes. Rates are in bit/s/Hz.

A batch of n boxes is one array [n, 2K]: the lower ends, and then the upper ends.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch

from ..support.memory import chunks
from .duality import prove_infeasible
from .relaxation import Relaxation
from .single_antenna import Array, Miso, within_budgets

SHARPNESS = 4.0
"""A box's `sharpness` is this over its width in bit/s/Hz, since small boxes need exact prices."""
SOLVES_PER_ROUND = 24
REUSE_DISTANCE = 2.5
"""A box gets its own conic solve if the nearest lies more than so many of its widths away."""


class Boxes(ABC):
    """How one network's boxes are made, halved, reduced and bounded."""

    def __init__(self, network: Miso) -> None:
        self.network = network
        self.ues = len(network.weights)

    def ends(self, boxes: Array) -> tuple[Array, Array]:
        """Return views of the lower and upper ends [n, K]."""
        return boxes[:, : self.ues], boxes[:, self.ues :]

    def bisect(self, boxes: Array) -> Array:
        """Return both halves of each box [2n, 2K]."""
        edge, middle = self.cut(*self.ends(boxes))
        below, above, each = boxes.copy(), boxes.copy(), np.arange(len(boxes))
        below[each, self.ues + edge] = above[each, edge] = middle[each, edge]
        return np.concatenate([below, above])

    @abstractmethod
    def root(self) -> Array:
        """Return the one box that holds every feasible point."""

    @abstractmethod
    def cut(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the edge [n] to halve, and the middle [n, K] of every edge."""

    @abstractmethod
    def reduce_and_bound(self, boxes: Array, threshold: float) -> tuple[Array, list[Array]]:
        """Shrink the boxes in place, without losing an optimum whose WSR is above `threshold`.

        Return an upper bound on each box's WSR [n], and any feasible beams that were found.
        """


class RateBoxes(Boxes):
    """Boxes of the UEs' rates. A box whose lower corner cannot be reached holds no feasible point.

    The prices ν and μ of one conic solve also rule out corners nearby, at a small part of its cost,
    so each box starts from those of the nearest solve. Only `prove_infeasible` rules a box out, so
    a failed or inexact solve costs time but never makes the bound wrong.
    """

    def __init__(self, network: Miso) -> None:
        super().__init__(network)
        self.relaxation = Relaxation(network, "method brnb")
        aps, ues, rank = network.channels.shape
        self.proof_bytes = 32 * aps * ues * (ues + 3 * rank + 2)  # for each box
        # Each solve's weighted lower corner, ν and μ. Equal prices stand in until the first.
        self.solved = [
            (np.full(self.ues, 1e100), np.ones(self.ues), np.ones(len(network.channels)))
        ]

    def root(self) -> Array:
        upper = np.log1p(self.network.solo_snrs) / np.log(2) * (self.network.weights > 0)
        return np.r_[0 * upper, upper][None]

    def cut(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return ((upper - lower) * self.network.weights).argmax(1), (lower + upper) / 2

    def reduce_and_bound(self, boxes: Array, threshold: float) -> tuple[Array, list[Array]]:
        weights, (lower, upper) = self.network.weights, self.ends(boxes)
        bounds = upper @ weights
        # Even with the others at their upper ends, each UE needs this rate to beat the threshold.
        slack = np.maximum(bounds - threshold, 0)[:, None] / np.maximum(weights, 1e-300)
        np.maximum(lower, upper - slack, out=lower)
        targets = np.expm1(lower * np.log(2))
        corners, widths = lower * weights, (upper - lower) @ weights

        def prune(some: Array, solves: Array) -> Array:
            """Prune `some` boxes by the prices of `solves`, and return which of them are kept."""
            _, ue_prices, ap_prices = map(np.array, zip(*self.solved, strict=True))
            sharpness = np.maximum(SHARPNESS / (widths[some] + 1e-3), 4)
            fields = targets[some], ue_prices[solves], ap_prices[solves], sharpness
            infeasible = np.zeros(len(some), bool)
            for run in chunks(len(some), self.proof_bytes, torch.device("cpu")):
                infeasible[run] = prove_infeasible(self.network, *(field[run] for field in fields))
            bounds[some[infeasible]] = -np.inf
            return ~infeasible

        open_boxes = np.flatnonzero((bounds > threshold) & targets.any(1))
        distances, nearest = self.nearest_solves(corners[open_boxes])
        kept = prune(open_boxes, nearest)
        due = open_boxes[kept & (distances > REUSE_DISTANCE * widths[open_boxes])]
        open_boxes, known, found = open_boxes[kept], len(self.solved), []
        for box in due[:: 1 + len(due) // SOLVES_PER_ROUND]:
            if (relaxed := self.relaxation.least_load(targets[box])) is not None:
                self.solved.append((corners[box].copy(), relaxed.ue_prices, relaxed.ap_prices))
                found.append(within_budgets(relaxed.beams))
        nearest = self.nearest_solves(corners[open_boxes])[1]
        prune(open_boxes[nearest >= known], nearest[nearest >= known])
        return bounds, found

    def nearest_solves(self, corners: Array) -> tuple[Array, Array]:
        """Return each corner's distance in WSR to the nearest solve [n], and that solve's index."""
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
        self.cross = gains - np.diag(self.own)  # [transmitter, receiver]
        others = (1.0 - np.eye(self.ues)) * self.sends[:, None]
        self.same_ap = (self.ap[:, None] == self.ap) * others
        self.largest_gain = np.maximum(gains.max(1), 1e-300)

    def root(self) -> Array:
        return np.r_[np.zeros(self.ues), self.sends][None]

    def cut(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Halve in ln(1 + power · gain) rather than in power, since that is how rates change."""
        low, high = np.log1p(lower * self.largest_gain), np.log1p(upper * self.largest_gain)
        return (high - low).argmax(1), np.expm1((low + high) / 2) / self.largest_gain

    def reduce_and_bound(self, boxes: Array, threshold: float) -> tuple[Array, list[Array]]:
        (lower, upper), weights = self.ends(boxes), self.network.weights
        np.minimum(upper, 1 - lower @ self.same_ap, out=upper)
        possible = (lower <= upper + 1e-12).all(1)
        np.maximum(upper, lower, out=upper)
        least_noise, most_noise = 1 + lower @ self.cross, 1 + upper @ self.cross
        least_signal, most_signal = lower * self.own, upper * self.own
        # The WSR's slope in a power is its own UE's gain less the others' interference prices.
        # Where that keeps its sign over the box, the power is best at one end.
        least_price = weights * least_signal / (most_noise * (most_noise + least_signal))
        most_price = weights * most_signal / (least_noise * (least_noise + most_signal))
        falls = weights * self.own / (least_noise + least_signal) < least_price @ self.cross.T
        rises = weights * self.own / (most_noise + most_signal) > most_price @ self.cross.T
        np.copyto(upper, lower, where=falls)
        np.copyto(lower, upper, where=rises & ~self.same_ap.any(0))
        bounds = np.where(possible, self._wsr(upper, lower), -np.inf)
        corners = np.concatenate([lower, upper])
        corners /= np.maximum(corners + corners @ self.same_ap, 1)
        beams = np.zeros_like(self.network.channels)
        best = corners[self._wsr(corners, corners).argmax()]
        beams[self.ap, np.arange(self.ues), 0] = np.sqrt(best)
        return bounds, [beams]

    def _wsr(self, own: Array, others: Array) -> Array:
        """Return the WSR [n] if signals have the powers `own`, and interference `others`."""
        sinrs = own * self.own / (1 + others @ self.cross)
        return np.log1p(sinrs) @ self.network.weights / np.log(2)


def boxes_for(network: Miso) -> Boxes:
    """Choose power boxes where they apply, since they need no conic solver and are far faster."""
    scalar = network.channels.shape[2] == 1 and (network.serving.sum(0) <= 1).all()
    return PowerBoxes(network) if scalar else RateBoxes(network)
