"""Runs every compiled job on odd sizes, under the address and undefined-behaviour sanitisers.

It needs g++ on Linux, and takes a few minutes, so `.ci/run` leaves it out.
"""

import os
import subprocess
import sys
import tempfile

SIZES = [(1, 1, 1, 1), (3, 5, 7, 3), (2, 9, 37, 3), (17, 19, 2, 1), (2, 3, 33, 5), (5, 2, 3, 9)]


def run_every_job() -> None:
    import torch

    import unfolded_ncjt as ncjt
    from unfolded_ncjt.native import threads

    threads.SHARING_THRESHOLD = 0
    torch.set_num_threads(2)
    fixed = {"max_iterations": 3}
    for number, sizes in enumerate(SIZES):
        kind = ncjt.SquareScenario if number % 2 else ncjt.Scenario
        drawn = kind(*sizes, spread=3, nmse=0.01 if number % 3 else None).sample(2, seed=0)
        holes = torch.arange(sizes[0] * sizes[1]).view(*sizes[:2], 1, 1) % 5 != 1
        holed = drawn[0].replace(channels=drawn.channels[0] * holes)
        grouped = drawn.replace(coherent=torch.arange(sizes[0]) % 2)
        limited = holed.replace(coherent=True, max_antenna_power=0.4 / sizes[2])
        samples = torch.cat([drawn.channels, holed.channels[None]])[None]
        band = drawn[:1].replace(channels=samples, true_channels=None)
        bands = (
            band,
            band.replace(subband=2, coherent=number % 2 == 0),
            band.replace(bound="hardening", subband=1 + number % 2, coherent=number < 3),
        )
        for problem in (drawn, holed, grouped, limited, *bands):
            start = ncjt.solve(problem, "mrt").precoders
            calls: list[tuple[str, dict[str, object]]] = [
                *((method, {}) for method in ("ezf", "rzf", "l-mmse")),
                ("ezf", {"stream_limit": False}),
                ("wmmse", fixed),
                ("rwmmse", fixed | {"start": start, "accelerate": True}),
                ("rwmmse-lsa", {"max_iterations": 45}),
                ("rwmmse-lsa", {"max_streams": 0}),
                ("rwmmse-lsa", {"max_streams": 1, "objective": "proportional"}),
                ("unfolded", {"layers": "auto"}),
                ("rwmmse-lus", fixed | {"objective": "max-min"}),
                ("unfolded", {"checkpoint": ncjt.UnfoldedModel(2, "scalars", "exact")}),
            ]
            for precision in ("single", "double"):
                calls.append(("unfolded", {"precision": precision, "layers": 22, "starts": 3}))
                calls.append(("unfolded", {"precision": precision, "layers": 1, "start": start}))
            for method, options in calls[0 if problem in (drawn, holed) else 4 :]:
                assert ncjt.solve(problem, method, backend="native", **options).wsr.isfinite().all()
    print("The sanitisers found nothing.")


if "LD_PRELOAD" in os.environ:
    run_every_job()
else:
    runtime = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    with tempfile.TemporaryDirectory() as cache:
        settings = {
            "NCJT_CXX": "g++ -g1 -fsanitize=address,undefined -fno-sanitize-recover=all",
            "NCJT_CACHE": cache,
            "LD_PRELOAD": f"{runtime} libstdc++.so.6",
            "ASAN_OPTIONS": "detect_leaks=0",
        }
        command = [sys.executable, "-W", "ignore", __file__]
        sys.exit(subprocess.run(command, env=os.environ | settings).returncode)
