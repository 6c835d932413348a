"""Networks per second against the batch size, for solving and for training."""

import math
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..methods import solve
from ..problem.problem import Problem, surveyed
from ..scenarios.on_device import outlined
from ..scenarios.paper import Scenario
from ..support.memory import is_out_of_memory
from ..support.settings import in_full_precision
from ..training.aim import Aim
from ..training.config import TrainingConfig
from ..training.data import Batch
from ..training.modes import STANDARD
from ..training.optimisers import build_optimiser, skip_if
from ..training.replay import Replay
from ..training.step import StepLoss, Task
from ..unfolded.checkpoints import frozen_model, load_model
from .device_check import REPEATS, seconds_of

WARM_UPS = 3
"""After so many calls, a replay has been captured and checked."""
Work = Callable[[], object]


def batch_sizes(largest: int) -> list[int]:
    """The powers of 16 below the `largest`, and that."""
    return [*(16**power for power in range(math.ceil(math.log2(largest) / 4))), largest]


def throughputs(problem: Problem, device: torch.device, checkpoint: str) -> dict[str, float | None]:
    """The networks per second of each kind of work on a batch of the paper's networks.

    It is None where the batch does not fit in memory, and NaN where a replay has failed.
    """
    on_cpu = problem.to(dtype=torch.complex64)
    there, model = on_cpu.to(device), frozen_model(checkpoint, device)

    def forward(given: Problem) -> list[Tensor]:
        return [model(given, "single")]

    def solving(given: Problem, backend: str) -> Work:
        return partial(solve, given, "unfolded", checkpoint=checkpoint, backend=backend)

    def inference(replay: Replay | None) -> Work:
        return partial(replay, forward, there) if replay else partial(forward, there)

    measure = partial(_per_second, len(problem), device)
    found = {"solve, in torch": measure(solving(there, "torch"))}
    training = partial(_training, len(problem), device, checkpoint)
    for name, make in (("the model alone", inference), ("training", training)):
        found[name] = measure(make(None))
        if device.type != "cpu":
            speed = measure(make(replay := Replay(device)))
            found[f"{name}, replayed"] = math.nan if replay.reasons else speed
    found["RZF in plain torch"] = measure(partial(batched_rzf, there))
    found["solve, compiled, on the CPU"] = measure(solving(on_cpu, "auto"))
    return found


def batched_rzf(problem: Problem) -> Tensor:
    """The yardstick: each AP inverts the channels of all UEs, and serves those it reaches best.

    Z_i = F_iᴴ (F_i F_iᴴ + K N I)⁻¹ for F_ik = √P_i H_ik / σ_k, scaled to the AP's budget.
    """
    _, aps, ues, antennas, _ = problem.shape
    real = problem.channels.real.dtype
    scale = (problem.max_power[:, :, None] / problem.noise_power[:, None]).sqrt().to(real)
    rows = (problem.channels * scale[..., None, None]).flatten(2, 3)
    ridge = ues * antennas * torch.eye(ues * antennas, dtype=real, device=rows.device)
    factor = torch.linalg.cholesky_ex(rows @ rows.mH + ridge).L
    half = torch.linalg.solve_triangular(factor, rows, upper=False)
    beams = torch.linalg.solve_triangular(factor.mH, half, upper=True).unflatten(2, (ues, -1))
    gains = torch.linalg.vector_norm(rows.unflatten(2, (ues, -1)), dim=(3, 4)) * problem.serving
    is_best = gains.argmax(1, keepdim=True) == torch.arange(aps, device=rows.device)[:, None]
    norms = torch.linalg.vector_norm(beams, dim=(3, 4)) * is_best
    amplitudes = problem.max_power.sqrt().to(real) / norms.norm(dim=2).clamp(min=1e-30)
    return beams.mH * (amplitudes[..., None] * is_best)[..., None, None]


def _training(networks: int, device: torch.device, checkpoint: str, replay: Replay | None) -> Work:
    """A whole step but for Lightning's own part, on set-ups that a worker would have drawn."""
    model, config = load_model(checkpoint).to(device), TrainingConfig()
    scenario, generator = Scenario(), np.random.default_rng(0)
    outline, fading = outlined(scenario, np.full((networks, 1), scenario.snr_db), generator)
    batch = Batch(surveyed(outline), "sum", "single", fading=fading)
    loss = StepLoss(model, Task(Aim(), "single", STANDARD, config.layer_loss))
    optimiser = build_optimiser(model, config, 1e-4, device)

    def step() -> None:
        problem = batch.on(device).problem
        optimiser.zero_grad()
        (loss.replayed(problem, replay) if replay else loss(problem)).total.backward()
        norm = torch.nn.utils.clip_grad_norm_(model.parameters(), config.gradient_clip)
        skip_if(optimiser, ~norm.isfinite())
        optimiser.step()

    return step


@in_full_precision
def _per_second(networks: int, device: torch.device, work: Work) -> float | None:
    try:
        for _ in range(1 if device.type == "cpu" else WARM_UPS):
            work()
        return networks / statistics.median(seconds_of(work, device) for _ in range(REPEATS))
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        return None
