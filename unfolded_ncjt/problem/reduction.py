"""From a problem to the `Network` that the iterations run on, and from beams back to precoders.

The channels are normalised so that noise and budgets are 1, and reduced to the antenna
directions that reach some UE, so that the cost of an iteration does not depend on M. Coherent APs
are then joined into `transmitters`, and shared `budgets` get their prices.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.budgets import Budgets, scaled
from ..network.links import Links, masked
from ..network.network import Network
from ..network.transmitters import Transmitters, exact_sizes
from ..numerics.linalg import energy, orthonormal_rows, product, projected, safe_rsqrt, safe_sqrt
from ..numerics.precision import DOUBLE, rounding
from ..support.checks import InputError
from ..support.derivatives import is_followed
from ..support.devices import lacks_double
from ..support.memory import working_bytes
from ..support.tracing import is_traced
from .antenna_limits import usable_budgets
from .parts import limited_networks, shares_budgets
from .problem import (
    Problem,
    groups_of,
    has_error,
    receiver_of,
    samples_of,
    serving_links,
    stream_limits,
    with_fields,
)


class Reduction(NamedTuple):
    """The map P_ik = √P_i V_i Z_ik between reduced beams Z and precoders P.

    Attributes:
        basis: V [B, I, M, R], with orthonormal columns; None where nothing was reduced.
        max_power: P_i [B, I].
        weights: α [B, K], as the user gave them.
        links: where the beams are.
        dtype: the precision of the beams.
        span: the channels [B, I, K·N, M], where they are left unreduced only for a derivative.
        transmitters: how the beams of the APs are stacked, where budgets are shared.
    """

    basis: Tensor | None
    max_power: Tensor
    weights: Tensor
    links: Links
    dtype: torch.dtype
    span: Tensor | None = None
    transmitters: Transmitters | None = None

    def lift(self, beams: Tensor, prices: Tensor | None = None) -> Tensor:
        """Beams [B, K, L, R, N] → precoders [B, I, K, M, N]. They may include budget `prices`."""
        if self.transmitters is not None:
            beams = beams if prices is None else scaled(self.transmitters, beams, prices.rsqrt())
            beams = self.links.pack(self.transmitters.unpack(beams))
        amplitude = safe_sqrt(self.max_power) * (1 - rounding(beams).headroom)
        if self.basis is not None:
            beams = self.links.at_transmitters(partial(product, self.basis), beams)
        scale = self.links.of_group(amplitude.to(self.dtype))
        return self.links.unpack(masked(beams, scale * self.links.used))

    def reduced_channels(self, problem: Problem) -> Tensor:
        """Other channels of the same networks, such as the true ones, reduced and not priced."""
        channels = _unit_channels(with_fields(problem, max_power=self.max_power), self.dtype)
        if self.basis is not None:
            channels = (channels.flatten(2, 3) @ self.basis).unflatten(2, channels.shape[2:4])
        return channels if self.transmitters is None else self.transmitters.gather(channels)

    def project(self, precoders: Tensor) -> Tensor:
        """Precoders → beams. What is dropped reaches no UE, or is on a link that does not serve."""
        beams = self.links.pack(precoders).to(self.dtype)
        if self.basis is not None:
            beams = self.links.at_transmitters(partial(product, self.basis.mH), beams)
        if self.span is not None:
            beams = self.links.at_transmitters(partial(projected, self.span), beams)
        scale = self.links.of_group(safe_rsqrt(self.max_power).to(self.dtype))
        beams = masked(beams, scale * self.links.used)
        return (
            beams if self.transmitters is None else self.transmitters.pack(self.links.unpack(beams))
        )


def scaled_channels(channels: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """Each link times its `scale` [B, I, K], rounded to `dtype` once the units are gone."""
    finer = torch.promote_types(channels.dtype, dtype)
    if finer == torch.complex128 and lacks_double(channels.device):
        raise InputError(f'{channels.device} has no double precision; give precision="single"')
    scale = scale.clamp(max=torch.finfo(finer).max).to(finer)
    if is_traced(scale):  # vmap may map the scale and not the channels
        return (channels.to(finer) * scale[..., None, None]).to(dtype)
    return channels.to(finer, copy=True).mul_(scale[..., None, None]).to(dtype)


def normalise(
    problem: Problem, dtype: torch.dtype = torch.complex128, links: Links | None = None
) -> tuple[Network, Reduction]:
    """F_ik = √P_i H_ik / σ_k, keeping all M antennas. The problem has a B axis."""
    found = by_ap(without_antenna_limits(problem), dtype, links, reduced=False)
    return with_shared_budgets(problem, *found) if shares_budgets(problem) else found


def reduce(
    problem: Problem, dtype: torch.dtype = torch.complex128, links: Links | None = None
) -> tuple[Network, Reduction]:
    """Normalise, then keep the K·N antenna directions that reach a UE: F̄_iᴴ = V_i R_i.

    R_iᴴ is a factor of the Gram matrix, so it serves as a channel with K·N antennas. Unlike the
    paper's X update, nothing here needs that matrix to be invertible. Under antenna limits, the
    directions that reach nobody are of use, so all are kept. A subband keeps those of all its
    samples, in one basis.
    """
    if limited_networks(problem) is not None:
        return normalise(problem, dtype, links)
    found = by_ap(problem, dtype, links, reduced=True)
    return with_shared_budgets(problem, *found) if shares_budgets(problem) else found


def without_antenna_limits(problem: Problem) -> Problem:
    """The problem in which each AP may use all that its antennas allow, on any of them."""
    if (found := usable_limits(problem)) is None:
        return problem
    channels = problem.channels * (found[1] > 0)[:, :, None, None]
    return with_fields(problem, channels=channels, max_power=found[0], max_antenna_power=None)


def by_ap(
    problem: Problem, dtype: torch.dtype, links: Links | None, reduced: bool
) -> tuple[Network, Reduction]:
    """The networks as if each AP sent by itself, with no limit but its own budget."""
    (_, _, ues, ue_antennas, ap_antennas), samples = problem.shape, samples_of(problem)
    channels = _unit_channels(problem, dtype)
    if not reduced or ap_antennas <= samples.subband * ues * ue_antennas:
        return in_basis(problem, channels, None, links)
    rows = channels.flatten(2, 3)
    stacked = samples.stacked(rows)
    if is_followed(problem.channels):
        # V turns with H, and has no derivative where H loses rank. The full space is exact too.
        network, reduction = in_basis(problem, channels, None, links)
        return network, reduction._replace(span=samples.to_rows(stacked))
    basis = samples.to_rows(orthonormal_rows(stacked.detach()).conj().resolve_conj()).mT
    rows = rows @ basis
    # The compiled path skips the zeros. In single precision, too much lies above the diagonal.
    if samples.subband == 1 and dtype == torch.complex128:
        rows = rows.tril()
    return in_basis(problem, rows.unflatten(2, (ues, ue_antennas)), basis, links)


def network_bytes(problem: Problem, links: Links | None = None, reduced: bool = True) -> int:
    """What a network counts for in a chunk, on the serving links or on these `links`.

    It errs on the high side. Work is refused only by its `Footprint`.
    """
    links, subband = links or serving_links(problem), samples_of(problem).subband
    batch, _, ues, ue_antennas, ap_antennas = problem.shape
    needed = working_bytes(problem.shape, reduced, links.slots, subband)
    if shares_budgets(problem):
        total, places, per_transmitter, per_ue = exact_sizes(links, groups_of(problem))
        if reduced and limited_networks(problem) is None:
            ap_antennas = min(ap_antennas, subband * ues * ue_antennas)
        shape = batch, total, ues, ue_antennas, places * ap_antennas
        slots = max(total * per_transmitter, ues * per_ue)
        beams = 16 * 8 * slots * ue_antennas * shape[4]
        needed += 2 * working_bytes(shape, subband == 1, slots, subband) + beams
    return problem.samples * needed


def usable_limits(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """The `usable_budgets`, if an antenna's limit may bind."""
    if problem.max_antenna_power is None or limited_networks(problem) is None:
        return None
    return usable_budgets(problem.max_antenna_power, problem.max_power, problem.ap_antennas)


def with_shared_budgets(
    problem: Problem, network: Network, reduction: Reduction
) -> tuple[Network, Reduction]:
    """Join coherent APs into transmitters, and give shared budgets their first prices.

    Those are the prices at which matched beams of equal power would meet the budgets.
    """
    groups, serving = groups_of(problem), network.links.serving
    transmitters = Transmitters.of(network.links, groups)
    gains = masked(energy(network.channels, 3), serving)
    of_links = network.samples.over_stream(groups.at_aps(groups.sum(gains.sum(3))))
    powers = network.samples.mean(masked(gains, safe_rsqrt(of_links).square()).sum(2))
    limits = None if (found := usable_limits(problem)) is None else found[1].to(powers)
    ones = torch.ones_like(powers)
    budgets = Budgets(transmitters, groups, limits, ones, ones)
    prices = budgets.floored(budgets.balancing(powers))
    budgets = budgets._replace(prices=prices, first_prices=prices)
    return network.with_budgets(budgets), reduction._replace(transmitters=transmitters)


def _unit_channels(problem: Problem, dtype: torch.dtype) -> Tensor:
    scale = safe_sqrt(problem.max_power)[:, :, None] * problem.noise_power.rsqrt()[:, None]
    return scaled_channels(problem.channels, scale, dtype)


def in_basis(
    problem: Problem, channels: Tensor, basis: Tensor | None, links: Links | None
) -> tuple[Network, Reduction]:
    """The networks and their reduction, for `channels` that are normalised and reduced already."""
    links = links or serving_links(problem)
    weight_scale = problem.weights.amax(-1)
    weight_scale = torch.where(weight_scale > DOUBLE.tiny, weight_scale, 1)
    weights = (problem.weights / weight_scale[:, None]).to(channels.real.dtype)
    error = None
    if has_error(problem):
        error = problem.error_power * problem.max_power[:, :, None] / problem.noise_power[:, None]
        error = error.to(weights.dtype)
    network = Network.of(channels, weights, problem.ue_antennas.expand_as(weights), links, error)
    is_linear = receiver_of(problem) == "linear"
    network = network._replace(stream_limit=stream_limits(problem), is_linear=is_linear)
    return network, Reduction(basis, problem.max_power, problem.weights, links, channels.dtype)
