"""Setting up Lightning's Trainer."""

import inspect
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..support.checks import InputError, require_choice
from ..support.devices import lacks_double
from ..support.torch_files import load_weights_only
from ..unfolded.checkpoints import write_checkpoint
from .config import TrainingConfig
from .devices import default_devices
from .folder import RunFolder
from .interruptions import CheckpointSaver
from .torch_settings import SettingsForSpawned

OWN_SETTINGS = {
    "max_steps": "steps",
    "max_epochs": "steps",
    "limit_train_batches": "validate_every",
    "val_check_interval": "validate_every",
    "check_val_every_n_epoch": "validate_every",
    "gradient_clip_val": "gradient_clip",
    "default_root_dir": "out",
}
"""Trainer options that would contradict one of our settings."""
PRECISIONS = ("32", "32-true", "64", "64-true")


class SafeCheckpoints(TorchCheckpointIO):
    """Checkpoint files that are written atomically, and load tensors and plain values only."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        return load_weights_only(Path(path), "checkpoint")


def check_trainer_options(options: dict[str, Any]) -> None:
    """Refuse a misspelt option, or one that cannot work here."""
    for name in options:
        require_choice("trainer option", name, inspect.signature(lightning.Trainer).parameters)
        if name in OWN_SETTINGS:
            raise InputError(f"set {OWN_SETTINGS[name]} instead of the trainer option {name}")
    require_choice("trainer precision", str(options.get("precision", 32)), PRECISIONS)


def build_trainer(config: TrainingConfig, folder: RunFolder) -> lightning.Trainer:
    """Build a Trainer whose epoch is the steps between two validations."""
    options = dict(config.trainer)
    last = folder.last if options.pop("enable_checkpointing", True) else None
    saver = CheckpointSaver(last, config.validate_every, folder.inherited)
    callbacks = [*_as_list(options.pop("callbacks", None)), SettingsForSpawned(), saver]
    defaults: dict[str, Any] = {
        **default_devices(options),
        "logger": TensorBoardLogger(folder.path, name="", version="", default_hp_metric=False),
        "log_every_n_steps": min(10, config.validate_every),
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    plugins = [SafeCheckpoints(), *_as_list(options.pop("plugins", None))]
    try:
        trainer = lightning.Trainer(
            max_steps=config.steps,
            max_epochs=-(-config.steps // config.validate_every),
            default_root_dir=folder.path,
            callbacks=callbacks,
            plugins=plugins,
            **(defaults | options),
        )
        if cluster := getattr(trainer.strategy, "cluster_environment", None):
            cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the trainer options: {error}") from None
    if lacks_double(device := trainer.strategy.root_device):
        raise InputError(
            f"training validates in double precision, which {device} lacks; use accelerator=cpu"
        )
    return trainer


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
