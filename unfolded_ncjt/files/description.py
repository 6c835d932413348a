"""What a problem holds, in words."""

import math

import torch

from ..problem.channels import link_gains
from ..problem.problem import Problem, groups_of, has_error, has_sample_axis, samples_of
from ..problem.snr import mean_snr_db

POWERS_TEXT = (
    "budgets hold on average over the samples; power and noise are both per subcarrier or both "
    "over the band, as their ratio is the same"
)


def describe(problem: Problem) -> str:
    r"""Summarise a problem in a few lines of text, to check that it was read as intended.

    The first line gives the sizes B, I, K, N and M, and the precision. The second gives the range
    of the noise powers, of the power budgets and of the number of APs that serve a UE, then the
    mean SNR, and how many UEs have no channel at all. Coherent APs and antenna limits get a line of
    their own. Samples get two, with their subbands, the bound and what the powers refer to.
    For estimated channels, a last line gives the mean over the serving links of each
    link's normalised mean squared error (NMSE). Where the true channels are known, it is measured
    as :math:`\lVert H_{ik} - \hat H_{ik} \rVert_F^2 / \lVert H_{ik} \rVert_F^2`. Otherwise it is
    the one that `error_power` implies.

    The mean SNR is the paper's. It is the geometric mean over the UEs of

    .. math::
        \mathrm{SNR}_k = \sum_{i \text{ serves } k}
        \frac{P_i \lVert H_{ik} \rVert_F^2}{N_k M_i \sigma_k^2},

    where :math:`P_i` is the budget of AP i, and :math:`\sigma_k^2` is the noise power of UE k. The
    mean runs over all networks. It leaves out the beamforming gain, and the UEs that receive
    nothing. It uses the true channels where they are known.

    Args:
        problem: The problem to describe.

    Returns:
        Two to six lines, without a final newline.
    """
    networks, aps, ues, _, _ = problem.shape
    snr_db = mean_snr_db(problem)
    silent = int((link_gains(problem.channels).sum(-2) == 0).sum())
    return (
        f"B={networks} networks, I={aps} APs, K={ues} UEs, N={_span(problem.ue_antennas)} UE "
        f"antennas, M={_span(problem.ap_antennas)} AP antennas, "
        f"{str(problem.channels.dtype).removeprefix('torch.')}\n"
        f"noise power {_span(problem.noise_power)}, max power {_span(problem.max_power)}, "
        f"serving APs per UE {_span(problem.serving.sum(-2))}, "
        + ("no UE receives anything" if math.isnan(snr_db) else f"mean SNR {snr_db:.1f} dB")
        + (f"; {silent} of {networks * ues} UEs have no channel at all" if silent else "")
        + (f"\n{samples_text(problem)}\n{POWERS_TEXT}" if has_sample_axis(problem) else "")
        + _hardware_text(problem)
        + _estimates_text(problem)
    )


def samples_text(problem: Problem) -> str:
    """The number of samples, their subbands and the bound."""
    total, subband, _ = samples = samples_of(problem)
    sharing = "each with its own precoders"
    if subband > 1:
        sharing = f"in {samples.subbands} subband{'s' * (samples.subbands > 1)} of {subband}"
        sharing += f" (the last has {total % subband})" if total % subband else ""
    return f"F={total} samples per network, {sharing}, under the {problem.bound} bound"


def _span(values: torch.Tensor) -> str:
    low, high = values.detach().min().item(), values.detach().max().item()
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _hardware_text(problem: Problem) -> str:
    groups, limits, parts = groups_of(problem), problem.max_antenna_power, []
    if groups.mode == "cjt":
        parts.append("all APs are coherent")
    elif groups.mode == "partial":
        parts.append(f"{groups.total} coherent groups of {_span(groups.of_aps.bincount())} APs")
    if limits is not None:
        present = (
            torch.arange(limits.shape[-1], device=limits.device) < problem.ap_antennas[:, None]
        )
        parts.append(f"max antenna power {_span(limits[..., present])}")
    return f"\n{', '.join(parts)}" if parts else ""


def _estimates_text(problem: Problem) -> str:
    if not has_error(problem) and problem.true_channels is None:
        return ""
    entries = problem.ap_antennas[:, None] * problem.ue_antennas
    error = problem.error_power.detach() * entries
    total = (error + link_gains(problem.channels))[problem.serving]
    implied = (error[problem.serving] / total).nanmean().nan_to_num()
    line = "\nestimates with a mean NMSE of {:.3g} on the serving links"
    if problem.true_channels is None:
        return f"{line.format(implied)}; the truth is unknown"
    gains = link_gains(problem.true_channels)
    misses = link_gains(problem.true_channels - problem.channels)
    measured = (misses / gains)[problem.serving & (gains > 0)].mean().nan_to_num()
    stated = f"implies {implied:.3g}" if has_error(problem) else "is 0"
    return f"{line.format(measured)}, measured on the truth; the error power {stated}"
