"""The steps between two iterations where budgets are shared: moving the prices and scaling down."""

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


def repriced(
    network: Network, beams: Tensor, previous: Tensor | None = None, length: float = 1.0
) -> tuple[Network, Tensor, Tensor | None]:
    """Move the prices by a step of that `length`, and make the `beams` feasible.

    Returns the networks and the beams at the new prices, and `previous`, scaled alike. Beams that
    stayed above their budgets would make the prices swing wherever power responds slowly.
    """
    if (old := network.budgets) is None:
        return network, beams, previous
    powers = old.powers(beams)
    gains = limiting_gains(powers, old.limits)
    prices = old.updated_prices(powers, gains, length)
    gains = gains * (prices / old.prices).sqrt()
    if previous is not None:
        previous = scaled(old.transmitters, previous, gains)
    network = network.with_budgets(old._replace(prices=prices))
    return network, scaled(old.transmitters, beams, gains), previous
