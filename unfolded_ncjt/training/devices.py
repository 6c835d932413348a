"""Which devices a run takes: one, unless the user or a cluster's launcher asks for more."""

import logging
import os
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LSFEnvironment, MPIEnvironment, SLURMEnvironment

from .config import TrainingConfig

log = logging.getLogger(__name__)


def uses_gpu(config: TrainingConfig) -> bool:
    """Tell whether the run will be on CUDA."""
    return torch.cuda.is_available() and config.trainer.get("accelerator") != "cpu"


def default_devices(options: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer's options for its devices, which the user's own `options` override.

    Lightning's default takes every GPU, and runs the user's script again for each.
    """
    # Apple's GPUs have no double precision, so "auto" would pick a device that cannot run.
    chosen = {"accelerator": "cuda" if torch.cuda.is_available() else "cpu"}
    processes = int(os.environ.get("WORLD_SIZE", "1"))
    if "devices" in options:
        return chosen
    if local := int(os.environ.get("LOCAL_WORLD_SIZE", "0")):  # torchrun sets it
        return chosen | {"devices": local, "num_nodes": max(processes // local, 1)}
    asked = options.get("strategy", "auto") != "auto" or options.get("num_nodes", 1) != 1
    return chosen | {"devices": "auto" if asked or processes > 1 or _has_cluster_ranks() else 1}


def _has_cluster_ranks() -> bool:
    if SLURMEnvironment.detect():
        return int(os.environ["SLURM_NTASKS"]) > 1
    return LSFEnvironment.detect() or MPIEnvironment.detect()


def report_devices(trainer: lightning.Trainer, config: TrainingConfig) -> None:
    """Say so if the run has several processes, or leaves GPUs idle."""
    if trainer.world_size > 1:
        environment = getattr(trainer.strategy, "cluster_environment", None)
        launched = environment is not None and environment.creates_processes_externally
        forks = getattr(trainer.strategy, "_start_method", None) == "fork"
        log.warning(
            "Training in %d processes, each with its own device and networks%s",
            trainer.world_size,
            "" if launched or forks else "; each new one runs this script again",
        )
    if uses_gpu(config) and trainer.num_devices < (gpus := torch.cuda.device_count()):
        log.log(
            logging.INFO if "devices" in config.trainer else logging.WARNING,
            "Training on %d of the %d GPUs; the trainer option devices=%d takes them all",
            *(trainer.num_devices, gpus, gpus),
        )
