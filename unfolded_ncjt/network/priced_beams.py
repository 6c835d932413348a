"""Beams under shared budgets: with and without their prices, and scaled down to those budgets."""

from torch import Tensor

from .budgets import limiting_gains, scaled
from .network import Network


def feasible(network: Network, beams: Tensor) -> Tensor:
    """The `beams`, scaled down to the true budgets if those are shared."""
    if (budgets := network.budgets) is None:
        return beams
    return scaled(
        budgets.transmitters, beams, limiting_gains(budgets.powers(beams), budgets.limits)
    )


def with_prices(network: Network, beams: Tensor, prices: Tensor | None = None) -> Tensor:
    """Beams that include other `prices`, or none, as the beams of `network`."""
    if (budgets := network.budgets) is None:
        return beams
    gains = budgets.prices if prices is None else budgets.prices / prices
    return scaled(budgets.transmitters, beams, gains.sqrt())


def without_prices(network: Network, beams: Tensor) -> Tensor:
    """Undo `with_prices`."""
    budgets = network.budgets
    return beams if budgets is None else scaled(budgets.transmitters, beams, budgets.prices.rsqrt())
