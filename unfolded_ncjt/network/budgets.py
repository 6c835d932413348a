"""Budgets that are not a transmitter's own: those of coherent APs, and those of antennas.

Each budget gets a price w, and a group meets the one priced budget Σ w p ≤ 1 in place of all its
own, where p is the power that it sends. Any precoders within the true budgets meet it. With beams
√w z and channels F / √w, a group then is an AP of unit budget, and the iteration needs no change.
After each iteration the prices move towards the budgets that are exceeded, and the beams are scaled
down to those. Once the prices have settled, there is nothing left to scale.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.indexing import taken
from ..numerics.linalg import energy, safe_sqrt
from ..numerics.precision import rounding
from .groups import Groups
from .transmitters import Transmitters

PRICE_STEP = 0.6
"""The length of a solver's price step. At 1, long strides with momentum make the prices swing."""
LARGEST_PRICE_STEP = 3.0
"""A price changes by at most this factor at a time."""
PRICE_PER_EXCESS = 3.0
"""An exceeded budget gets at least its first price, times this and the amplitude that it loses.

A price that fell while its budget was slack would otherwise take many steps to matter again.
"""
LEAST_ROOM = 1e-5
"""Less than this share of an AP's budget, once its full antennas are taken off, is rounding."""


class Budgets(NamedTuple):
    """The true budgets of a batch of networks, and their prices.

    Attributes:
        transmitters: which APs make up each transmitter.
        groups: which APs share a priced budget.
        limits: each antenna's limit c [B, I, M] as a share of its AP's budget, or None.
        prices: w [B, I, R]. Without `limits`, all directions of an AP have the same.
        first_prices: those that they began with, which give each price its scale.
    """

    transmitters: Transmitters
    groups: Groups
    limits: Tensor | None
    prices: Tensor
    first_prices: Tensor

    def take(self, index: Tensor) -> "Budgets":
        """Those of the networks at `index`."""
        limits = None if self.limits is None else taken(self.limits, index)
        parts = limits, taken(self.prices, index), taken(self.first_prices, index)
        return Budgets(self.transmitters.take(index), self.groups, *parts)

    def powers(self, beams: Tensor) -> Tensor:
        """The true power [B, I, R] that priced `beams` send in each direction of each AP."""
        links = self.transmitters.links
        of_aps = self.transmitters.sum_by_ap(links.sum_by_transmitter(energy(beams, 4)))
        return links.samples.mean(of_aps) / self.prices

    def balancing(self, powers: Tensor) -> Tensor:
        """The prices [B, I, R] that would bring these `powers` onto the budgets.

        An amplitude is taken to fall as 1 / w, which it does where the beams have room to move.
        """
        prices = water_level(self.prices.square() * powers, self.limits)
        return self.normalised(prices)

    def updated_prices(self, powers: Tensor, gains: Tensor, length: float) -> Tensor:
        """One step of that `length` in ln w, for these `powers` and their `limiting_gains`."""
        step = self.balancing(powers) / self.prices
        step = step.clamp(min=rounding(step).tiny) ** length
        prices = self.prices * step.clamp(1 / LARGEST_PRICE_STEP, LARGEST_PRICE_STEP)
        return self.floored(prices.maximum(PRICE_PER_EXCESS * (1 - gains) * self.first_prices))

    def floored(self, prices: Tensor) -> Tensor:
        """`normalised`, with no price so low that its direction swamps the others' digits."""
        return self.normalised(prices.clamp(min=rounding(prices).least_price))

    def normalised(self, prices: Tensor) -> Tensor:
        """Scale each group's prices, so that Σ w p is at most 1 within the true budgets."""
        most = prices.amin(2)
        if self.limits is not None:
            most = most + (self.limits * (prices - most[..., None])).sum(2)
        total = self.groups.at_aps(self.groups.sum(most))
        return prices / total.clamp(min=rounding(prices).tiny)[..., None]


def scaled(transmitters: Transmitters, beams: Tensor, gains: Tensor) -> Tensor:
    """Multiply `beams` by the amplitude `gains` [B, I, R] of each AP's directions."""
    return beams * transmitters.links.of_transmitter(transmitters.gather(gains, 1))[..., None]


def limiting_gains(powers: Tensor, limits: Tensor | None) -> Tensor:
    """The amplitude gains [B, I, R] that scale down each antenna, and then each AP, to its limit.

    `powers` and `limits` are shares of the AP's budget.
    """
    gains = torch.ones_like(powers)
    if limits is not None:
        over = powers > limits
        gains = torch.where(over, limits / torch.where(over, powers, 1), 1)
    return safe_sqrt(gains / (gains * powers).sum(2, keepdim=True).clamp(min=1))


def water_level(demands: Tensor, limits: Tensor | None) -> Tensor:
    """The prices w at which the powers d / w² fill an AP's budget, for `demands` d [B, I, R].

    That is w² = max(μ², d / c), where μ is the price of the AP's own budget and solves
    Σ min(d / μ², c) = 1. Any choice of the full antennas gives an upper bound on μ, and the right
    choice is among the first few in the order of d / c.
    """
    if limits is None:
        return safe_sqrt(demands.sum(2, keepdim=True)).expand_as(demands)
    own = torch.where(limits > 0, demands / torch.where(limits > 0, limits, 1), 0)
    order = own.argsort(dim=2, descending=True)
    ordered, full = demands.gather(2, order), limits.gather(2, order)
    room = 1 - (full.cumsum(2) - full)
    bounds = ordered.flip(2).cumsum(2).flip(2) / room.clamp(min=LEAST_ROOM)
    level = torch.where(room > LEAST_ROOM, bounds, torch.inf).amin(2, keepdim=True)
    return safe_sqrt(own.maximum(level))
