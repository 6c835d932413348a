"""What a problem holds, in words."""

import math

import torch

from ..core.channels import link_gains
from ..core.problem import Problem, has_error
from ..core.snr import mean_snr_db


def describe(problem: Problem) -> str:
    """What a problem holds, in two lines: its sizes, then its noise, power and mean SNR.

    A third line tells of estimated channels.
    """
    networks, aps, ues, _, _ = problem.shape

    def span(values: torch.Tensor) -> str:
        low, high = values.detach().min().item(), values.detach().max().item()
        return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"

    snr_db = mean_snr_db(problem)
    silent = int((link_gains(problem.channels).sum(-2) == 0).sum())
    return (
        f"B={networks} networks, I={aps} APs, K={ues} UEs, N={span(problem.ue_antennas)} UE "
        f"antennas, M={span(problem.ap_antennas)} AP antennas, "
        f"{str(problem.channels.dtype).removeprefix('torch.')}\n"
        f"noise power {span(problem.noise_power)}, max power {span(problem.max_power)}, "
        f"serving APs per UE {span(problem.serving.sum(-2))}, "
        + ("no UE hears anything" if math.isnan(snr_db) else f"mean SNR {snr_db:.1f} dB")
        + (f"; {silent} of {networks * ues} UEs have no channel at all" if silent else "")
        + _estimates_text(problem)
    )


def _estimates_text(problem: Problem) -> str:
    if not has_error(problem) and problem.true_channels is None:
        return ""
    entries = problem.ap_antennas[:, None] * problem.ue_antennas
    error = problem.error_power.detach() * entries
    total = (error + link_gains(problem.channels))[problem.serving]
    nmse = (error[problem.serving] / total).nanmean().nan_to_num()
    truth = "unknown" if problem.true_channels is None else "known"
    return f"\nestimates with a mean NMSE of {nmse:.3g} on the serving links; the truth is {truth}"
