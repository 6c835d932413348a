"""The stages of a step. Each takes the constant network and a state, and returns the next state."""

import torch
from torch import Tensor

from ..network.budgets import limiting_gains, scaled
from ..network.network import Network
from ..network.objectives import (
    OPTIMISM,
    Objective,
    marginal_weights,
    score,
    ue_multiplier_step,
    updated_ue_multipliers,
    utility,
)
from ..network.powers import fit_budget, stream_powers
from ..numerics.indexing import choose
from .beams import linear_term, long_stride
from .layer_constants import TIE_MARGIN
from .multipliers import constrained_beams, kkt_multiplier, of_transmitters
from .quadratic import Quadratic
from .receivers import mmse_receivers
from .reception import Reception, propagate, reception_of
from .state import State, after
from .streams import select_streams

FILLS_ABOVE = 0.5
"""A group that gains by more power goes to its whole budget, if it has used this share of it."""
SLACK_BELOW = 0.95
"""Under an expansion, a group that sends less and does not fill its budget has no multiplier."""
LEAST_FILLED = 1e-3
"""An update below this share of the budget is only scaled up by its inverse."""


def received(network: Network, state: State) -> State:
    """Send the beams to the UEs, unless that has been done."""
    if state.reception is not None:
        return state
    priced = state.on(network)
    signals = propagate(priced.channels, priced.links, state.beams, priced.error)
    reception = reception_of(signals)._replace(is_linear=network.is_linear)
    return state._replace(priced=priced.link_channels, signals=signals, reception=reception)


def reception_at(state: State) -> Reception:
    """What the UEs receive, in a state that has been `received`."""
    return after("receivers", state.reception)


def weights_at(network: Network, state: State) -> Tensor:
    """The α [B, K] that give the WSR the slope of the objective at a `received` state."""
    if network.expansion is not None:
        return network.expansion.slopes(reception_at(state).rates())
    if state.ue_multipliers is None:
        return network.weights
    return marginal_weights(state.ue_multipliers, reception_at(state).rates())


def score_at(network: Network, state: State, rates: Tensor | None = None) -> Tensor:
    """The objective as a rate [B] in nats, for a `received` state or for its `rates`."""
    rates = reception_at(state).rates() if rates is None else rates
    if network.expansion is None:
        return score(network.objective, network.weights, rates).detach()
    return network.expansion.score(rates, state.on(network).ap_powers(state.beams)).detach()


def utility_at(network: Network, state: State) -> Tensor:
    """What a step must not lower [B]: the score, or Σ m ln R under a fair objective."""
    if state.ue_multipliers is None:
        return score_at(network, state)
    return utility(state.ue_multipliers, reception_at(state).rates())


def with_updated_multipliers(
    network: Network, state: State, last_step: Tensor | None = None
) -> tuple[State, Tensor | None]:
    """The state after a step of the UE multipliers, which only max-min moves, and that step.

    Under shared budgets they would circle round their optimum with the prices. So a solver gives
    its `last_step`, and the change since then is added: the optimistic gradient method. A
    step that has changed its sign has overshot already, and gets no more.
    """
    if network.objective is not Objective.MAX_MIN or state.ue_multipliers is None:
        return state, last_step
    fields = state.ue_multipliers, network.weights
    moved = step = ue_multiplier_step(*fields, reception_at(state).rates(), network.ue_antennas)
    if last_step is not None and network.budgets is not None:
        moved = step + OPTIMISM * (step - last_step) * (step * last_step > 0)
    return state._replace(ue_multipliers=updated_ue_multipliers(*fields, moved)), step


def update_receivers(network: Network, state: State) -> State:
    """U_k = C_k⁻¹ S_k and W_k = (I − U_kᴴ S_k)⁻¹."""
    state = received(network, state)
    weights = weights_at(network, state) if state.sizes.weights is None else state.sizes.weights
    return state._replace(receivers=mmse_receivers(reception_at(state), weights))


def with_programme(network: Network, state: State) -> State:
    """Q and B of each transmitter's programme min tr ZᴴQZ − 2 Re tr ZᴴB, for fixed receivers."""
    priced, receivers = state.on(network), after("receivers", state.receivers)
    quadratic = Quadratic.of(priced, receivers.penalties, state.sizes.discount)
    if state.sizes.multiplier is not None:
        return state._replace(quadratic=quadratic)
    return state._replace(quadratic=quadratic, linear=linear_term(priced.served, receivers.targets))


def kkt_estimate(state: State) -> Tensor:
    """The `kkt_multiplier` [B, G] of a state that has its programme."""
    return kkt_multiplier(state.beams, after("multipliers", state.quadratic), state.linear_term())


def update_multipliers(network: Network, state: State) -> State:
    """Q, and the least λ that keeps each transmitter within its budget.

    Where transmitters or samples share a budget, a search for λ would factor all of them several
    times. So λ is then the KKT estimate, and a group that wants its whole budget is scaled to it
    afterwards. With one group, that λ is Σ_k tr A_k, and the step is exact for the priced budget.
    """
    state = with_programme(network, state)
    quadratic, sizes = after("multipliers", state.quadratic), state.sizes
    if sizes.multiplier is not None:
        return state._replace(multiplier=of_transmitters(quadratic, sizes.multiplier))
    if network.has_own_budgets:
        with torch.no_grad():
            guess = kkt_estimate(state) if sizes.guess is None else sizes.guess
        found, multiplier = constrained_beams(quadratic, state.linear_term(), guess, sizes.may_wait)
        return state._replace(multiplier=multiplier, minimiser=found)
    estimate = kkt_estimate(state)
    spent = network.links.mean_by_group(stream_powers(state.beams).sum(3))
    fills = (estimate > 0) & (spent > FILLS_ABOVE)
    if network.expansion is not None:
        # Where the objective charges more for power than the budget would, it sets the power.
        powers = quadratic.network.ap_powers(state.beams)
        fills = fills & (estimate > (network.expansion.power_costs * powers).sum(1, keepdim=True))
        estimate = estimate * (fills | (spent > SLACK_BELOW))
    fills_above = torch.where(fills, LEAST_FILLED, 1.0).to(spent)
    state = state.sized(fills_above=fills_above[..., None])
    return state._replace(multiplier=of_transmitters(quadratic, estimate))


def update_beams(network: Network, state: State) -> State:
    """Z = (Q + λI)⁻¹ B, or a `long_stride` beyond it."""
    sizes, quadratic = state.sizes, after("multipliers", state.quadratic)
    if state.minimiser is not None and sizes.stride is None:
        return state.with_beams(state.minimiser)
    stride = torch.zeros_like(network.weights) if sizes.stride is None else sizes.stride
    receivers = after("receivers", state.receivers)
    beams = long_stride(quadratic, state.lam, receivers, stride, sizes.discount)
    if sizes.fills_above is not None:
        beams = fit_budget(network.links, beams, sizes.fills_above)
    return state.with_beams(beams)


def extrapolated(state: State, old: Tensor) -> State:
    """Apply the relaxation, the momentum and the boost to an update of the `old` beams."""
    beams, sizes = state.beams, state.sizes
    if sizes.relaxation is not None:
        beams = beams.addcmul(beams - old, sizes.relaxation)
    if sizes.momentum is not None and state.previous is not None:
        beams = beams.addcmul(old - state.previous, sizes.momentum)
    return state.with_beams(beams if sizes.boost is None else beams * sizes.boost)


def update_streams(network: Network, state: State) -> State:
    """The linear stream allocation, by which each UE keeps its N_k best streams."""
    terms = state.linear_term(), state.lam, state.sizes.aligns, state.sizes.least_score
    return state.with_beams(select_streams(network, state.beams, *terms))


def fitted(network: Network, state: State) -> State:
    """Scale each group's beams to its budget."""
    if (full_above := state.sizes.full_above) is None:
        return state
    return state.with_beams(fit_budget(network.links, state.beams, full_above))


def repriced(network: Network, state: State, length: float) -> State:
    """Move the prices of any shared budgets by a step of that `length`, and meet those budgets.

    Beams that stayed above their budgets would make the prices swing wherever power responds
    slowly. The `previous` beams are scaled alike, and the incumbent only gets the new prices.
    """
    if length == 0 or (old := state.on(network).budgets) is None:
        return state
    powers = old.powers(state.beams)
    gains = limiting_gains(powers, old.limits)
    prices = old.updated_prices(powers, gains, length)
    if network.keeps_nulls is not None:
        gains = _better_gains(network, state, gains)
    change = (prices / old.prices).sqrt()
    gains = gains * change
    previous, best = (
        None if beams is None else scaled(old.transmitters, beams, factors)
        for beams, factors in ((state.previous, gains), (state.best, change))
    )
    state = state.with_beams(scaled(old.transmitters, state.beams, gains))
    priced = network.at(prices).link_channels
    return state._replace(budget_prices=prices, previous=previous, best=best, priced=priced)


def _better_gains(network: Network, state: State, gains: Tensor) -> Tensor:
    """The limiting `gains` or, if that scores better, the least of them for each whole group.

    Scaling single APs or antennas keeps the most power, but it fills in the nulls.
    """
    budgets = state.on(network).budgets
    assert budgets is not None and network.keeps_nulls is not None
    groups = budgets.groups
    whole = (1 - groups.at_aps(groups.max(1 - gains.amin(2))))[..., None].expand_as(gains)
    with torch.no_grad():
        trials = (
            state.with_beams(scaled(budgets.transmitters, state.beams, x)) for x in (gains, whole)
        )
        by_ap, as_whole = (score_at(network, received(network, trial)) for trial in trials)
    return choose(network.keeps_nulls & (as_whole > by_ap * (1 + TIE_MARGIN)), whole, gains)
