"""The worst networks rather than the mean: each one's share of its best known score.

`best_known.json` holds, by seed of `any_network`, the best of four calls of release 0.3:
`rwmmse-lsa`, `wmmse`, "auto", and 32 layers with 4 starts and `refine=30`. A share counts as at
most 100%. Tune on the default seeds, and keep those of `--final` for a last look.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.tables import aligned

from .any_network import any_network
from .quality import AUTO, solved_scores
from .speed import format_time

BEST_KNOWN = json.loads(Path(__file__).with_name("best_known.json").read_text())
METHODS: dict[str, dict[str, Any]] = {
    "rwmmse-lsa": {},
    "auto": AUTO,
    "default": {"method": "unfolded"},
    "tuned-mmse": {"method": "tuned-mmse"},
}
TIMED, COPIES = 100, 16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--final", action="store_true", help="the seeds that nothing was tuned on")
    best = BEST_KNOWN["final" if parser.parse_args().final else "tuning"]
    networks = [any_network(int(seed)) for seed in best]
    seconds = dict.fromkeys(METHODS, 0.0)
    lines = []
    for name, options in METHODS.items():
        found = [float(solved_scores(*network, **options)) for network in networks]
        shares = np.minimum(np.array(found) / list(best.values()), 1)
        cells = f"{shares.mean():.2%}", f"{np.mean(shares < 0.95):.1%}", f"{shares.min():.0%}"
        lines.append([name, *cells])
    for problem, objective in networks[:TIMED]:
        for name, options in METHODS.items():
            batch, began = problem[[0] * COPIES], time.perf_counter()
            ncjt.solve(batch, objective=objective, **options)
            seconds[name] += (time.perf_counter() - began) / (TIMED * COPIES)
    titles = ["Method", "Mean", "Below 95%", "Worst", f"Per network, in batches of {COPIES}"]
    print(aligned(titles, [[*line, format_time(seconds[line[0]])] for line in lines]))


if __name__ == "__main__":
    main()
