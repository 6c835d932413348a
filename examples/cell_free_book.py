"""The running example of Demir, Björnson and Sanguinetti's book, to a CDF of the UEs' rates."""

import sys
from pathlib import Path

import unfolded_ncjt as ncjt

PILOTS, COHERENCE_BLOCK, PILOT_POWER = 10, 200, 0.1
SCENARIO = ncjt.SquareScenario(
    aps=100,
    ues=40,
    ap_antennas=4,
    ue_antennas=1,
    cluster_size=4,
    side_m=1000,
    noise_power=10 ** (-94 / 10) / 1000,
    max_power=0.2,
    pilots=PILOTS,
    pilot_power=PILOT_POWER,
)
METHODS = {
    "Local RZF": ("rzf", {"uplink_power": PILOT_POWER}),
    "L-MMSE": ("l-mmse", {"uplink_power": PILOT_POWER}),
    "Unfolded": "unfolded",
    "Sum rate": "rwmmse-lsa",
    "Proportional": ("rwmmse-lsa", {"objective": "proportional"}),
    "Max-min": ("rwmmse-lsa", {"objective": "max-min"}),
}


def main(out: Path, networks: int = 20) -> ncjt.Report:
    """Design on the estimates, score on the true channels, and write `out`/rate_cdf.png."""
    problem = SCENARIO.sample(networks, seed=0)
    return ncjt.evaluate(problem, METHODS, pilot_share=PILOTS / COHERENCE_BLOCK, out=out)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "results/book")
    print(main(folder))
    print(f"wrote {folder / 'rate_cdf.png'}")
