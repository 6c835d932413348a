"""What iterating on G = H̄H̄ᴴ, as the paper does, would cost in single precision.

Both forms run the same 20 plain iterations, with each multiplier set by Σ_k tr A_k and the beams
scaled to the budget. The table is the change in mean WSR from double precision.
"""

import torch
from torch import Tensor

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

ITERATIONS = 20
SCENARIOS = {"paper": ncjt.Scenario, "square": ncjt.SquareScenario}
SNRS_DB = (20, 40, 50, 60, 70, 80)


def precoders_by(form: str, problem: ncjt.Problem, dtype: torch.dtype) -> Tensor:
    """Iterate on X with P = H̄ᴴX if `form` is "G", or on P itself if it is "H", and return P."""
    networks, aps, ues, antennas, _ = problem.shape
    rows = (problem.channels / problem.noise_power.sqrt()[:, None, :, None, None]).flatten(2, 3)
    rows, size = rows.to(dtype), ues * antennas
    effective = rows @ rows.mH if form == "G" else rows
    same_ue = torch.eye(ues).repeat_interleave(antennas, 0).repeat_interleave(antennas, 1)
    sent = problem.serving.repeat_interleave(antennas, 2)[:, :, None]
    beams = (torch.eye(size).to(dtype) if form == "G" else rows.mH) * sent
    for step in range(ITERATIONS + 1):
        powers = (beams.conj() * (effective @ beams if form == "G" else beams)).real.sum((2, 3))
        beams = beams * powers.clamp(min=1e-30).rsqrt()[..., None, None]
        if step == ITERATIONS:
            break
        received = effective @ beams
        own, leaked = received * same_ue, received * (1 - same_ue)
        noise = (leaked @ leaked.mH).sum(1) * same_ue + torch.eye(size)
        filters = torch.linalg.solve_ex((noise + (own @ own.mH).sum(1))[:, None], own).result
        whitened = torch.linalg.solve_ex(noise[:, None], own).result
        targets = filters + (filters @ own.mH).sum(1, keepdim=True) @ whitened
        weighting = (targets @ filters.mH).sum(1, keepdim=True)
        ridge = weighting.diagonal(dim1=2, dim2=3).real.sum(2).view(networks, 1, 1, 1) / aps
        system, right = (
            (weighting @ effective, targets)
            if form == "G"
            else (rows.mH @ weighting @ rows, rows.mH @ targets)
        )
        beams = torch.linalg.solve_ex(system + ridge * torch.eye(system.shape[-1]), right).result
    stacked = rows.mH @ beams if form == "G" else beams
    return stacked.unflatten(3, (ues, antennas)).transpose(2, 3).to(torch.complex128).nan_to_num()


def main() -> None:
    lines = []
    for name, kind in SCENARIOS.items():
        changes: dict[str, list[str]] = {"H": [], "G": []}
        for snr_db in SNRS_DB:
            problem = kind(snr_db=snr_db).sample(8, seed=0)
            exact = ncjt.rates(problem, precoders_by("H", problem, torch.complex128)).sum()
            for form, cells in changes.items():
                found = ncjt.rates(problem, precoders_by(form, problem, torch.complex64)).sum()
                cells.append(f"{found / exact - 1:+.2%}")
        lines += [[f"{name}, on {form}", *cells] for form, cells in changes.items()]
    print(aligned(["Networks", *(f"{snr_db} dB" for snr_db in SNRS_DB)], lines))


if __name__ == "__main__":
    main()
