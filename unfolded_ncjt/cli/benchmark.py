"""`ncjt benchmark`."""

import argparse

import torch

from ..evaluation.device_check import check_device
from ..evaluation.tables import aligned
from ..scenarios.paper import Scenario
from ..support.checks import require_count
from . import sources

CPU_NETWORKS, GPU_NETWORKS = 256, 2048


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the device disagrees with the CPU."
    add = parser.add_argument
    default = "cuda" if torch.cuda.is_available() else "cpu"
    add("--device", default=default, help="cpu, cuda or cuda:N (default: cuda if there is one)")
    add("--checkpoint", default="fast", help="default, fast or a path (default: fast)")
    add(
        "--networks",
        type=int,
        metavar="B",
        help=f"the number of networks (default: {CPU_NETWORKS}, or {GPU_NETWORKS} on a GPU)",
    )


def run(arguments: argparse.Namespace) -> None:
    device, networks = sources.device_from(arguments), arguments.networks
    if networks is None:
        networks = CPU_NETWORKS if device.type == "cpu" else GPU_NETWORKS
    require_count("--networks", networks, 1)
    name = "the CPU" if device.type == "cpu" else torch.cuda.get_device_name(device)
    print(f"{name}, torch {torch.__version__}, {torch.get_num_threads()} CPU threads", flush=True)
    checks = list(check_device(Scenario().sample(networks, 0), device, arguments.checkpoint))
    lines = [
        [
            c.task,
            str(c.networks),
            f"{c.per_second:,.0f}",
            f"{c.error:.0e}",
            "yes" if c.agrees else "NO",
        ]
        for c in checks
    ]
    print(aligned(["On the paper's network", "Batch", "Networks/s", "Error", "Agrees"], lines))
    print("The error is relative, in the mean WSR or the gradient, against double on the CPU.")
    if not all(check.agrees for check in checks):
        raise SystemExit(1)
