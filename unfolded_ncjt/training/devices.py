"""Which devices a run takes: one, unless the user or a cluster's launcher asks for more."""

import logging
import os
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LSFEnvironment, MPIEnvironment, SLURMEnvironment

from ..support.checks import InputError
from .config import TrainingConfig

log = logging.getLogger(__name__)


def default_devices(options: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer's options for its devices, which the user's own `options` override.

    Lightning's default takes every GPU, and runs the user's script again for each.
    """
    # Apple's GPUs have no double precision, so "auto" would pick a device that cannot run.
    chosen = {"accelerator": "cuda" if torch.cuda.is_available() else "cpu"}
    if local := int(os.environ.get("LOCAL_WORLD_SIZE", "0")):  # torchrun sets it
        nodes = max(int(os.environ.get("WORLD_SIZE", "1")) // local, 1)
        return chosen | {"devices": local, "num_nodes": nodes}
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        return chosen | _slurm_devices()
    asked = options.get("strategy", "auto") != "auto" or options.get("num_nodes", 1) != 1
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1
    launched = launched or LSFEnvironment.detect() or MPIEnvironment.detect()
    return chosen | {"devices": "auto" if asked or launched else 1}


def _slurm_devices() -> dict[str, int]:
    """One device for each task of the job."""
    tasks, nodes = int(os.environ["SLURM_NTASKS"]), int(os.environ.get("SLURM_NNODES", "1"))
    # SLURM writes 2(x3) for three nodes of two tasks, and lists unequal nodes with commas.
    if tasks % nodes or "," in os.environ.get("SLURM_TASKS_PER_NODE", ""):
        raise InputError(
            f"the {nodes} nodes of this SLURM job share its {tasks} tasks unequally; "
            "ask for them with --ntasks-per-node"
        )
    os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(tasks // nodes))  # Lightning insists on it
    return {"devices": tasks // nodes, "num_nodes": nodes}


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
    on_gpu = trainer.strategy.root_device.type == "cuda"
    if on_gpu and trainer.num_devices < (gpus := torch.cuda.device_count()):
        log.log(
            logging.INFO if "devices" in config.trainer else logging.WARNING,
            "Training on %d of the %d GPUs; the trainer option devices=%d takes them all",
            *(trainer.num_devices, gpus, gpus),
        )
