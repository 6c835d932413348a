"""A training run, from its settings to an exported model."""

import dataclasses
import itertools
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from ruamel.yaml import YAML
from torch.utils.data import DataLoader, TensorDataset

from ..files.importing import describe
from ..support.atomic import PathLike, make_folder, replacing
from ..support.checks import InputError
from ..support.torch_files import load_weights_only
from ..unfolded.checkpoints import LIGHTNING_KEY, checked_contents, load_model
from ..unfolded.model import Architecture, UnfoldedModel
from .config import TrainingConfig, read_settings
from .data import FromFile, source_for
from .loss import Loss, negative_log_wsr
from .module import Training
from .trainer import LAST, build_trainer, check_trainer_options

log = logging.getLogger(__name__)
EXPORT = "model.pt"
SETTINGS = "config.yaml"
FOLDER_VARIABLE = "NCJT_RUN_FOLDER"
"""Tells the processes that Lightning starts which folder the first one chose."""
MAY_CHANGE_ON_RESUME = ("out", "resume", "trainer", "steps", "max_bad_steps")


def train(
    config: TrainingConfig | PathLike | None = None, *, loss: Loss | None = None, **settings: Any
) -> Path:
    """Train a model without labels, and return the path of the best one.

    Args:
        config: a `TrainingConfig` or the path of a YAML file.
        loss: maps rates [B, K] in bit/s/Hz and weights [B, K] to a loss per network [B]. The
            default is −ln WSR. It also decides which model is the best.
        **settings: fields of `TrainingConfig`, which override `config`.
    """
    config = _resolve(config, settings)
    check_trainer_options(config.trainer)
    model = _initial_model(config)
    config = config.model_copy(update=dataclasses.asdict(model.architecture))
    source = source_for(config)
    folder = _run_folder(config)
    trainer = build_trainer(config, folder)
    if trainer.is_global_zero and isinstance(source, FromFile):
        log.info("%s\n%d more are held out", describe(source.training), len(source.held_out))
    module = Training(model, config, source, loss or negative_log_wsr, folder / EXPORT)
    last = folder / LAST if config.resume and (folder / LAST).exists() else None
    if last is not None:
        _require_same_run(module, last)
    if trainer.is_global_zero:
        with replacing(make_folder(folder) / SETTINGS) as scratch:
            YAML(typ="safe", pure=True).dump(_replayable(module), scratch)

    if config.learn == "nothing":
        make_folder(folder)
        module.validate()
        _report(module)
        return module.export
    batches = config.validate_every * trainer.accumulate_grad_batches
    ticks = DataLoader(TensorDataset(torch.arange(batches)), generator=torch.Generator())
    os.environ[FOLDER_VARIABLE] = str(folder)
    try:
        with warnings.catch_warnings():
            _hide_advice_that_does_not_apply()
            trainer.fit(module, ticks, ckpt_path=last)
    finally:
        del os.environ[FOLDER_VARIABLE]
    if trainer.is_global_zero and module.best:
        _report(module)
    return module.export


def _resolve(given: TrainingConfig | PathLike | None, settings: dict[str, Any]) -> TrainingConfig:
    """Merge, from weakest to strongest: a resumed run's own settings, the config, overrides."""
    if isinstance(given, TrainingConfig):
        merged = {name: getattr(given, name) for name in given.model_fields_set}
    else:
        merged = {} if given is None else read_settings(given)
    config = TrainingConfig(**_overridden(merged, settings))
    if not config.resume:
        return config
    if config.out is None:
        raise InputError("resume needs out, the folder of the run to continue")
    saved = Path(config.out) / SETTINGS
    if not saved.exists():
        return config
    return TrainingConfig(**_overridden(read_settings(saved), _overridden(merged, settings)))


def _overridden(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = base | changes
    for name in base.keys() & changes.keys():
        if isinstance(base[name], dict) and isinstance(changes[name], dict):
            merged[name] = base[name] | changes[name]
    return merged


def _replayable(module: Training) -> dict[str, Any]:
    """The settings as YAML can hold them: without trainer options that are Python objects."""
    saved = module.record({})["config"]
    given = module.config.trainer
    saved["trainer"] = {
        name: value for name, value in saved["trainer"].items() if value == given[name]
    }
    return saved


def _initial_model(config: TrainingConfig) -> UnfoldedModel:
    names = [field.name for field in dataclasses.fields(Architecture)]
    if config.checkpoint is None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            return UnfoldedModel(**{name: getattr(config, name) for name in names})
    model = load_model(config.checkpoint)
    for name in config.model_fields_set.intersection(names):
        asked, found = getattr(config, name), getattr(model.architecture, name)
        if asked not in (None, found):
            raise InputError(f"{name} is {asked!r}, but the checkpoint to fine-tune has {found!r}")
    return model


def _run_folder(config: TrainingConfig) -> Path:
    """A folder that holds no other run."""
    if FOLDER_VARIABLE in os.environ:
        return Path(os.environ[FOLDER_VARIABLE])
    if config.out is None:
        if int(os.environ.get("WORLD_SIZE", os.environ.get("SLURM_NTASKS", "1"))) > 1:
            raise InputError("under a launcher, set out so that all processes use one run folder")
        candidates = (Path("runs") / f"run-{number}" for number in itertools.count(1))
        return next(folder for folder in candidates if not folder.exists())
    folder = Path(config.out)
    taken = (folder / LAST).exists() or (folder / EXPORT).exists()
    if taken and not (config.resume and (folder / SETTINGS).exists()):
        raise InputError(f"{folder} already holds a run; continue it with resume, or change out")
    return folder


def _require_same_run(module: Training, last: Path) -> None:
    contents = load_weights_only(last, "checkpoint")
    checked_contents(contents, last)
    before, now = contents[LIGHTNING_KEY]["training"]["config"], module.record({})["config"]
    for name in before.keys() & now.keys() - set(MAY_CHANGE_ON_RESUME):
        if before[name] != now[name]:
            raise InputError(
                f"{name} is {now[name]!r}, but the run to resume had {before[name]!r}; "
                "to change it, fine-tune from that run's checkpoint in a new folder"
            )


def _hide_advice_that_does_not_apply() -> None:
    """The loader only counts steps, so Lightning's advice on loaders is beside the point."""
    warnings.filterwarnings("ignore", ".*does not have many workers", PossibleUserWarning)
    warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before the epoch")
    warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
    warnings.filterwarnings("ignore", ".*recommended to use `self.log.*sync_dist=True")
    warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated", FutureWarning)


def _report(module: Training) -> None:
    record = module.best["training"]
    log.info(
        "Validation WSR went from %.2f%% to %.2f%% of rwmmse-lsa (best at step %d); "
        "%d steps were skipped.\nThe model is %s",
        100 * module.first["share"],
        100 * record["validation"]["share"],
        record["step"],
        module.skipped,
        module.export,
    )
