"""Measures of a network's SNR, and the noise that sets it."""

import torch

from ..support.checks import InputError, require_number
from .channels import link_gains
from .parts import shares_budgets
from .problem import Problem, samples_of

SINGLE_RANGE_DB = (-30, 55)
PRICED_GAIN = 4.0
"""Low prices make channels look stronger, so under shared budgets an SNR counts so many times."""


def ue_snrs(problem: Problem) -> torch.Tensor:
    """Each UE's SNR without beamforming [..., K]: Σ_{i serves k} P_i ‖H_ik‖² / (N_k M_i σ_k²).

    H is the true channel where the problem has it.
    """
    channels = problem.channels if problem.true_channels is None else problem.true_channels
    per_antenna = problem.max_power / problem.ap_antennas
    received = (link_gains(channels) * problem.serving * per_antenna[..., None]).sum(-2)
    return (received / problem.ue_antennas / problem.noise_power).detach()


def suits_single_precision(problem: Problem) -> torch.Tensor:
    """Whether each network [...] has its peak SNR in `SINGLE_RANGE_DB`, and no identical UEs.

    The peak is what the best-placed UE antenna would get if all APs beamed at it alone. It bounds
    tr Q_i over λ_i, and so the digits that the beam update loses. Between identical UEs, rounding
    would decide which is served. They are recognised by their SNR and one entry of their channels.
    The problem is in rows, and all those of a network must suit.
    """
    received = (link_gains(problem.channels) * problem.max_power[..., None]).sum(-2)
    snrs = received / problem.ue_antennas / problem.noise_power
    window_scores = torch.complex(snrs, problem.channels[..., 0, :, 0, -1].real.double())
    twins = ((window_scores[..., None] == window_scores[..., None, :]).sum(-1) > 1) & (snrs > 0)
    if shares_budgets(problem):  # errors count as noise, since they keep Q well conditioned
        errors = (problem.error_power * problem.max_power[..., None]).sum(-2) / problem.noise_power
        snrs = snrs * PRICED_GAIN / (1 + errors)
    peak_db = 10 * snrs.amax(-1).log10()
    suits = (peak_db >= SINGLE_RANGE_DB[0]) & (peak_db <= SINGLE_RANGE_DB[1]) & ~twins.any(-1)
    return ~samples_of(problem).max(~suits)


def _geometric_mean(values: torch.Tensor) -> torch.Tensor:
    """Over the positive entries of the last axis; NaN where there are none."""
    return torch.where(values > 0, values.log(), torch.nan).nanmean(-1, keepdim=True).exp()


def mean_snr_db(problem: Problem) -> float:
    """The mean of `ue_snrs` in dB, over the UEs that receive anything; NaN if none does."""
    return float(10 * _geometric_mean(ue_snrs(problem).flatten()).log10())


def noise_for_snr(problem: Problem, snr_db: float) -> torch.Tensor:
    """The noise power [..., 1], equal at all UEs, that gives each network this mean SNR in dB.

    This is the paper's rule: the geometric mean over UEs of the power received from the serving
    APs without beamforming, divided by the SNR.
    """
    require_number("snr_db", snr_db)
    if abs(snr_db) > 300:
        raise InputError(f"snr_db is {snr_db}, but it is in dB and must lie within ±300")
    received = _geometric_mean(ue_snrs(problem) * problem.noise_power.detach())
    return received.nan_to_num(nan=1.0) / 10 ** (snr_db / 10)


def with_snr(problem: Problem, snr_db: float) -> Problem:
    """The same networks with the noise of `noise_for_snr`."""
    return problem.replace(noise_power=noise_for_snr(problem, snr_db))
