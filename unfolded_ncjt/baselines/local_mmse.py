"""The field's usual local precoders: regularised zero-forcing and local MMSE."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ..iteration.starts import full_power, unit_columns
from ..iteration.streams import live_streams
from ..network.links import masked
from ..network.network import Network
from ..numerics.linalg import add_identity, energy, safe_sqrt, solve_positive, trace
from ..numerics.precision import DOUBLE
from ..problem.footprint import CLOSED_FORM, LOCAL_INVERSES, Counts
from ..problem.problem import Problem, samples_of
from ..support.checks import InputError, require_number, require_positive
from .closed_forms import Ezf


def mean_gains(problem: Problem) -> Tensor:
    """β [B, I, K], each link's mean power per entry, its error included."""
    entries = problem.ap_antennas[:, None] * problem.ue_antennas
    gains = samples_of(problem).over_stream(energy(problem.channels.to(torch.complex128), (3, 4)))
    return gains / entries + problem.error_power


@dataclass(frozen=True, kw_only=True)
class Regularised(Ezf):
    """A closed form that is regularised by the power of the UEs in a dual uplink."""

    uplink_power: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.uplink_power is not None:
            require_positive("uplink_power", self.uplink_power)


@dataclass(frozen=True, kw_only=True)
class Rzf(Regularised):
    """Regularised zero-forcing, which steers each eigenbeam v away from the AP's other UEs.

        P_ik ∝ (Σ_l (p / σ_l² N_l) H_ilᴴ H_il + I)⁻¹ v,     ‖P_ik‖² ∝ β_ik^power_exponent

    The sum runs over the UEs that AP i serves, and σ_l² is UE l's noise power. p is `uplink_power`,
    and by default p / N_l is the AP's budget over the number of its streams. β_ik is the link's
    mean power per entry, including its estimation error. In a subband, the sum is a mean over its
    samples. Under hardening, a norm is a mean over the draws.
    """

    formula: ClassVar[str] = "local rzf"
    holds: ClassVar[tuple[Counts, ...]] = (CLOSED_FORM, LOCAL_INVERSES)
    includes_every_ue: ClassVar[bool] = False
    """Whether the sum runs over all UEs, and over their estimation errors."""

    power_exponent: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("power_exponent", self.power_exponent)
        if abs(self.power_exponent) > 2:
            raise InputError(f"power_exponent must lie within ±2, not {self.power_exponent}")

    def native_options(self) -> tuple[float, float]:
        return self.uplink_power or 0, self.power_exponent

    def beams(self, problem: Problem, network: Network, directions: Tensor) -> Tensor:
        links, channels, samples = network.links, network.channels, network.samples
        streams = samples.any_over_stream(live_streams(directions)).sum(3, dtype=torch.float64)
        if self.uplink_power is None:
            powers = 1 / links.sum_by_group(streams).clamp(min=1)[..., None]
        else:
            budgets = problem.max_power.clamp(min=DOUBLE.tiny)[..., None]
            powers = self.uplink_power / budgets / problem.ue_antennas
        powers = powers * (problem.serving | self.includes_every_ue)
        rows, weighted = (
            samples.stacked(x.flatten(2, 3)) for x in (channels, masked(channels, powers))
        )
        covariance = samples.to_rows(rows.mH @ weighted)
        noise = (DOUBLE.least_multiplier[0] * trace(covariance.detach())).clamp(min=1)
        if self.includes_every_ue and network.error is not None:
            noise = noise + (powers * network.error * problem.ue_antennas).sum(2)
        steered = links.at_transmitters(
            partial(solve_positive, add_identity(covariance, noise)), directions
        )
        amplitudes = safe_sqrt(
            self.link_shares(problem, network, streams > 0) / streams.clamp(min=1)
        )
        unit = unit_columns(masked(steered, links.used), samples)
        return full_power(links, masked(unit, amplitudes))

    def link_shares(self, problem: Problem, network: Network, sending: Tensor) -> Tensor:
        """Return β^power_exponent [B, K, L] on the `sending` links, up to a factor per AP."""
        gains = mean_gains(problem)
        gains = network.links.pack(gains / gains.amax(2, keepdim=True).clamp(min=DOUBLE.tiny))
        return torch.where(sending, gains.clamp(min=1e-60) ** self.power_exponent, 0)


@dataclass(frozen=True, kw_only=True)
class LocalMmse(Rzf):
    """Local MMSE, which sums over all UEs and adds Σ_l (p / σ_l²) e_il I for error powers e."""

    formula: ClassVar[str] = "local mmse"
    includes_every_ue: ClassVar[bool] = True
