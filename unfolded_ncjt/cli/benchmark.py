"""`ncjt benchmark`."""

import argparse
import math

import torch

from ..evaluation.device_check import Check, check_compiler, check_device
from ..evaluation.tables import aligned
from ..evaluation.throughput import batch_sizes, throughputs
from ..problem.problem import Problem
from ..scenarios.paper import Scenario
from ..support.checks import InputError, require_choice, require_count
from ..support.devices import lacks_double
from . import sources

CPU_NETWORKS, GPU_NETWORKS = 256, 2048


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the device disagrees with the CPU, or a replay fails."
    add = parser.add_argument
    default = "cuda" if torch.cuda.is_available() else "cpu"
    add(
        "--device", default=default, help="cpu, cuda, cuda:N or mps (default: cuda if there is one)"
    )
    add("--checkpoint", default="fast", help="default, fast or a path (default: fast)")
    add(
        "--networks",
        type=int,
        metavar="B",
        help=f"the largest batch (default: {CPU_NETWORKS}, or {GPU_NETWORKS} on a GPU)",
    )
    add(
        "--compile",
        nargs="?",
        const="inductor",
        metavar="BACKEND",
        help="also time a training step under torch.compile, which takes minutes to compile: "
        "inductor, another backend of torch, or none (default: none)",
    )


def run(arguments: argparse.Namespace) -> None:
    device, networks = _device(arguments), arguments.networks
    if networks is None:
        networks = CPU_NETWORKS if device.type == "cpu" else GPU_NETWORKS
    require_count("--networks", networks, 1)
    backend = arguments.compile or "none"
    if backend != "none":
        require_choice("--compile backend", backend, [*torch.compiler.list_backends(()), "none"])
    names = {"cpu": "the CPU", "mps": "Apple's GPU"}
    name = names.get(device.type) or torch.cuda.get_device_name(device)
    print(f"{name}, torch {torch.__version__}, {torch.get_num_threads()} CPU threads", flush=True)
    problem = Scenario().sample(networks, 0)
    checks = list(check_device(problem, device, arguments.checkpoint))
    print(_table("On the paper's network", checks))
    print("The error is relative, in the mean WSR or the gradient, against double on the CPU.")
    replays = lacks_double(device) or _by_batch_size(problem, device, arguments.checkpoint)
    if backend == "none":
        print("Add --compile to time the training step under torch.compile too.")
    else:
        checks += _compiled(problem, device, arguments.checkpoint, backend)
    if not (replays and all(check.agrees for check in checks)):
        raise SystemExit(1)


def _device(arguments: argparse.Namespace) -> torch.device:
    if arguments.device != "mps":
        return sources.device_from(arguments)
    if not torch.backends.mps.is_available():
        raise InputError("--device is mps, but torch sees no such GPU")
    return torch.device("mps")


def _by_batch_size(problem: Problem, device: torch.device, checkpoint: str) -> bool:
    """Print the throughputs, and tell whether every replay worked."""
    sizes = batch_sizes(len(problem))
    columns = [throughputs(problem[:size], device, checkpoint) for size in sizes]

    def shown(speed: float | None) -> str:
        return "no memory" if speed is None else "FAILED" if math.isnan(speed) else f"{speed:,.0f}"

    lines = [[name, *(shown(column[name]) for column in columns)] for name in columns[0]]
    print("\n" + aligned(["Networks/s, single, in a batch of", *map(str, sizes)], lines))
    return not any("FAILED" in line for line in lines)


def _compiled(problem: Problem, device: torch.device, checkpoint: str, backend: str) -> list[Check]:
    print(f"\nCompiling the training step with {backend}, which may take minutes", flush=True)
    try:
        eager, compiled, seconds = check_compiler(problem, device, checkpoint, backend)
    except RuntimeError as error:  # such as for want of a C++ compiler, or of Triton
        print(f"torch.compile failed here: {str(error).strip()[:500]}")
        return []
    print(_table("Forward and backward, single", [eager, compiled]))
    saved = eager.networks * (1 / eager.per_second - 1 / compiled.per_second)
    verdict = f"it pays after {seconds / saved:,.0f} steps" if saved > 0 else "it does not pay"
    print(f"Compiling took {seconds:,.0f} s, so {verdict}.")
    return [eager, compiled]


def _table(title: str, checks: list[Check]) -> str:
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
    return aligned([title, "Batch", "Networks/s", "Error", "Agrees"], lines)
